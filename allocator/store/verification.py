"""Checking a database against itself: each decision must follow from the stored assignments.

Each run is started afresh with the thresholds or design that it had, and fed its assignments in
order. It must make the logged decisions and no others, and arrive at the stored evidence. Memory
holds one page of runs and one of assignments.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

from sqlalchemy import Connection, Row, exists, func, select
from sqlalchemy.exc import NoResultFound

from allocator.engine.assignments import Assignment
from allocator.engine.autopilot.host import Host
from allocator.engine.decisions import Decision, Verdict
from allocator.engine.runs import Run
from allocator.engine.search.member import Member
from allocator.engine.search.shared import SharedRun
from allocator.errors import AllocatorError
from allocator.store import decisions, tables
from allocator.store.autopilot_replay import AutopilotReplay
from allocator.store.database import Database
from allocator.store.ledger import Sql, StoredLedger
from allocator.store.programs import Loader, StoredProgram
from allocator.store.replays import Replay, SharedReplay, Trial
from allocator.store.runs import PROGRESS, load_policy, load_runs

_RUNS_PER_PAGE = 200
_ASSIGNMENTS_PER_PAGE = 5000
_CACHED_POLICIES = 4
_LISTED_DIFFERENCES = 100
# What reading a damaged row raises.
_UNREADABLE = (AllocatorError, ArithmeticError, LookupError, TypeError, ValueError, NoResultFound)


@dataclass(slots=True)
class Verification:
    programs: int = 0
    assignments: int = 0
    outcomes: int = 0
    decisions: int = 0
    """Those that were recomputed."""
    pruned_decisions: int = 0
    difference_count: int = 0
    differences: list[str] = field(default_factory=list)
    """The first hundred."""


def verify(database: Database) -> Verification:
    """It reads one snapshot, so servers may go on writing."""
    result = Verification()
    programs = select(tables.programs.c.program, tables.programs.c.program_id).order_by("program")
    with database.read() as connection:
        for key, program_id in connection.execute(programs).all():
            result.programs += 1
            for difference in _guarded(_check_program(connection, key, result)):
                result.difference_count += 1
                if result.difference_count <= _LISTED_DIFFERENCES:
                    result.differences.append(f"program {program_id}: {difference}")
    return result


def _guarded(differences: Iterator[str], place: str = "") -> Iterator[str]:
    try:
        yield from differences
    except _UNREADABLE as error:
        cause = str(error).partition("\n")[0]
        yield f"{place}a stored row cannot be read ({type(error).__name__}: {cause})"


def _check_program(connection: Connection, key: int, result: Verification) -> Iterator[str]:
    progress = select(tables.states.c.progress).where(tables.states.c.program == key)
    program = Loader().load(connection, key, connection.scalar(progress) or "")
    check = _ProgramCheck(connection, program)
    yield from check.runs()
    yield from check.totals()
    yield from check.candidates()
    result.assignments += check.assignments
    result.outcomes += check.outcomes
    result.decisions += check.decisions
    result.pruned_decisions += check.pruned_decisions


class _ProgramCheck:
    """Each public method yields differences. `runs` gathers the counts that `totals` needs."""

    def __init__(self, connection: Connection, program: StoredProgram) -> None:
        self._connection = connection
        self._key, self._state = program.key, program.state
        goals = len(self._state.settings.metrics)
        self._ledger = StoredLedger(Sql(connection), self._key, goals)
        self.assignments = self.outcomes = self.decisions = self.pruned_decisions = 0
        self._runs = self._pruned_assignments = 0
        self._hosts: dict[int, tuple[SharedReplay, int]] = {}
        self._autopilot: AutopilotReplay | None = None

    def runs(self) -> Iterator[str]:
        connection, key, runs = self._connection, self._key, tables.runs
        policy = lru_cache(_CACHED_POLICIES)(partial(load_policy, connection, key))
        query = select(*runs.c["number", "start_ms", "end_ms", "pruned", "progress"])
        query = query.where(runs.c.program == key).order_by(runs.c.number).limit(_RUNS_PER_PAGE)
        after = 0
        while rows := connection.execute(query.where(runs.c.number > after)).all():
            after = rows[-1].number
            numbers = [row.number for row in rows]
            factories = load_runs(connection, key, self._state.settings, numbers, policy)
            fresh = {number: factory(None) for number, factory in factories.items()}
            logged = decisions.of_runs(connection, key, fresh.values())
            for row in rows:
                self._runs += 1
                yield from self._finish_hosts(row.start_ms)
                check = self._check_run(row, fresh[row.number], logged[row.number])
                yield from _guarded(check, f"run {row.number}: ")
        yield from self._finish_hosts(math.inf)
        if self._autopilot:
            yield from _guarded(self._check_autopilot(self._autopilot))

    def totals(self) -> Iterator[str]:
        counts, log, runs = self._state.counts, tables.decisions.c, tables.runs.c
        verdict_is = {
            verdict.value: self._count(log, log.verdict == verdict.value, decisions.FINAL)
            for verdict in Verdict
        }
        rows = tables.assignments.c
        in_pruned = exists().where(runs.program == self._key, runs.number == rows.run, runs.pruned)
        of_queued = self._count(log, log.run.is_(None), log.verdict == Verdict.WITHDRAWN.value)
        queue = tables.candidates.c
        found = verdict_is | {
            "runs": self._runs,
            "visitors": self._count(rows, ~in_pruned) + self._pruned_assignments,
            "decisions": self._count(log),
            "submitted": self._count(queue),
            "queued": self._count(queue, queue.state == "queued"),
        }
        if not self._pruned_assignments:
            found["outcomes"] = self.outcomes
        for name, count in found.items():
            if count != getattr(counts, name):
                yield f"its count of {name} is {getattr(counts, name)}, but the rows give {count}"
        states, due_ms = tables.states.c, self._state.due_ms
        if not self._count(states, states.due_ms.is_not_distinct_from(due_ms)):
            yield f"it is not marked as due at {due_ms}, when its next window ends"
        if self._count(log, log.sequence.between(1, found["decisions"])) != found["decisions"]:
            yield "its decisions are not numbered from 1 without a gap"
        self.decisions += of_queued
        if strays := found["decisions"] - self.decisions - self.pruned_decisions:
            yield f"{strays} of its decisions belong to no run"

    def candidates(self) -> Iterator[str]:
        queue, log = tables.candidates.c, tables.decisions.c
        its_decision = (
            (log.program == queue.program)
            & (log.candidate_id == queue.candidate_id)
            & decisions.FINAL
        )
        undecided = queue.state.in_(["queued", "running"]) & log.verdict.is_(None)
        query = (
            select(queue.candidate_id, queue.state, log.verdict)
            .outerjoin(tables.decisions, its_decision)
            .where(
                queue.program == self._key, ~undecided, queue.state.is_distinct_from(log.verdict)
            )
        )
        for name, state, verdict in self._connection.execute(query.limit(_LISTED_DIFFERENCES)):
            yield f"candidate {name!r} is {state}, but the log has {verdict or 'no decision'}"

    def _count(self, columns: Any, *conditions: Any) -> int:
        query = select(func.count()).where(columns.program == self._key, *conditions)
        return int(self._connection.execute(query).scalar_one())

    def _check_run(self, row: Row[Any], run: Run, logged: Sequence[Decision]) -> Iterator[str]:
        live = self._state.find_run(row.number)
        if isinstance(live, Host):
            now_ms = self._state.clock.now_ms
            self._autopilot = AutopilotReplay(self._connection, self._key, live, now_ms)
        if self._autopilot:
            # Every later run of an autopilot is one of its candidates.
            self._autopilot.logged += logged
            return
        stored = live.save() if live else PROGRESS.validate_json(row.progress or "")
        if row.pruned and not live:
            self._pruned_assignments += 0 if isinstance(run, Member) else stored.assigned
            self.pruned_decisions += len(logged)
            return
        self.decisions += len(logged)
        trial = Trial(run, stored, logged, ended=not live)
        last_ms = self._state.clock.now_ms if live else row.end_ms
        if isinstance(run, Member):
            self._hosts[stored.evidence["host"]][0].add(trial)
        elif isinstance(run, SharedRun):
            first = self._first_kept(run.number, stored.assigned)
            assignments = self._assignments_of(run.number, first)
            self._hosts[run.number] = SharedReplay(trial, assignments, last_ms, first), last_ms
        else:
            yield from _named(Replay(trial, self._assignments_of(run.number, 0), last_ms))

    def _first_kept(self, run: int, assigned: int) -> int:
        """Pruning takes the first assignments of a host that is still running."""
        rows = tables.assignments.c
        query = select(func.min(rows.position)).where(rows.program == self._key, rows.run == run)
        first = self._connection.scalar(query)
        first = assigned if first is None else int(first)
        self._pruned_assignments += first
        return first

    def _check_autopilot(self, replay: AutopilotReplay) -> Iterator[str]:
        host = replay.host
        first = self._first_kept(host.number, host.progress.assigned)
        self.decisions += len(replay.logged)
        yield from replay.differences(first, self._assignments_of(host.number, first))
        self.decisions -= replay.pruned_decisions
        self.pruned_decisions += replay.pruned_decisions

    def _finish_hosts(self, before_ms: float) -> Iterator[str]:
        """Check the shared controls that had ended by then, and so can have no further members."""
        for number, (replay, last_ms) in list(self._hosts.items()):
            if last_ms < before_ms:
                del self._hosts[number]
                yield from _guarded(_named(replay), f"run {number}: ")

    def _assignments_of(self, run: int, start: int) -> Iterator[Assignment]:
        while page := self._ledger.following(run, start, _ASSIGNMENTS_PER_PAGE):
            self.assignments += len(page)
            self.outcomes += sum(len(each.values) - each.values.count(None) for each in page)
            yield from page
            start += _ASSIGNMENTS_PER_PAGE


def _named(replay: Replay) -> Iterator[str]:
    return (f"run {number}: {difference}" for number, difference in replay.differences())
