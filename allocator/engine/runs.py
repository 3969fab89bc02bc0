"""A run is an experiment in progress: one sequence of assignments, read in order as evidence.

A search has a run for each running candidate and for each confirmation. An A/B program has one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from allocator.engine.assignments import Assignment, Content
from allocator.engine.counts import Counts
from allocator.engine.decisions import Decision
from allocator.engine.meter import Meter
from allocator.engine.sample_ratio import Split
from allocator.engine.search.policy import SolvedPolicy


@dataclass(slots=True)
class Progress:
    """The part of a run that changes. The field names are a stored format."""

    assigned_by_arm: list[int]
    reported_by_arm: list[int]
    """Resolved visitors whose primary outcome came from a report, not from silence."""
    assigned: int = 0
    resolved: int = 0
    """Assignments before this position have been read as evidence."""
    reported_ahead: int = 0
    """Assignments from there on that have all their outcomes, and wait their turn."""
    due_ms: int = 0
    """The window of the first unresolved assignment ends no sooner than this."""
    silence_reports: int = 0
    """Reports of the silence value: the sign of routers that report on every visitor."""
    mismatched: bool = False
    """A variant was decided while the arms' sizes contradicted their weights."""
    block: list[int] = field(default_factory=list)
    """Arms yet to get a visitor in the current block, where visitors are assigned in blocks."""
    voided: list[tuple[int, int]] = field(default_factory=list)
    """The start and the stop of each range of positions that was left out of the evidence."""
    evidence: dict[str, Any] = field(default_factory=dict)
    """The statistics, as of the last `save`."""


class RunRecord(NamedTuple):
    """The part of a run that never changes, as it is stored."""

    number: int
    window_ms: int
    control_payload: str
    candidate_id: str | None = None
    payload: str | None = None
    policy_number: int | None = None
    """With the two before it: the run's one candidate, and the thresholds that judge it."""
    definition: Mapping[str, Any] | None = None
    """Otherwise, whatever its kind needs to make the run again, as JSON."""


class Run(ABC):
    contents: Sequence[Content]
    """What each arm's visitors are shown."""
    silence: Sequence[float]
    """What silence counts as, for each goal."""
    weights: Sequence[float]
    open_arms: Sequence[int]
    """The arms that still take visitors: none, once the run has ended."""
    policies: Collection[SolvedPolicy] = ()
    """The thresholds that it uses, which a server keeps in memory while it runs."""

    def __init__(self, number: int, window_ms: int, arms: int, progress: Progress | None) -> None:
        self.number = number
        self.window_ms = window_ms
        self.progress = progress or Progress([0] * arms, [0] * arms)

    @property
    def unresolved(self) -> int:
        return self.progress.assigned - self.progress.resolved

    @property
    def counted(self) -> int:
        """How many of its visitors have been read as evidence."""
        resolved, voided = self.progress.resolved, self.progress.voided
        return resolved - sum(min(stop, resolved) - min(start, resolved) for start, stop in voided)

    @abstractmethod
    def choose_arm(self, visitor: int) -> int: ...

    @abstractmethod
    def withdraw(self, arm: int) -> Decision: ...

    @abstractmethod
    def save(self) -> Progress:
        """The progress, with the statistics brought up to date."""

    @abstractmethod
    def checkpoint(self) -> dict[str, Any]:
        """The evidence now, as a point on the dashboard's charts."""

    @abstractmethod
    def record(self) -> RunRecord:
        """What must be stored when the run starts, for its kind to `restore` it."""

    def account(self, counts: Counts, meter: Meter, decisions: Sequence[Decision]) -> None:  # noqa: B027
        """Add to the program's measurements, after more evidence and the decisions from it."""

    def is_milestone(self, decisions: Sequence[Decision]) -> bool:
        """Whether to keep a checkpoint now, after an assignment that led to these decisions.

        Sixteen points each time the count doubles are enough to draw a run's path.
        """
        resolved = self.progress.resolved
        return resolved % max(8, (1 << resolved.bit_length()) >> 5) == 0

    @abstractmethod
    def _observe(self, arm: int, values: Sequence[float]) -> Sequence[Decision]: ...

    def enrol(self, visitor: int, now_ms: int) -> Assignment:
        progress = self.progress
        arm, deadline_ms = self.choose_arm(visitor), now_ms + self.window_ms
        position = progress.assigned
        if position == progress.resolved:
            progress.due_ms = deadline_ms
        progress.assigned = position + 1
        progress.assigned_by_arm[arm] += 1
        return Assignment(
            self.number, position, visitor, arm, deadline_ms, [None] * len(self.silence)
        )

    def count_report(self, assignment: Assignment) -> None:
        """Take note of an outcome just recorded for an unresolved assignment."""
        if None not in assignment.values:
            self.progress.reported_ahead += 1

    def void(self, stop: int) -> int:
        """Leave the unresolved visitors before this position out of the evidence, and count them.

        They are passed over in their turn, in every arm alike, whatever was reported of them.
        """
        progress = self.progress
        start = max(progress.resolved, progress.voided[-1][1] if progress.voided else 0)
        if start >= stop:
            return 0
        progress.voided.append((start, stop))
        progress.due_ms = 0
        return min(stop, progress.assigned) - start

    def is_void(self, position: int) -> bool:
        return any(start <= position < stop for start, stop in self.progress.voided)

    def share_shown(self, payload: str) -> float:
        """The share of its new visitors who are shown this payload."""
        showing = (arm for arm in self.open_arms if self.contents[arm].payload == payload)
        return sum(self.weights[arm] for arm in showing) / sum(
            self.weights[arm] for arm in self.open_arms
        )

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

    @property
    def split(self) -> Split:
        each = self.progress
        return Split(each.assigned_by_arm, each.reported_by_arm, self.counted, each.silence_reports)

    @property
    def is_mismatched(self) -> bool:
        """Whether the arms' sizes contradict their weights, now or when a variant ended."""
        arms = self.open_arms[1:]
        return self.progress.mismatched or self.split.is_mismatched(self.weights, arms)

    def _from_block(self, chance: float) -> int:
        """Deal one visitor to each open arm, in random order, and then start again."""
        block = [arm for arm in self.progress.block if arm in self.open_arms] or [*self.open_arms]
        self.progress.block = block
        return block.pop(int(chance * len(block)))


RunFactory = Callable[[Progress | None], Run]
"""Makes a run from its progress, or afresh from None."""
