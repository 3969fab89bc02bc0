"""What the engine keeps of a program, what it may read, and what it asks to have written."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple, Protocol

from allocator.engine.assignments import Assignment, Content, Reason
from allocator.engine.clock import NEVER_MS, Clock
from allocator.engine.counts import Counts
from allocator.engine.decisions import Decision
from allocator.engine.meter import Meter
from allocator.engine.runs import Checkpoint, Run
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.settings import Program
from allocator.engine.tracking import Tracking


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
    """Those that have not ended, by number. Members are reached through their hosts."""
    tracking: Tracking = field(default_factory=Tracking)

    @classmethod
    def new(cls, settings: Program, salt: bytes, now_ms: int) -> "State":
        return cls(settings, salt, Clock(now_ms), Meter(now_ms, now_ms))

    def every_run(self) -> list[Run]:
        """The runs that have not ended, with their members."""
        return [each for run in self.runs.values() for each in (run, *run.members.values())]

    def find_run(self, number: int) -> Run | None:
        """The run or the member with this number, if it has not ended."""
        hosts = (run for run in self.runs.values() if number in run.members)
        return self.runs.get(number) or next((run.members[number] for run in hosts), None)

    @property
    def due_ms(self) -> int | None:
        """The earliest time at which silence may have to be counted."""
        deadlines = [run.progress.due_ms for run in self.runs.values() if run.unresolved]
        times = [*map(self.clock.window_end_ms, deadlines), self.spell_due_ms or NEVER_MS]
        return None if min(times) == NEVER_MS else min(times)

    @property
    def spell_due_ms(self) -> int | None:
        """When a quiet spell is to be judged, once outcomes have come again.

        Routers get a grace to send what they kept. If too little comes, it may be that outcomes
        are merely slow, so the spell's last visitors get the rest of their window.
        """
        spell = self.tracking.spell
        if spell is None or spell.end_ms is None:
            return None
        wait_ms = self.settings.window_ms if spell.lost_outcomes else 0
        return spell.end_ms + max(wait_ms, self.clock.grace_ms)

    def advance(self, now_ms: int) -> None:
        """Move the clock on, but first hold the windows if their silence would mean nothing."""
        now_ms, tracking = max(now_ms, self.clock.now_ms), self.tracking
        if tracking.spell is None and self.counts.visitors_since_outcome and self.runs:
            window_ms = min(run.window_ms for run in self.runs.values())
            rate = self.settings.kind.expected_rate
            # Under a shared control only conversions are observed, so silence ends no candidate.
            exposed = not all(run.members for run in self.runs.values())
            tracking.spell = tracking.new_spell(
                self.counts, rate, window_ms, now_ms, uses_up_candidates=exposed
            )
        if tracking.spell or self.phase is Phase.PAUSED:
            self.clock.hold()
        self.clock.now_ms = now_ms
        self.meter.fade(now_ms)

    def has_ended(self, deadline_ms: int, now_ms: int) -> bool:
        """Whether the window with this deadline is over."""
        return deadline_ms <= now_ms and self.clock.window_end_ms(deadline_ms) <= now_ms

    def default(self, reason: Reason) -> Content:
        """What a visitor in no experiment is shown."""
        return Content("", False, self.settings.default_payload_text, reason)

    def is_due(self, now_ms: int) -> bool:
        due_ms = self.due_ms
        return due_ms is not None and due_ms <= now_ms


class Queued(NamedTuple):
    candidate_id: str
    payload: str


class Delivery(NamedTuple):
    """The record that an event with an id has been counted."""

    deadline_ms: int
    """That of the assignment that it counted for."""
    visitor: int
    digest: int
    """A hash of its name and its id."""
    value: float


class Neighbour(NamedTuple):
    """Another program of an exclusion group."""

    salt: bytes
    latest: Callable[[Collection[int]], list[Assignment]]
    """That of its ledger."""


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

    def replaced_since(self, visitors: Collection[int], time_ms: int) -> list[Assignment]:
        """These visitors' assignments that a later one has replaced since this time."""

    def deliveries(self, keys: Collection[tuple[int, int, int]]) -> list[Delivery]:
        """Those that exist with these deadlines, visitors and digests."""

    def neighbours(self, group: str) -> Sequence[Neighbour]:
        """The group's other programs. None can join it until this batch has been committed."""

    def queue(self) -> Iterator[Queued]:
        """The queued candidates, next first."""


@dataclass(slots=True)
class Changes:
    """What must be stored, with the state, before any reply of the batch is sent."""

    replaced: list[Assignment] = field(default_factory=list)
    """No longer their visitor's latest."""
    assigned: list[Assignment] = field(default_factory=list)
    reported: list[Assignment] = field(default_factory=list)
    delivered: list[Delivery] = field(default_factory=list)
    policies: list[tuple[SolvedPolicy, bytes]] = field(default_factory=list)
    """New thresholds, each with its solution in the stored form."""
    added: list[Queued] = field(default_factory=list)
    """Candidates that a program's settings bring with them."""
    moved: dict[str, dict[str, str | int | None]] = field(default_factory=dict)
    """For each candidate whose standing has changed, the new values of its fields."""
    new_default: bool = False
    """Whether the engine has changed the default payload in the state's settings."""
    started: list[Run] = field(default_factory=list)
    ended: list[Run] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    checkpoints: list[Checkpoint] = field(default_factory=list)
    audited: list[tuple[str, str]] = field(default_factory=list)
    """What the engine did unasked, for the audit trail: each an action and its detail."""
