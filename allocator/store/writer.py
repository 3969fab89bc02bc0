"""The one thread that writes.

Routers' requests that arrive while a transaction is in flight form the next batch, so the cost of
a commit is shared under load and nobody waits for a timer when idle. A batch is one transaction on
one program: lock its row, reload its state if another server has moved it, run the engine, write,
commit, and only then reply.
"""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import structlog
from sqlalchemy import Connection, update

from allocator import limits
from allocator.engine.assignments import Answer, Outcome, Receipt
from allocator.engine.enrolment import assign
from allocator.engine.reporting import report
from allocator.engine.state import Changes, State
from allocator.errors import ResourceExhausted, Unavailable
from allocator.store.database import Database, DatabaseUnavailable
from allocator.store.ledger import Sql, read_state
from allocator.store.programs import Loader, StoredProgram, missing
from allocator.store.tables import heartbeat
from allocator.store.transaction import Transaction

T = TypeVar("T")

log = structlog.get_logger()

_ITEMS_PER_BATCH = 5000
_ITEMS_WORTH_A_COMMIT = 100
_LONGEST_REST_SECONDS = 0.01
# An idle server writes a heartbeat more often than this, so a longer gap means that it was frozen.
_OUTAGE_MS = 15_000


class Committed(NamedTuple):
    program_id: str
    changes: Changes
    queued: int
    answers: Sequence[Answer] = ()
    receipts: Sequence[Receipt] = ()


@dataclass(slots=True)
class _Request:
    """A router's visitors or outcomes, or else a job that gets a transaction to itself."""

    reply: asyncio.Future[Any]
    program_id: str = ""
    visitor_ids: Sequence[str] = ()
    outcomes: Sequence[Outcome] = ()
    job: Callable[[], Any] | None = None
    items: int = 1


class Writer:
    """Its methods are called on the event loop, and `on_commit` is called back there."""

    def __init__(
        self,
        database: Database,
        loader: Loader,
        now_ms: Callable[[], int],
        grace_ms: int,
        on_commit: Callable[[Committed], None],
    ) -> None:
        self._database = database
        self._loader = loader
        self._now_ms = now_ms
        self._grace_ms = grace_ms
        self._on_commit = on_commit
        self._loop = asyncio.get_running_loop()
        self._requests: deque[_Request] = deque()
        self._wake = threading.Event()
        self._stopping = False
        self._programs: dict[str, StoredProgram] = {}
        self._committed: list[Committed] = []
        self._recovered_ms = self.last_commit_ms = now_ms()
        self.can_write = True
        self.waiting_items = 0
        self._thread = threading.Thread(target=self._run, name="writer", daemon=True)
        self._thread.start()

    def assign(self, program_id: str, visitor_ids: Sequence[str]) -> asyncio.Future[list[Answer]]:
        reply = self._loop.create_future()
        return self._submit(_Request(reply, program_id, visitor_ids, items=len(visitor_ids) or 1))

    def report(self, program_id: str, outcomes: Sequence[Outcome]) -> asyncio.Future[list[Receipt]]:
        reply = self._loop.create_future()
        return self._submit(_Request(reply, program_id, (), outcomes, items=len(outcomes) or 1))

    def change(
        self, program_id: str, work: Callable[[Transaction], T], items: int = 1
    ) -> asyncio.Future[T]:
        """Do `work` under the program's lock. If it raises, nothing is changed."""
        job = partial(self._change, program_id, work)
        return self._submit(_Request(self._loop.create_future(), job=job, items=items))

    def run(self, work: Callable[[Connection, int], T]) -> asyncio.Future[T]:
        """Do `work`, given the time, in a transaction that needs no program's lock."""
        job = partial(self._transact, work)
        return self._submit(_Request(self._loop.create_future(), job=job))

    def probe(self) -> asyncio.Future[Any]:
        """Write something, to bring `can_write` up to date."""
        return self.run(
            lambda connection, now: connection.execute(update(heartbeat), {"time_ms": now})
        )

    def allow_for_outage(self, state: State) -> None:
        """Keep open the windows that ended while this server could not take reports."""
        state.clock.allow_for_outage(self._recovered_ms, self._grace_ms, state.settings.window_ms)

    @property
    def in_grace(self) -> bool:
        return self._now_ms() < self._recovered_ms + self._grace_ms

    async def stop(self) -> None:
        """Finish what is waiting, and refuse anything more."""
        self._stopping = True
        self._wake.set()
        await asyncio.to_thread(self._thread.join)

    def _submit(self, request: _Request) -> asyncio.Future[Any]:
        if self._stopping:
            raise Unavailable("the server is stopping; it is safe to retry")
        if self.waiting_items + request.items > limits.WAITING_ITEMS:
            raise ResourceExhausted("the server is overloaded; retry after a pause")
        self.waiting_items += request.items
        self._requests.append(request)
        if not self._wake.is_set():
            self._wake.set()
        return request.reply

    def _reply(
        self, requests: list[_Request], results: list[Any] | Exception, committed: list[Committed]
    ) -> None:
        for index, request in enumerate(requests):
            self.waiting_items -= request.items
            if request.reply.cancelled():
                continue
            if isinstance(results, Exception):
                request.reply.set_exception(results)
            else:
                request.reply.set_result(results[index])
        for each in committed:
            self._on_commit(each)

    # Everything below runs on the writer's thread.

    def _run(self) -> None:
        rest_seconds = 0.0
        while not self._stopping or self._requests:
            self._wake.clear()
            if not self._requests and not self._stopping:
                self._wake.wait()
            if rest_seconds > 0 and self.waiting_items < _ITEMS_WORTH_A_COMMIT:
                time.sleep(rest_seconds)
            calls, start = len(self._requests), time.thread_time()
            for requests in self._take():
                try:
                    job = requests[0].job
                    results: list[Any] | Exception = [job()] if job else self._serve(requests)
                except Exception as error:
                    results = error
                committed, self._committed = self._committed, []
                self._loop.call_soon_threadsafe(self._reply, requests, results, committed)
            rest_seconds = _rest_after(calls, time.thread_time() - start)

    def _take(self) -> list[list[_Request]]:
        """What is waiting, grouped by transaction."""
        groups: dict[str | int, list[_Request]] = {}
        items = 0
        while self._requests and items < _ITEMS_PER_BATCH:
            request = self._requests.popleft()
            items += request.items
            groups.setdefault(items if request.job else request.program_id, []).append(request)
        return list(groups.values())

    def _serve(self, requests: list[_Request]) -> list[Any]:
        # A visitor whose router has given up is shown the default, and must not be counted.
        wanted = [() if each.reply.cancelled() else each.visitor_ids for each in requests]
        visitor_ids = [visitor_id for each in wanted for visitor_id in each]
        outcomes = [outcome for request in requests for outcome in request.outcomes]

        def work(transaction: Transaction) -> tuple[list[Receipt], list[Answer]]:
            batch = transaction.batch
            receipts = report(batch, outcomes) if outcomes else []
            return receipts, assign(batch, visitor_ids) if visitor_ids else []

        receipts, answers = self._change(requests[0].program_id, work)
        self._committed[-1] = self._committed[-1]._replace(answers=answers, receipts=receipts)
        results: list[Any] = []
        answered = received = 0
        for request, visitors in zip(requests, wanted, strict=True):
            if visitors:
                results.append(answers[answered : answered + len(visitors)])
                answered += len(visitors)
            else:
                results.append(receipts[received : received + len(request.outcomes)])
                received += len(request.outcomes)
        return results

    def _change(self, program_id: str, work: Callable[[Transaction], T]) -> T:
        def locked(connection: Connection, _: int) -> tuple[Transaction, T]:
            row = read_state(Sql(connection), program_id, lock=True)
            if row is None:
                raise missing(program_id)
            # The state leaves the cache while it is being changed, and only a commit puts it back.
            program = self._programs.pop(program_id, None)
            if program is None or (program.key, program.progress) != row:
                program = self._loader.load(connection, *row)
            self.allow_for_outage(program.state)
            transaction = Transaction(connection, program, self._now_ms())
            result = work(transaction)
            transaction.write()
            return transaction, result

        transaction, result = self._transact(locked)
        self._programs[program_id] = transaction.program
        queued = transaction.state.counts.queued
        self._committed.append(Committed(program_id, transaction.batch.changes, queued))
        return result

    def _transact(self, work: Callable[[Connection, int], T]) -> T:
        try:
            with self._database.write() as connection:
                now_ms = self._now_ms()
                if not self.can_write or now_ms - self.last_commit_ms > _OUTAGE_MS:
                    self._recovered_ms = now_ms
                result = work(connection, now_ms)
        except DatabaseUnavailable as error:
            if self.can_write:
                log.error("cannot write to the database", cause=error.cause)
            self.can_write = False
            self._programs.clear()
            self._loader.forget()
            raise
        if not self.can_write:
            log.info("can write to the database again")
        self.can_write, self.last_commit_ms = True, now_ms
        return result


def _rest_after(calls: int, cpu_seconds: float) -> float:
    """How long to let the next batch fill. A lone caller never waits.

    Under load the event loop is the bottleneck, and each transaction takes the interpreter from
    it. So the busier it is, the smaller the writer's share: down to a quarter, at 25 calls.
    """
    return min(cpu_seconds * min((calls - 1) / 8, 3), _LONGEST_REST_SECONDS)
