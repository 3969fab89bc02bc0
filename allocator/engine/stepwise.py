"""The common type of run: it has a few arms of its own, and reads one visitor at a time."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from allocator.engine.assignments import Assignment
from allocator.engine.decisions import Decision
from allocator.engine.runs import Reading, Run, is_milestone


class StepwiseRun(Run):
    _marks_decisions: ClassVar[bool] = False
    """Whether each decision gets a checkpoint of its own."""

    @abstractmethod
    def choose_arm(self, visitor: int) -> int: ...

    @abstractmethod
    def _observe(self, arm: int, values: Sequence[float]) -> Sequence[Decision]:
        """Take one visitor's outcome on each goal, and give the decisions that follow."""

    def enrol(self, visitor: int, now_ms: int) -> Assignment:
        progress = self.progress
        arm, deadline_ms = self.choose_arm(visitor), now_ms + self.window_ms
        position = progress.assigned
        if position == progress.resolved:
            progress.due_ms = deadline_ms
        self.count_assigned(arm)
        return Assignment(
            self.number, position, visitor, arm, deadline_ms, [None] * len(self.silence)
        )

    def read(self, assignments: Sequence[Assignment], reading: Reading) -> None:
        progress = self.progress
        for assignment in assignments:
            decisions = self.resolve(assignment)
            if is_milestone(progress.resolved) or (decisions and self._marks_decisions):
                reading.mark(self, progress.resolved)
            if decisions:
                reading.decisions += decisions
                if not self.open_arms:
                    return

    def resolve(self, assignment: Assignment) -> Sequence[Decision]:
        """Read the first unresolved assignment as evidence; unreported goals count as silence."""
        progress, reported = self.progress, assignment.values
        progress.resolved += 1
        if progress.voided and self.is_void(assignment.position):
            progress.reported_ahead -= None not in reported
            progress.due_ms = 0
            return ()
        progress.due_ms = assignment.deadline_ms
        if reported[0] is not None:
            progress.reported_by_arm[assignment.arm] += 1
            progress.silence_reports += reported[0] == self.silence[0]
        if None not in reported:
            progress.reported_ahead -= 1
            return self._observe(assignment.arm, reported)  # type: ignore[arg-type]
        pairs = zip(reported, self.silence, strict=True)
        values = [silence if value is None else value for value, silence in pairs]
        return self._observe(assignment.arm, values)

    def _from_block(self, chance: float) -> int:
        """Deal one visitor to each open arm, in random order, and then start again."""
        block = [arm for arm in self.progress.block if arm in self.open_arms] or [*self.open_arms]
        self.progress.block = block
        return block.pop(int(chance * len(block)))
