"""Pruning the assignments of runs that ended long ago. Decisions and checkpoints stay.
The ids of events are forgotten here too, whatever the retention.

A run is marked `pruned` before its first row goes, so half a run is never taken for evidence, and
an interrupted pruning is finished by the next.

Runs are marked in the order that they ended. A visitor joins a run only after their last one has
ended, so a run that is kept also keeps each of its visitors' latest assignment. That is how a
confirmation knows which visitors are not fresh.

A shared control may never end, so its first assignments go while it runs: those whose windows ended
before the oldest candidate that is kept had started. An autopilot's go by their age alone.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection, and_, delete, exists, func, not_, or_, select, tuple_, update

from allocator.engine.events import MEMORY_MS
from allocator.engine.state import Phase
from allocator.store.database import Database
from allocator.store.formats import Unreadable
from allocator.store.ledger import Sql, read_state
from allocator.store.programs import Loader, clock_of, list_programs
from allocator.store.runs import runs_being_confirmed
from allocator.store.tables import assignments, deliveries, programs, runs

Write = Callable[[Callable[[Connection], int]], int]
"""Does some work in a transaction of its own, and lets routers have their turn."""

_DAY_MS = 86_400_000
# Routers wait for one transaction, so each is about the size of one of theirs.
_ROWS_PER_TRANSACTION = 1000
_RUNS_PER_TRANSACTION = 200


@dataclass(slots=True)
class Pruned:
    runs: int = 0
    assignments: int = 0

    def __str__(self) -> str:
        return f"{self.assignments:,} assignments of {self.runs:,} runs"


def prune(database: Database, write: Write, now_ms: int, retention_days: float | None) -> Pruned:
    """Delete the assignments of ended runs whose last window closed that many days ago, if any."""
    _forget_event_ids(database, write, now_ms)
    if retention_days is None:
        return Pruned()
    pruned, cutoff_ms = Pruned(), now_ms - round(retention_days * _DAY_MS)
    for key, program_id, resolved_by_host in _prunable(database):
        while marked := write(partial(_mark, program_id, now_ms, cutoff_ms)):
            pruned.runs += marked
        with database.read() as connection:
            numbers = _marked_with_rows(connection, key)
        for start in range(0, len(numbers), _RUNS_PER_TRANSACTION):
            some = partial(_delete, program_id, numbers[start : start + _RUNS_PER_TRANSACTION])
            deleted = _ROWS_PER_TRANSACTION
            while deleted == _ROWS_PER_TRANSACTION:
                deleted = write(some)
                pruned.assignments += deleted
        for host in resolved_by_host.items():
            while deleted := write(partial(_trim, program_id, *host, now_ms, cutoff_ms)):
                pruned.assignments += deleted
    return pruned


def _forget_event_ids(database: Database, write: Write, now_ms: int) -> None:
    """Delete the ids of the events whose windows ended too long ago for a retry."""
    cutoff_ms = now_ms - MEMORY_MS
    old = exists().where(
        deliveries.c.program == programs.c.program, deliveries.c.deadline_ms < cutoff_ms
    )
    with database.read() as connection:
        program_ids = connection.scalars(select(programs.c.program_id).where(old)).all()
    for program_id in program_ids:
        with suppress(Unreadable):
            while write(partial(_forget, program_id, cutoff_ms)):
                pass


def _forget(program_id: str, cutoff_ms: int, connection: Connection) -> int:
    key, progress = _lock(connection, program_id)
    # A window that a hold or a grace kept open past the cutoff may have had an event since.
    cutoff_ms = _before_open_windows(progress, cutoff_ms, cutoff_ms)
    row = deliveries.primary_key.columns
    some = select(*row).where(deliveries.c.program == key, deliveries.c.deadline_ms < cutoff_ms)
    deletion = delete(deliveries).where(tuple_(*row).in_(some.limit(_ROWS_PER_TRANSACTION)))
    return connection.execute(deletion).rowcount


def _prunable(database: Database) -> list[tuple[int, str, dict[int, int]]]:
    """Each program's key and id, and how far each of its running hosts has been resolved.

    A program that enrols each visitor once is left out: it needs its assignments to know them.
    """
    found = []
    with database.read() as connection:
        for program_id, key, progress in list_programs(connection, 0, None, (), archived=True):
            with suppress(Unreadable):
                state = Loader().load(connection, key, progress).state
                if state.phase is Phase.ARCHIVED or not state.settings.new_visitors_only:
                    hosts = {
                        number: run.progress.resolved
                        for number, run in state.runs.items()
                        if run.members or not run.keeps_visitors
                    }
                    found.append((key, program_id, hosts))
    return found


def is_pruned(connection: Connection, key: int, run: int | None) -> bool:
    query = select(runs.c.pruned).where(runs.c.program == key, runs.c.number == run)
    return bool(connection.scalar(query))


def _lock(connection: Connection, program_id: str) -> tuple[int, str]:
    """The state is left as it is: moving its clock would cost routers their grace."""
    row = read_state(Sql(connection), program_id, lock=True)
    assert row
    return row


def _before_open_windows(progress: str, now_ms: int, cutoff_ms: int) -> int:
    """The cutoff, or an earlier one if a grace or a hold keeps older windows open."""
    clock = clock_of(progress)
    if now_ms < clock.grace_end_ms:
        cutoff_ms = min(cutoff_ms, clock.graced_after_ms)
    if clock.held_after_ms is not None:
        cutoff_ms = min(cutoff_ms, clock.held_after_ms)
    return cutoff_ms


def _mark(program_id: str, now_ms: int, cutoff_ms: int, connection: Connection) -> int:
    key, progress = _lock(connection, program_id)
    cutoff_ms = _before_open_windows(progress, now_ms, cutoff_ms)

    end_ms = runs.c.end_ms
    kept = and_(runs.c.program == key, not_(runs.c.pruned))
    oldest = select(end_ms).where(kept, end_ms < cutoff_ms).order_by(end_ms)
    ends = connection.scalars(oldest.limit(_RUNS_PER_TRANSACTION)).all()
    if not ends:
        return 0
    being_confirmed = runs_being_confirmed(connection, key)
    needed = or_(end_ms + runs.c.window_ms > cutoff_ms, runs.c.number.in_(being_confirmed))
    first_needed_ms = connection.scalar(oldest.where(end_ms <= ends[-1], needed).limit(1))
    last_ms = ends[-1] if first_needed_ms is None else first_needed_ms - 1
    marking = update(runs).where(kept, end_ms <= last_ms).values(pruned=True)
    return connection.execute(marking).rowcount


def _marked_with_rows(connection: Connection, key: int) -> list[int]:
    own = assignments.c.program == key
    first = select(func.min(assignments.c.run)).where(own).scalar_subquery()
    has_rows = exists().where(own, assignments.c.run == runs.c.number)
    query = select(runs.c.number).where(
        runs.c.program == key, runs.c.number >= first, runs.c.pruned, has_rows
    )
    return list(connection.scalars(query.order_by(runs.c.number)))


def _delete(program_id: str, numbers: list[int], connection: Connection) -> int:
    # Without the lock, this could deadlock with a batch that replaces some of these rows.
    key, _ = _lock(connection, program_id)
    place = assignments.c.program, assignments.c.run, assignments.c.position
    some = select(*place).where(assignments.c.program == key, assignments.c.run.in_(numbers))
    deletion = delete(assignments).where(tuple_(*place).in_(some.limit(_ROWS_PER_TRANSACTION)))
    return connection.execute(deletion).rowcount


def _trim(
    program_id: str, host: int, resolved: int, now_ms: int, cutoff_ms: int, connection: Connection
) -> int:
    key, progress = _lock(connection, program_id)
    kept = runs.c.program == key, not_(runs.c.pruned), runs.c.policy.is_not(None)
    started_ms = connection.scalar(
        select(runs.c.start_ms).where(*kept).order_by(runs.c.number).limit(1)
    )
    cutoff_ms = min(_before_open_windows(progress, now_ms, cutoff_ms), started_ms or cutoff_ms)
    own, position = (
        (assignments.c.program == key, assignments.c.run == host),
        assignments.c.position,
    )
    first = connection.scalar(select(func.min(position)).where(*own)) or 0
    stop = min(first + _ROWS_PER_TRANSACTION, resolved)
    old = position >= first, position < stop, assignments.c.deadline_ms < cutoff_ms
    return connection.execute(delete(assignments).where(*own, *old)).rowcount
