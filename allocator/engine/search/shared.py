"""One control for all of a search's running candidates.

The control has weight 1, each candidate that takes visitors has weight 1 / m, and every visitor's
arm is drawn in proportion. Take a conversion by a visitor who went to a candidate or to the control
while that candidate was taking visitors. It is the candidate's with probability (1 + lift) /
(1 + lift + m), whatever the baseline does and whoever else runs. So a control's conversion is an
observation for every candidate that was taking visitors when that visitor was assigned.

A candidate's visitors have its arm, which is 2 or more. A control visitor has minus the arm of one
candidate, whose id they are told and with whom they stay, but who gets no more evidence from them
than the others do.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from allocator.engine.assignments import CANDIDATE_ARM, CONTROL_ARM, Assignment, Content, Reason
from allocator.engine.counts import Counts
from allocator.engine.decisions import Decision, Verdict
from allocator.engine.draws import draw_all
from allocator.engine.meter import Meter
from allocator.engine.runs import Progress, Reading, Run, RunFactory, RunRecord, is_milestone
from allocator.engine.sample_ratio import Split
from allocator.engine.search.member import Member

_LAST_ARM = 2**15 - 1


def owner_of(run: int, arm: int) -> int:
    """The number of the run whose candidate an assignment in a search belongs to."""
    return run + max(abs(arm) - 1, 0)


@dataclass(slots=True)
class _Shares:
    """The control's excess over half of the visitors, as `Split` counts it. A stored format."""

    assigned: float = 0.0
    resolved: float = 0.0


class SharedRun(Run):
    """The host of the candidates that have one control and one window."""

    DEFINITION: ClassVar[dict[str, Any]] = {"shared_control": 1}
    member_type: ClassVar[type[Member]] = Member
    takes_visitors_once = False
    weights = (1.0, 1.0)
    members: dict[int, Member]

    def __init__(
        self, number: int, window_ms: int, control_payload: str, progress: Progress | None = None
    ) -> None:
        super().__init__(number, window_ms, 2, progress)
        self.contents = (Content("", True, control_payload, Reason.CONTROL),)
        self.silence, self.open_arms, self.members = (0.0,), (), {}
        self.shares = _Shares(**self.progress.evidence)
        self.needs_seating = True
        """Whether a member may have begun or ceased to rest since `seat` was last called."""
        self._by_arm: dict[int, Member] = {}
        self._contents: dict[int, Content] = {}
        self.taking: list[Member] = []
        """The members that get new visitors, as of the last `seat`."""
        self._ends = np.zeros(0)
        self._metered, self._conversions = self.counted, 0

    def can_adopt(self, number: int, window_ms: int, control_payload: str, silence: float) -> bool:
        """Evidence from two controls, or from two definitions of an outcome, is never mixed."""
        own = self.window_ms, self.contents[0].payload, self.silence[0]
        return own == (window_ms, control_payload, silence) and number - self.number < _LAST_ARM

    def adopt(self, member: Run) -> None:
        assert isinstance(member, Member)
        member.join(self)
        arm = member.arm
        self.members[member.number] = self._by_arm[arm] = self._by_arm[-arm] = member
        self._contents[-arm], self._contents[arm] = member.contents
        self.silence, self.open_arms, self.needs_seating = member.silence, (CONTROL_ARM,), True

    def restore_members(self, factories: Mapping[int, RunFactory]) -> None:
        for number, packed in self.progress.members.items():
            self.adopt(factories[number](self.member_type.unpack(packed, self.number)))

    def release_ended(self) -> Sequence[Run]:
        ended = [member for member in self.members.values() if not member.open_arms]
        for member in ended:
            if member.is_taking:
                member.switch()
            del self.members[member.number]
            for arm in (member.arm, -member.arm):
                del self._by_arm[arm], self._contents[arm]
        self.open_arms = (CONTROL_ARM,) if self.members else ()
        self.needs_seating = True
        return ended

    def rest(self) -> list[Member]:
        """Stop the members whose early evidence would end them, and list those who want a place."""
        waiting = []
        for member in self.members.values():
            if member.is_taking:
                if member.is_resting:
                    member.switch()
            elif not member.is_resting:
                waiting.append(member)
        return waiting

    def seat(self) -> None:
        """Draw later visitors' arms from the members that are now taking visitors."""
        self.taking = [member for member in self.members.values() if member.is_taking]
        self._ends = np.cumsum([member.weight for member in self.taking])
        self.needs_seating = False

    def enrol_all(self, visitors: Sequence[int], now_ms: int) -> list[Assignment]:
        """Draw an arm for each visitor."""
        progress, taking, ends = self.progress, self.taking, self._ends
        number, deadline_ms = self.number, now_ms + self.window_ms
        start, weight = progress.assigned, float(ends[-1])
        points = draw_all(visitors, number, start) * (1 + weight) - 1
        owns = points >= 0
        places = np.searchsorted(ends[:-1], np.where(owns, points, -points * weight), "right")
        assignments, position = [], start
        for visitor, own, place in zip(visitors, owns.tolist(), places.tolist(), strict=True):
            member = taking[place]
            counts = member.progress
            counts.assigned += 1
            counts.assigned_by_arm[own] += 1
            arm = member.arm if own else -member.arm
            assignments.append(Assignment(number, position, visitor, arm, deadline_ms, [None]))
            position += 1

        controls = len(visitors) - int(np.count_nonzero(owns))
        if start == progress.resolved:
            progress.due_ms = deadline_ms
        progress.assigned += len(assignments)
        progress.assigned_by_arm[CONTROL_ARM] += controls
        progress.assigned_by_arm[CANDIDATE_ARM] += len(assignments) - controls
        self.shares.assigned += len(assignments) * (1 / (1 + weight) - 0.5)
        return assignments

    def count_assigned(self, arm: int) -> None:
        progress, member = self.progress, self._by_arm.get(arm)
        progress.assigned += 1
        progress.assigned_by_arm[arm > 0] += 1
        if member:
            member.progress.assigned += 1
            member.progress.assigned_by_arm[arm > 0] += 1

    def origin_of(self, arm: int) -> tuple[int, int]:
        return owner_of(self.number, arm), CANDIDATE_ARM if arm > 0 else CONTROL_ARM

    def content_of(self, arm: int) -> Content | None:
        return self._contents.get(arm)

    def count_report(self, assignment: Assignment) -> None:
        self.progress.reported_ahead += 1
        if assignment.values[0]:
            own = assignment.arm > 0
            for member in self._observers(assignment):
                member.tally.conversions_ahead += 1
                member.tally.own_ahead += own
                if member.reconsider():
                    self.needs_seating = True

    def read(self, assignments: Sequence[Assignment], reading: Reading) -> None:
        progress, member_of = self.progress, self._by_arm.get
        silence_converts = bool(self.silence[0])
        for assignment in assignments:
            member, reported = member_of(assignment.arm), assignment.values[0]
            if member and member.open_arms:
                member.progress.resolved += 1
            if reported is not None or silence_converts:
                self._read_outcome(assignment, reading)
        counted = assignments
        if progress.voided:
            counted = [each for each in assignments if not self.is_void(each.position)]
        self.shares.resolved += len([each for each in counted if each.arm < 0]) - len(counted) / 2
        if assignments:
            progress.resolved += len(assignments)
            last = assignments[-1]
            progress.due_ms = 0 if self.is_void(last.position) else last.deadline_ms

    def _read_outcome(self, assignment: Assignment, reading: Reading) -> None:
        progress, own, reported = self.progress, assignment.arm > 0, assignment.values[0]
        void, waited = self.is_void(assignment.position), reported is not None
        progress.reported_ahead -= waited
        if waited and not void:
            progress.reported_by_arm[own] += 1
            progress.silence_reports += reported == self.silence[0]
        if reported != 0:
            self._conversions += not void
            self._read_conversion(assignment, void, reading)

    def _read_conversion(self, assignment: Assignment, void: bool, reading: Reading) -> None:
        own, waited = assignment.arm > 0, assignment.values[0] is not None
        for member in self._observers(assignment):
            tally = member.tally
            tally.conversions_ahead -= waited
            tally.own_ahead -= waited and own
            if not void:
                reading.decisions += member.take(own)
                if is_milestone(tally.observations):
                    reading.mark(member, tally.observations)
            if void or not waited:
                self.needs_seating |= member.reconsider()

    def _observers(self, assignment: Assignment) -> list[Member]:
        """The undecided members for whom this visitor's conversion is an observation."""
        if assignment.arm > 0:
            member = self._by_arm.get(assignment.arm)
            return [member] if member and member.open_arms else []
        position = assignment.position
        return [
            m
            for m in self.members.values()
            if bisect_right(m.tally.spells, position) & 1 and m.open_arms
        ]

    def account(self, counts: Counts, meter: Meter, decisions: Sequence[Decision]) -> None:
        meter.resolved_visitors += self.counted - self._metered
        meter.observations += self._conversions
        self._metered, self._conversions = self.counted, 0
        for decision in decisions:
            if decision.verdict is Verdict.REJECTED:
                taking = sum(member.is_taking for member in self.members.values())
                meter.count_rejection(decision.visitors - decision.resolved, max(taking, 1))
        if decisions and not any(member.open_arms for member in self.members.values()):
            counts.ended_split += self.split

    @property
    def split(self) -> Split:
        split = super().split
        split.shared_assigned, split.shared_resolved = self.shares.assigned, self.shares.resolved
        return split

    def share_shown(self, payload: str) -> float:
        taking = [member for member in self.members.values() if not member.is_resting]
        weights = [(m.contents[CANDIDATE_ARM], m.weight) for m in taking]
        weights.append((self.contents[CONTROL_ARM], 1))
        shown = sum(weight for content, weight in weights if content.payload == payload)
        return shown / sum(weight for _, weight in weights)

    def save(self) -> Progress:
        progress = self.progress
        progress.evidence = {"assigned": self.shares.assigned, "resolved": self.shares.resolved}
        progress.members = {number: member.pack() for number, member in self.members.items()}
        return progress

    def record(self) -> RunRecord:
        control_payload = self.contents[CONTROL_ARM].payload
        return RunRecord(self.number, self.window_ms, control_payload, definition=self.DEFINITION)
