"""The queues in front of the threads that write.

Each program has a lane, with at most one transaction in flight. Routers' calls that arrive
meanwhile form the lane's next batch, so the cost of a commit is shared under load and nobody waits
for a timer when idle. Lanes take turns on the threads. A lane that finds its program locked gives
its thread back and tries again shortly, so no other program waits with it.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sqlalchemy import Connection

from allocator import limits
from allocator.engine.calls import Call, Reply, serve
from allocator.engine.state import Changes
from allocator.errors import Unavailable
from allocator.shares import Shares
from allocator.store.backend import LOCK_WAIT_MS, Purpose
from allocator.store.committer import Committed, Committer
from allocator.store.database import LockedOut
from allocator.store.ledger import Sql, write_heartbeat
from allocator.store.transaction import Transaction

T = TypeVar("T")

# Small enough that the event loop builds one batch's replies while the next is being written.
_ITEMS_PER_BATCH = 2000
_ITEMS_WORTH_A_COMMIT = 100
# For every few calls in its last batch, a lane may wait one step longer for the next to fill.
_CALLS_PER_STEP, _MOST_STEPS, _STEP_SECONDS = 4, 7, 0.002
# Long enough to queue behind other servers' batches.
_PATIENT_MS = 500
_BRIEF_MS = 10
_RETRY_SECONDS = 0.04
# When its program has been locked for a second, a lane keeps only this much waiting.
_ITEMS_WHILE_LOCKED = 2000
# No program has either id.
_NO_PROGRAM, _PROBES = "", "\0"
_NO_CALL = Call()


@dataclass(slots=True, eq=False)
class _Request:
    """A router's call, or else a job that gets a transaction to itself."""

    reply: asyncio.Future[Any]
    call: Call = _NO_CALL
    job: Callable[[int], tuple[Any, Committed | None]] | None = None
    """It is told how many milliseconds it may wait for a lock."""
    items: int = 1
    arrived: float = field(default_factory=time.monotonic)


@dataclass(slots=True)
class _Lane:
    program_id: str
    calls: deque[_Request] = field(default_factory=deque)
    jobs: deque[_Request] = field(default_factory=deque)
    job_is_next: bool = False
    locked_since: float | None = None

    def take(self) -> list[_Request]:
        """One job or a batch of calls. While both are waiting, they alternate."""
        if self.jobs and (self.job_is_next or not self.calls):
            self.job_is_next = False
            return [self.jobs.popleft()]
        self.job_is_next = True
        batch, items = [], 0
        while self.calls and items < _ITEMS_PER_BATCH:
            batch.append(request := self.calls.popleft())
            items += request.items
        return batch


class Writer:
    """Its methods are called on the event loop, and `on_commit` is called back there."""

    def __init__(
        self, committer: Committer, threads: int, on_commit: Callable[[Committed], None]
    ) -> None:
        self._committer = committer
        self._on_commit = on_commit
        self._loop = asyncio.get_running_loop()
        self._threads = ThreadPoolExecutor(threads, thread_name_prefix="writer")
        self._free_threads = threads
        self._lanes: dict[str, _Lane] = {}
        """Those with anything waiting or in flight."""
        self._ready: deque[_Lane] = deque()
        self._items = Shares(limits.WAITING_ITEMS, "visitors and outcomes waiting for a commit")
        self._stopping = False

    @property
    def waiting_items(self) -> int:
        return self._items.total

    def serve(self, program_id: str, call: Call) -> asyncio.Future[list[Any]]:
        """The result has an answer for each visitor, or a receipt for each outcome or event."""
        request = _Request(self._loop.create_future(), call, items=call.size or 1)
        return self._submit(program_id, request)

    def change(
        self, program_id: str, work: Callable[[Transaction], T], items: int = 1
    ) -> asyncio.Future[T]:
        """Do `work` under the program's lock. If it raises, nothing is changed."""

        def job(lock_wait_ms: int) -> tuple[T, Committed]:
            return self._committer.change(program_id, work, lock_wait_ms)

        return self._submit(program_id, _Request(self._loop.create_future(), job=job, items=items))

    def run(
        self, work: Callable[[Connection, int], T], lane: str = _NO_PROGRAM
    ) -> asyncio.Future[T]:
        """Do `work`, given the time, in a transaction that needs no program's lock."""

        def job(lock_wait_ms: int) -> tuple[T, None]:
            return self._committer.transact(work, lock_wait_ms), None

        return self._submit(lane, _Request(self._loop.create_future(), job=job, items=0))

    def probe(self) -> asyncio.Future[None]:
        """Write something, to learn whether the server still can. It waits behind no backlog."""
        return self.run(lambda connection, now: write_heartbeat(Sql(connection), now), _PROBES)

    async def stop(self) -> None:
        """Finish what is waiting, and refuse anything more."""
        self._stopping = True
        while self._lanes:
            await asyncio.sleep(0.005)
        self._threads.shutdown()

    def _submit(self, program_id: str, request: _Request) -> asyncio.Future[Any]:
        if self._stopping:
            raise Unavailable("the server is stopping; it is safe to retry")
        self._items.take(program_id, request.items)
        if (lane := self._lanes.get(program_id)) is None:
            lane = self._lanes[program_id] = _Lane(program_id)
            self._loop.call_soon(self._offer, lane)
        (lane.jobs if request.job else lane.calls).append(request)
        return request.reply

    def _offer(self, lane: _Lane) -> None:
        if lane.calls or lane.jobs:
            self._ready.append(lane)
        else:
            del self._lanes[lane.program_id]
        self._start_turns()

    def _start_turns(self) -> None:
        while self._free_threads and self._ready:
            lane = self._ready.popleft()
            self._free_threads -= 1
            # The last free thread never waits long for a lock, whatever the others are doing.
            patient = self._free_threads and lane.locked_since is None
            self._threads.submit(
                self._turn, lane, lane.take(), _PATIENT_MS if patient else _BRIEF_MS
            )

    def _answer(
        self, lane: _Lane, results: dict[_Request, Any], committed: Committed | None = None
    ) -> None:
        self._items.give_back(lane.program_id, sum(request.items for request in results))
        for request, result in results.items():
            if request.reply.cancelled():
                continue
            if isinstance(result, Exception):
                request.reply.set_exception(result)
            else:
                request.reply.set_result(result)
        if committed:
            self._on_commit(committed)

    def _end_turn(self, lane: _Lane, calls: int, writes: list[_Request], locked_out: bool) -> None:
        """`writes` are the requests that needed the lock."""
        self._free_threads += 1
        if locked_out:
            self._keep_waiting(lane, writes)
            self._loop.call_later(_RETRY_SECONDS, self._offer, lane)
        else:
            if writes:
                lane.locked_since = None
            self._fill(lane, -1, min((calls + len(lane.calls)) // _CALLS_PER_STEP, _MOST_STEPS))
        self._start_turns()

    def _fill(self, lane: _Lane, calls_before: int, steps_left: int) -> None:
        """Let a busy lane's next batch grow, for as long as calls keep coming.

        Under load the event loop is the bottleneck, and each transaction takes the interpreter
        from it. A lone caller never waits.
        """
        growing = len(lane.calls) > calls_before
        if steps_left and growing and self._items.held(lane.program_id) < _ITEMS_WORTH_A_COMMIT:
            self._loop.call_later(_STEP_SECONDS, self._fill, lane, len(lane.calls), steps_left - 1)
        else:
            self._offer(lane)

    def _keep_waiting(self, lane: _Lane, requests: list[_Request]) -> None:
        """Put requests back at the front of their lane, except those that should give up."""
        now = time.monotonic()
        lane.locked_since = lane.locked_since or now
        room = _ITEMS_WHILE_LOCKED if now - lane.locked_since > 1 else limits.WAITING_ITEMS
        kept, refused = [], {}
        for request in requests:
            late = 1000 * (now - request.arrived) > LOCK_WAIT_MS
            if late or room <= 0 or self._stopping or request.reply.cancelled():
                refused[request] = Unavailable(
                    "another transaction has kept the program locked; it is safe to retry"
                )
            else:
                kept.append(request)
                room -= request.items
        (lane.jobs if requests[0].job else lane.calls).extendleft(reversed(kept))
        self._answer(lane, refused)

    # Everything below runs on one of the writer's threads.

    def _turn(self, lane: _Lane, requests: list[_Request], lock_wait_ms: int) -> None:
        on_loop, calls, locked_out = self._loop.call_soon_threadsafe, len(requests), False
        try:
            if job := requests[0].job:
                result, committed = job(lock_wait_ms)
                on_loop(self._answer, lane, {requests[0]: result}, committed)
            else:
                results, committed = self._recall(lane.program_id, requests, lock_wait_ms)
                if results:
                    on_loop(self._answer, lane, results, committed)
                    requests = [each for each in requests if each not in results]
                if requests:
                    on_loop(
                        self._answer, lane, *self._serve(lane.program_id, requests, lock_wait_ms)
                    )
        except LockedOut:
            locked_out = True
        except Exception as error:
            on_loop(self._answer, lane, dict.fromkeys(requests, error))
        on_loop(self._end_turn, lane, calls, requests, locked_out)

    def _recall(
        self, program_id: str, requests: list[_Request], lock_wait_ms: int
    ) -> tuple[dict[_Request, Any], Committed | None]:
        calls = [each.call for each in requests]
        if not any(call.visitor_ids or call.events for call in calls):
            return {}, None
        found = self._committer.recall(program_id, calls, lock_wait_ms)
        committed = Committed(program_id, Changes(), None)
        return (
            {requests[index]: reply for index, reply in found.items()},
            committed.with_replies((calls[index], reply) for index, reply in found.items()),
        )

    def _serve(
        self, program_id: str, requests: list[_Request], lock_wait_ms: int
    ) -> tuple[dict[_Request, Any], Committed]:
        def work(transaction: Transaction) -> list[tuple[Call, Reply]]:
            # A visitor whose router has given up is shown the default, and must not be counted.
            calls = [
                _NO_CALL if each.call.visitor_ids and each.reply.cancelled() else each.call
                for each in requests
            ]
            return list(zip(calls, serve(transaction.batch, calls), strict=True))

        served, committed = self._committer.change(program_id, work, lock_wait_ms, Purpose.BATCH)
        replies = {request: reply for request, (_, reply) in zip(requests, served, strict=True)}
        return replies, committed.with_replies(served)
