"""What the engine keeps of a program, what it may read, and what it asks to have written."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, NamedTuple, Protocol

from allocator.engine.assignments import Assignment
from allocator.engine.decisions import Decision
from allocator.engine.runs import Run
from allocator.engine.sample_ratio import Split
from allocator.engine.search.pacing import Meter
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.settings import Program


class Phase(StrEnum):
    ACTIVE = auto()
    PAUSED = auto()
    ARCHIVED = auto()


@dataclass(slots=True)
class Counts:
    """The field names are a stored format."""

    visitors: int = 0
    outcomes: int = 0
    visitors_since_outcome: int = 0
    submitted: int = 0
    queued: int = 0
    runs: int = 0
    decisions: int = 0
    discovered: int = 0
    rejected: int = 0
    withdrawn: int = 0
    ended_split: Split = field(default_factory=Split)
    """Of a lift search's ended runs together: most are too short to show a mismatch alone."""


@dataclass(slots=True)
class Clock:
    """A program's time, which never steps back, and the grace after an outage.

    Routers could not report while no server was up. So windows that ended during an outage, or
    just after it, stay open until `grace_end_ms`. The field names are a stored format.
    """

    now_ms: int
    graced_after_ms: int = 0
    graced_before_ms: int = 0
    grace_end_ms: int = 0

    def window_end_ms(self, deadline_ms: int) -> int:
        if self.graced_after_ms < deadline_ms < self.graced_before_ms:
            return self.grace_end_ms
        return deadline_ms

    def allow_for_outage(self, recovered_ms: int, grace_ms: int, window_ms: int) -> None:
        """Grant grace, unless some server has served this program since `recovered_ms`."""
        if self.now_ms >= recovered_ms:
            return
        # An earlier grace carries over only while no later window has closed: to reopen one
        # would let a report contradict the silence that was counted.
        if self.now_ms >= self.graced_before_ms:
            self.graced_after_ms = self.now_ms
        # Visitors assigned after the recovery have their whole window, and need no grace.
        self.graced_before_ms = recovered_ms + min(grace_ms, window_ms)
        self.grace_end_ms = recovered_ms + grace_ms


@dataclass(slots=True)
class State:
    """A program in memory. Its size depends on what is running, never on the visitors seen."""

    settings: Program
    salt: bytes
    clock: Clock
    meter: Meter
    phase: Phase = Phase.ACTIVE
    counts: Counts = field(default_factory=Counts)
    policy: SolvedPolicy | None = None
    """What a search's next candidate starts with."""
    runs: dict[int, Run] = field(default_factory=dict)
    """Those that have not ended, by number."""

    @classmethod
    def new(cls, settings: Program, salt: bytes, now_ms: int) -> "State":
        return cls(settings, salt, Clock(now_ms), Meter(now_ms, now_ms))

    @property
    def due_ms(self) -> int | None:
        """The earliest time at which silence may have to be counted."""
        deadlines = [run.progress.due_ms for run in self.runs.values() if run.unresolved]
        return min(map(self.clock.window_end_ms, deadlines), default=None)


class Queued(NamedTuple):
    candidate_id: str
    payload: str


class Ledger(Protocol):
    """A program's per-visitor records and its queue, as they stood before this batch."""

    def latest(self, visitors: Collection[int]) -> list[Assignment]:
        """The latest assignment of each of these visitors who has one."""

    def at(self, places: Collection[tuple[int, int]]) -> list[Assignment]:
        """The assignments that exist at these (run, position) pairs."""

    def following(self, run: int, position: int, limit: int) -> Sequence[Assignment]:
        """A run's assignments from this position on, in order."""

    def was_in(self, visitor: int, run: int) -> bool:
        """Whether the visitor has ever been assigned to the run."""

    def queue(self) -> Iterator[Queued]:
        """The queued candidates, next first."""


class Checkpoint(NamedTuple):
    run: int
    resolved: int
    time_ms: int
    evidence: dict[str, Any]


@dataclass(slots=True)
class Changes:
    """What must be stored, with the state, before any reply of the batch is sent."""

    replaced: list[Assignment] = field(default_factory=list)
    """No longer their visitor's latest."""
    assigned: list[Assignment] = field(default_factory=list)
    reported: list[Assignment] = field(default_factory=list)
    started: list[Run] = field(default_factory=list)
    ended: list[Run] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    checkpoints: list[Checkpoint] = field(default_factory=list)
