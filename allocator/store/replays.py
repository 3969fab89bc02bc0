"""Runs started afresh and fed their stored assignments, to see whether they end up as stored.

What depends on a person or on timing cannot be recomputed, and is taken as stored: withdrawals,
voided visitors, and the spells in which a candidate that shares a control took visitors.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import zip_longest
from typing import Any

from allocator.engine.assignments import Assignment
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.runs import Progress, Reading, Run
from allocator.engine.search.member import Member
from allocator.engine.search.shared import SharedRun, owner_of

# Another machine's libm or scipy may round a posterior or a p-value differently.
_TOLERANCE = 1e-9
# These depend on when things happened, which the assignments do not record.
_TIMING = frozenset({"sequence", "time_ms", "visitors", "due_ms", "mismatched", "block"})
# Decisions of the first format do not say how to show their means.
_PRESENTATION = frozenset({"is_rate"})
# An ended run takes no note of reports that come later.
_AHEAD = frozenset({"reported_ahead", "conversions_ahead", "own_ahead"})
# A member goes on getting visitors until its decision is made, which a replay does at once.
_OF_A_MEMBER = frozenset({"assigned", "assigned_by_arm", "spells", "control_visitors"})


@dataclass(slots=True)
class Trial:
    """A run that has been started afresh, with what is stored of it."""

    run: Run
    stored: Progress
    logged: Sequence[Decision]
    ended: bool
    made: list[Decision] = field(default_factory=list)

    def withdraw_as_logged(self, resolved: int | None = None) -> None:
        """Make the withdrawals that come next in the log, or those of them at this point."""
        while len(self.made) < len(self.logged):
            due = self.logged[len(self.made)]
            if due.verdict is not Verdict.WITHDRAWN or resolved not in (None, due.resolved):
                return
            arms = [content.candidate_id for content in self.run.contents]
            self.made.append(self.run.withdraw(arms.index(due.candidate_id, 1)))
            if due.cause is Cause.NEW_CONTROL:
                self.made[-1].cause = due.cause

    def differences(self, ignored: frozenset[str] = frozenset()) -> Iterator[str]:
        if self.ended:
            self.run.close()
        for logged, made in zip_longest(self.logged, self.made):
            if logged is None:
                yield f"the log lacks a decision: {made.candidate_id!r} was {made.verdict}"
            elif made is None:
                yield f"decision {logged.sequence} does not follow from the assignments"
            elif not made.resolved <= logged.visitors <= self.stored.assigned:
                yield f"decision {logged.sequence} cannot have had {logged.visitors} visitors"
            else:
                for each in compare(asdict(logged), asdict(made), _TIMING | _PRESENTATION):
                    yield f"decision {logged.sequence}: {each}"
        if self.ended == bool(self.run.open_arms):
            yield f"it is stored as {'ended' if self.ended else 'running'}, but is not"
        ignored |= _TIMING | _AHEAD if self.ended else _TIMING
        yield from compare(asdict(self.stored), asdict(self.run.save()), ignored)


class Replay:
    """One sequence of assignments. `last_ms` is the latest time at which any could be counted."""

    def __init__(self, trial: Trial, assignments: Iterator[Assignment], last_ms: int) -> None:
        self._trial, self._assignments, self._last_ms = trial, assignments, last_ms
        self._fault = ""
        trial.run.progress.voided = trial.stored.voided

    def differences(self) -> Iterator[tuple[int, str]]:
        """Each with its run's number. One fault upsets all that follows, so a run gives one."""
        self._after_reading([])
        self._feed(math.inf)
        if difference := self._fault or next(self._trial.differences(), ""):
            yield self._trial.run.number, difference

    def _feed(self, stop: float) -> None:
        run, stored = self._trial.run, self._trial.stored
        while run.progress.assigned < stop and (assignment := next(self._assignments, None)):
            position = assignment.position
            self._fault = self._fault or self._fault_in(assignment)
            if self._fault:
                continue
            run.count_assigned(assignment.arm)
            reported = [goal for goal, value in enumerate(assignment.values) if value is not None]
            for goal in reported:
                run.count_arrival(assignment, goal, None)
            if reported:
                run.count_report(assignment)
            if position < stored.resolved and self._is_reading():
                waiting = None in assignment.values and assignment.deadline_ms > self._last_ms
                if waiting and not run.is_void(position):
                    self._fault = f"assignment {position} was counted before it was resolved"
                run.read([assignment], reading := Reading(0, []))
                self._after_reading(reading.decisions)

    def _fault_in(self, assignment: Assignment) -> str:
        expected = self._trial.run.progress.assigned
        return "" if assignment.position == expected else f"assignment {expected} is missing"

    def _is_reading(self) -> bool:
        return bool(self._trial.run.open_arms)

    def _after_reading(self, decisions: Sequence[Decision]) -> None:
        trial = self._trial
        trial.made += decisions
        trial.withdraw_as_logged(trial.run.progress.resolved)


class SharedReplay(Replay):
    """The assignments of a shared control from `first` on, for the members that are added."""

    def __init__(
        self, trial: Trial, assignments: Iterator[Assignment], last_ms: int, first: int
    ) -> None:
        super().__init__(trial, assignments, last_ms)
        assert isinstance(trial.run, SharedRun)
        self._host, self._first = trial.run, first
        self._host.progress.assigned = self._host.progress.resolved = first
        self._members: dict[int, Trial] = {}
        self._withdrawals: dict[int, int] = {}
        self._found: list[tuple[int, str]] = []

    def add(self, trial: Trial) -> None:
        """Members must be added in the order in which they started."""
        member = trial.run
        assert isinstance(member, Member)
        stored = type(member.tally)(**trial.stored.evidence)
        if stored.joined < self._first:
            self._fault = self._fault or f"assignment {stored.joined} is missing"
        self._feed(stored.joined)
        self._host.adopt(member)
        member.tally.joined, member.tally.spells = stored.joined, stored.spells.copy()
        self._members[member.number] = trial
        if stored.withdrawn_at is not None:
            self._withdrawals[member.number] = stored.withdrawn_at
        self._after_reading([])

    def differences(self) -> Iterator[tuple[int, str]]:
        self._feed(math.inf)
        if self._fault:
            yield self._host.number, self._fault
            return
        for number in list(self._members):
            self._close(number)
        yield from self._found
        # Its own counts cannot be recomputed once its first assignments have been pruned.
        if not self._first:
            stored, computed = asdict(self._trial.stored), asdict(self._host.progress)
            ignored = _TIMING | {"members", "evidence"} | (_AHEAD if self._trial.ended else set())
            if difference := next(compare(stored, computed, ignored), ""):
                yield self._host.number, difference

    def _fault_in(self, assignment: Assignment) -> str:
        member = self._host.members.get(owner_of(assignment.run, assignment.arm))
        if member and not member.was_taking(assignment.position):
            return f"assignment {assignment.position} went to a candidate that took no visitors"
        return super()._fault_in(assignment)

    def _is_reading(self) -> bool:
        return True

    def _after_reading(self, decisions: Sequence[Decision]) -> None:
        for decision in decisions:
            self._members[decision.run or 0].made.append(decision)
        resolved = self._host.progress.resolved
        due = [number for number, position in self._withdrawals.items() if position <= resolved]
        for number in due:
            self._members[number].withdraw_as_logged()
        for number in {*due, *(decision.run or 0 for decision in decisions)}:
            self._close(number)
        if due or decisions:
            self._host.release_ended()

    def _close(self, number: int) -> None:
        trial = self._members.pop(number)
        self._withdrawals.pop(number, None)
        ignored = _OF_A_MEMBER if trial.ended else frozenset({"control_visitors"})
        if difference := next(trial.differences(ignored | {"withdrawn_at"}), ""):
            self._found.append((number, difference))


def compare(
    stored: Any, computed: Any, ignored: frozenset[str] = frozenset(), path: str = ""
) -> Iterator[str]:
    """Where two nests of mappings and lists differ, each in a sentence."""
    if stored == computed:
        return
    if isinstance(stored, Mapping) and isinstance(computed, Mapping):
        for name in {**stored, **computed}:
            if name not in ignored:
                yield from compare(stored.get(name), computed.get(name), ignored, f"{path}.{name}")
    elif isinstance(stored, list | tuple) and isinstance(computed, list | tuple):
        for index, (one, other) in enumerate(zip_longest(stored, computed)):
            yield from compare(one, other, ignored, f"{path}[{index}]")
    elif not (
        isinstance(stored, float)
        and isinstance(computed, float)
        and math.isclose(stored, computed, rel_tol=_TOLERANCE)
    ):
        yield f"{path.lstrip('.')} is stored as {stored}, but the assignments give {computed}"
