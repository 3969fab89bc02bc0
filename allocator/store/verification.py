"""Checking a database against itself: each decision must follow from the stored assignments.

Each run is started afresh with the thresholds or design that it had, and fed its assignments in
order. It must make the logged decisions and no others, and arrive at the stored evidence. Memory
holds one page of runs and one of assignments.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import lru_cache, partial
from itertools import zip_longest
from typing import Any

from sqlalchemy import Connection, Row, exists, func, select
from sqlalchemy.exc import NoResultFound

from allocator.engine.assignments import Assignment
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.runs import Progress, Run
from allocator.errors import AllocatorError
from allocator.store import decisions, tables
from allocator.store.database import Database
from allocator.store.ledger import Sql, StoredLedger
from allocator.store.programs import Loader, StoredProgram
from allocator.store.runs import PROGRESS, load_policy, load_runs

_RUNS_PER_PAGE = 200
_ASSIGNMENTS_PER_PAGE = 5000
_CACHED_POLICIES = 4
_LISTED_DIFFERENCES = 100
# Another machine's libm or scipy may round a posterior or a p-value differently.
_TOLERANCE = 1e-9
# What reading a damaged row raises.
_UNREADABLE = (AllocatorError, ArithmeticError, LookupError, TypeError, ValueError, NoResultFound)

# These depend on when things happened, which the assignments do not record.
_TIMING = frozenset({"sequence", "time_ms", "visitors", "due_ms", "mismatched", "block"})
# An ended run takes no note of reports that come later.
_AHEAD = frozenset({"reported_ahead", "conversions_ahead"})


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


def _guarded(differences: Iterator[str]) -> Iterator[str]:
    try:
        yield from differences
    except _UNREADABLE as error:
        cause = str(error).partition("\n")[0]
        yield f"a stored row cannot be read ({type(error).__name__}: {cause})"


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

    def runs(self) -> Iterator[str]:
        connection, key, runs = self._connection, self._key, tables.runs
        policy = lru_cache(_CACHED_POLICIES)(partial(load_policy, connection, key))
        query = select(*runs.c["number", "end_ms", "pruned", "progress"])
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
                check = self._check_run(row, fresh[row.number], logged[row.number])
                # One fault upsets all that follows it in the run, so the first says the most.
                if difference := next(_guarded(check), None):
                    yield f"run {row.number}: {difference}"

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
        live = self._state.runs.get(row.number)
        stored = live.progress if live else PROGRESS.validate_json(row.progress or "")
        if row.pruned and not live:
            self._pruned_assignments += stored.assigned
            self.pruned_decisions += len(logged)
            return
        self.decisions += len(logged)
        last_ms = self._state.clock.now_ms if live else row.end_ms
        replay = _Replay(run, stored, logged, last_ms)
        for assignment in self._assignments_of(row.number):
            self.assignments += 1
            self.outcomes += len(assignment.values) - assignment.values.count(None)
            replay.take(assignment)
        yield from replay.differences(ended=not live)

    def _assignments_of(self, run: int) -> Iterator[Assignment]:
        start, size = 0, _ASSIGNMENTS_PER_PAGE
        while page := self._ledger.following(run, start, size):
            yield from page
            start += size


class _Replay:
    def __init__(
        self, run: Run, stored: Progress, logged: Sequence[Decision], last_ms: int
    ) -> None:
        self._run, self._stored, self._logged, self._last_ms = run, stored, logged, last_ms
        self._made: list[Decision] = []
        self._fault = ""
        # Like a withdrawal, a voiding is taken from what is stored.
        run.progress.voided = stored.voided
        self._withdraw()

    def take(self, assignment: Assignment) -> None:
        run, progress = self._run, self._run.progress
        if self._fault:
            return
        if assignment.position != progress.assigned:
            self._fault = f"assignment {progress.assigned} is missing"
            return
        progress.assigned += 1
        progress.assigned_by_arm[assignment.arm] += 1
        if any(value is not None for value in assignment.values):
            run.count_report(assignment)
        if assignment.position < self._stored.resolved and run.open_arms:
            waiting = None in assignment.values and assignment.deadline_ms > self._last_ms
            if waiting and not run.is_void(assignment.position):
                self._fault = f"assignment {assignment.position} was counted before it was resolved"
            if made := run.resolve(assignment):
                self._made += made
            self._withdraw()

    def differences(self, *, ended: bool) -> Iterator[str]:
        if self._fault:
            yield self._fault
        for logged, made in zip_longest(self._logged, self._made):
            if logged is None:
                yield f"the log lacks a decision: {made.candidate_id!r} was {made.verdict}"
            elif made is None:
                yield f"decision {logged.sequence} does not follow from the assignments"
            elif not made.resolved <= logged.visitors <= self._stored.assigned:
                yield f"decision {logged.sequence} cannot have had {logged.visitors} visitors"
            else:
                for each in _compare(asdict(logged), asdict(made), _TIMING):
                    yield f"decision {logged.sequence}: {each}"
        if ended == bool(self._run.open_arms):
            yield f"it is stored as {'ended' if ended else 'running'}, but is not"
        ignored = _TIMING | _AHEAD if ended else _TIMING
        yield from _compare(asdict(self._stored), asdict(self._run.save()), ignored)

    def _withdraw(self) -> None:
        """A withdrawal is a person's doing, so its moment is taken from the log."""
        run = self._run
        while len(self._made) < len(self._logged):
            due = self._logged[len(self._made)]
            if due.verdict is not Verdict.WITHDRAWN or due.resolved != run.progress.resolved:
                return
            arms = [content.candidate_id for content in run.contents]
            self._made.append(run.withdraw(arms.index(due.candidate_id, 1)))
            if due.cause is Cause.NEW_CONTROL:
                self._made[-1].cause = due.cause


def _compare(stored: Any, computed: Any, ignored: frozenset[str], path: str = "") -> Iterator[str]:
    if stored == computed:
        return
    if isinstance(stored, Mapping) and isinstance(computed, Mapping):
        for name in {**stored, **computed}:
            if name not in ignored:
                yield from _compare(stored.get(name), computed.get(name), ignored, f"{path}.{name}")
    elif isinstance(stored, list | tuple) and isinstance(computed, list | tuple):
        for index, (one, other) in enumerate(zip_longest(stored, computed)):
            yield from _compare(one, other, ignored, f"{path}[{index}]")
    elif not (
        isinstance(stored, float)
        and isinstance(computed, float)
        and math.isclose(stored, computed, rel_tol=_TOLERANCE)
    ):
        yield f"{path.lstrip('.')} is stored as {stored}, but the assignments give {computed}"
