"""What the engine keeps of a program, what it may read, and what it asks to have written."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, NamedTuple, Protocol

from allocator.engine.assignments import Assignment
from allocator.engine.clock import Clock
from allocator.engine.counts import Counts
from allocator.engine.decisions import Decision
from allocator.engine.meter import Meter
from allocator.engine.runs import Run
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.settings import Program


class Phase(StrEnum):
    ACTIVE = auto()
    PAUSED = auto()
    ARCHIVED = auto()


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

    def is_due(self, now_ms: int) -> bool:
        due_ms = self.due_ms
        return due_ms is not None and due_ms <= now_ms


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

    def arms_of(self, visitor: int) -> Collection[tuple[int, int]]:
        """The run and the arm of every assignment that the visitor has had."""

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
    policies: list[tuple[SolvedPolicy, bytes]] = field(default_factory=list)
    """New thresholds, each with its solution in the stored form."""
    added: list[Queued] = field(default_factory=list)
    """Candidates that a program's settings bring with them."""
    moved: dict[str, dict[str, str | int]] = field(default_factory=dict)
    """For each candidate whose standing has changed, the new values of its fields."""
    started: list[Run] = field(default_factory=list)
    ended: list[Run] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    checkpoints: list[Checkpoint] = field(default_factory=list)
