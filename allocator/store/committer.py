"""What the writer's threads do: one batch or job, in one transaction on one program.

Lock the program's row, reload its state if another server has moved it, run the engine, write and
commit. Calls that would change nothing are answered before that, from a snapshot.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import structlog
from sqlalchemy import Connection

from allocator.engine.assignments import Answer, Receipt
from allocator.engine.attributes import AttributeFaults
from allocator.engine.calls import Call, Reply
from allocator.engine.state import Changes, State
from allocator.store.backend import Purpose
from allocator.store.database import Database, DatabaseUnavailable, LockedOut
from allocator.store.ledger import Sql, StoredLedger, read_state
from allocator.store.programs import Loader, StoredProgram, missing
from allocator.store.recall import Recall
from allocator.store.transaction import Transaction

T = TypeVar("T")

log = structlog.get_logger()

# An idle server writes a heartbeat more often than this, so a longer gap means that it was frozen.
_OUTAGE_MS = 15_000
# A program that stays locked for this long has had an outage of its own.
_LOCKED_OUTAGE_SECONDS = 1


class Committed(NamedTuple):
    """What a turn of the writer did."""

    program_id: str
    changes: Changes
    queued: int | None
    """None if nothing was written."""
    answers: Sequence[Answer] = ()
    receipts: Sequence[Receipt] = ()

    def with_replies(self, replies: Iterable[tuple[Call, Any]]) -> "Committed":
        answers: list[Answer] = []
        receipts: list[Receipt] = []
        for call, reply in replies:
            (answers if call.visitor_ids else receipts).extend(reply)
        return self._replace(answers=answers, receipts=receipts)


class Committer:
    """Several threads may use it, but only one at a time for any program."""

    def __init__(
        self, database: Database, loader: Loader, now_ms: Callable[[], int], grace_ms: int
    ) -> None:
        self._database = database
        self._loader = loader
        self._now_ms = now_ms
        self._grace_ms = grace_ms
        self._programs: dict[str, StoredProgram] = {}
        self._locked_since: dict[str, float] = {}
        self._unlocked_ms: dict[str, int] = {}
        self._unstored_faults: dict[str, AttributeFaults] = {}
        self._recovered_ms = self.last_commit_ms = now_ms()
        self.can_write = True
        self.editions: dict[str, tuple[int, int]] = {}
        """For each program as last seen, a value that changes whenever it gains a payload."""

    @property
    def in_grace(self) -> bool:
        return self._now_ms() < self._recovered_ms + self._grace_ms

    def allow_for_outage(self, state: State) -> None:
        """Keep open the windows that ended while this server could not take reports."""
        settings = state.settings
        recovered_ms = max(self._recovered_ms, self._unlocked_ms.get(settings.program_id, 0))
        state.clock.allow_for_outage(recovered_ms, self._grace_ms, settings.window_ms)

    def recall(self, program_id: str, calls: Sequence[Call], lock_wait_ms: int) -> dict[int, Reply]:
        """By their indexes, the replies to the calls that need no write."""
        with self._noting_outages(), self._database.look_up(lock_wait_ms) as connection:
            known = self._programs.get(program_id) or self._current(connection, program_id)
            ledger = StoredLedger(Sql(connection), known.key, len(known.state.settings.metrics))

            def current() -> State:
                return self._current(connection, program_id).state

            recall = Recall(ledger, known.state, current, self._now_ms())
            replies = recall.replies(calls)
        if recall.faults.visitors:
            self._unstored_faults[program_id] = self.unstored_faults(program_id) + recall.faults
        return replies

    def unstored_faults(self, program_id: str) -> AttributeFaults:
        """Those of the visitors who caused no write. They wait here for the program's next one."""
        return self._unstored_faults.get(program_id) or AttributeFaults()

    def change(
        self,
        program_id: str,
        work: Callable[[Transaction], T],
        lock_wait_ms: int,
        purpose: Purpose = Purpose.WRITE,
    ) -> tuple[T, Committed]:
        def locked(connection: Connection, _: int) -> tuple[Transaction, T]:
            program = self._current(connection, program_id, lock=True)
            # The state leaves the cache while it is being changed, and only a commit puts it back.
            self._programs.pop(program_id, None)
            since = self._locked_since.pop(program_id, None)
            if since is not None and time.monotonic() - since > _LOCKED_OUTAGE_SECONDS:
                self._unlocked_ms[program_id] = self._now_ms()
            self.allow_for_outage(program.state)
            if faults := self._unstored_faults.pop(program_id, None):
                program.state.tracking.attribute_faults += faults
            transaction = Transaction(connection, program, self._now_ms())
            result = work(transaction)
            transaction.write()
            return transaction, result

        start = time.monotonic()
        try:
            transaction, result = self.transact(locked, lock_wait_ms, purpose)
        except LockedOut:
            self._locked_since.setdefault(program_id, start)
            raise
        self._remember(program_id, transaction.program)
        queued = transaction.state.counts.queued
        return result, Committed(program_id, transaction.batch.changes, queued)

    def transact(
        self,
        work: Callable[[Connection, int], T],
        lock_wait_ms: int,
        purpose: Purpose = Purpose.WRITE,
    ) -> T:
        with self._noting_outages(), self._database.write(lock_wait_ms, purpose) as connection:
            now_ms = self._now_ms()
            if not self.can_write or now_ms - self.last_commit_ms > _OUTAGE_MS:
                self._recovered_ms = now_ms
            result = work(connection, now_ms)
        if not self.can_write:
            log.info("can write to the database again")
            self._forget()
        self.can_write, self.last_commit_ms = True, now_ms
        return result

    def _current(
        self, connection: Connection, program_id: str, *, lock: bool = False
    ) -> StoredProgram:
        row = read_state(Sql(connection), program_id, lock=lock)
        if row is None:
            raise missing(program_id)
        program = self._programs.get(program_id)
        if program is None or (program.key, program.progress) != row:
            program = self._loader.load(connection, *row)
            self._remember(program_id, program)
        return program

    def _remember(self, program_id: str, program: StoredProgram) -> None:
        self._programs[program_id] = program
        self.editions[program_id] = program.revision, program.state.counts.submitted

    @contextmanager
    def _noting_outages(self) -> Iterator[None]:
        try:
            yield
        except LockedOut:
            raise
        except DatabaseUnavailable as error:
            if self.can_write:
                log.error("cannot write to the database", cause=error.cause)
            self.can_write = False
            self._forget()
            raise

    def _forget(self) -> None:
        """After a failover, the database may no longer hold what was read from it."""
        self._programs.clear()
        self._loader.forget()
