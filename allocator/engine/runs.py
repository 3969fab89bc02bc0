"""A run is an experiment in progress: one sequence of assignments, read in order as evidence.

An A/B program has one, and a search has one for each confirmation and each running candidate. Runs
that share a control are *members* of one host run, which holds the assignments of them all.
"""

from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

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
    members: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    """The members that have not ended, by number, each in its host's compact form."""


class Checkpoint(NamedTuple):
    """A run's evidence at one point on its way, for the dashboard's charts."""

    run: int
    resolved: int
    time_ms: int
    evidence: dict[str, Any]


@dataclass(slots=True)
class Reading:
    """What comes of reading some assignments as evidence."""

    time_ms: int
    checkpoints: list[Checkpoint]
    decisions: list[Decision] = field(default_factory=list)

    def mark(self, run: "Run", place: int) -> None:
        self.checkpoints.append(Checkpoint(run.number, place, self.time_ms, run.checkpoint()))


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


class NewDefault(NamedTuple):
    """A change of the default that a run's evidence has brought about."""

    payload: str
    promoted: tuple[str, int] | None = None
    """The candidate who is promoted, and its place in the stack of promotions."""
    demoted: Sequence[str] = ()


class Run:
    """It is not an `ABC`, whose slow `isinstance` would be paid for every run in every batch."""

    contents: Sequence[Content]
    """What each arm's visitors are shown."""
    silence: Sequence[float]
    """What silence counts as, for each goal."""
    weights: Sequence[float]
    open_arms: Sequence[int]
    """The arms that still take visitors: none, once the run has ended."""
    policies: Collection[SolvedPolicy] = ()
    """The thresholds that it uses, which a server keeps in memory while it runs."""
    members: Mapping[int, "Run"] = {}
    """The runs whose assignments it holds, and that have not ended, by their numbers."""
    takes_visitors_once: ClassVar[bool] = True
    """Whether a visitor whose arm has closed stays out of every experiment until the run ends."""
    keeps_visitors: ClassVar[bool] = True
    """Whether a visitor keeps an open arm for good, and not just until their window ends."""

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
        if not voided:
            return resolved
        return resolved - sum(min(stop, resolved) - min(start, resolved) for start, stop in voided)

    @abstractmethod
    def save(self) -> Progress:
        """The progress, with the statistics brought up to date."""

    @abstractmethod
    def record(self) -> RunRecord:
        """What must be stored when the run starts, for its kind to `restore` it."""

    def account(self, counts: Counts, meter: Meter, decisions: Sequence[Decision]) -> None:
        """Add to the program's measurements, after more evidence and the decisions from it."""

    def adopt(self, member: "Run") -> None:
        """Take a new member."""
        raise TypeError(f"a {type(self).__name__} has no members")

    def restore_members(self, factories: Mapping[int, "RunFactory"]) -> None:
        """Make again the members that its progress lists."""

    def release_ended(self) -> Sequence["Run"]:
        """Let go of the members that have ended, and return them."""
        return ()

    def release_defaults(self) -> Sequence[NewDefault]:
        """The changes of the default since the last call, in order."""
        return ()

    def close(self) -> None:
        """Take note that it will get no more visitors, as when the program is archived."""

    def origin_of(self, arm: int) -> tuple[int, int]:
        """The run whose `contents` say what this arm's visitors saw, and their place there."""
        return self.number, arm

    def content_of(self, arm: int) -> Content | None:
        """What the visitors of this arm are shown, or None if it has closed."""
        return self.contents[arm] if arm in self.open_arms else None

    @abstractmethod
    def read(self, assignments: Sequence[Assignment], reading: Reading) -> None:
        """Read the first unresolved assignments as evidence, unless the run ends on the way."""

    def withdraw(self, arm: int) -> Decision:
        """End one candidate's arm without a verdict on it."""
        raise TypeError(f"a {type(self).__name__} has no candidates of its own")

    def checkpoint(self) -> dict[str, Any]:
        """The evidence now, as a point on the dashboard's charts."""
        return {}

    def count_assigned(self, arm: int) -> None:
        self.progress.assigned += 1
        self.progress.assigned_by_arm[arm] += 1

    def count_arrival(self, assignment: Assignment, goal: int, previous: float | None) -> None:
        """Take note that an unresolved assignment's value for this goal has just changed."""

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
        voided = self.progress.voided
        return bool(voided) and any(start <= position < stop for start, stop in voided)

    def share_shown(self, payload: str) -> float:
        """The share of its new visitors who are shown this payload."""
        showing = (arm for arm in self.open_arms if self.contents[arm].payload == payload)
        return sum(self.weights[arm] for arm in showing) / sum(
            self.weights[arm] for arm in self.open_arms
        )

    @property
    def split(self) -> Split:
        each = self.progress
        return Split(each.assigned_by_arm, each.reported_by_arm, self.counted, each.silence_reports)

    @property
    def is_mismatched(self) -> bool:
        """Whether the arms' sizes contradict their weights, now or when a variant ended."""
        arms = self.open_arms[1:]
        return self.progress.mismatched or self.split.is_mismatched(self.weights, arms)


def is_milestone(count: int) -> bool:
    """Whether to keep a checkpoint. Sixteen each time the count doubles are enough for a chart."""
    return count % 8 == 0 and count % max(8, (1 << count.bit_length()) >> 5) == 0


RunFactory = Callable[[Progress | None], Run]
"""Makes a run from its progress, or afresh from None."""
