"""What an autopilot holds: its arms, its periods, its proofs and its line of champions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter

from allocator.engine.assignments import CANDIDATE_ARM, CONTROL_ARM, Content, Reason
from allocator.engine.autopilot.line import Line
from allocator.engine.autopilot.member import CONTROL_ID, HOLDOUT_ID, Member, Tally, pack
from allocator.engine.autopilot.periods import FIRST_DEFAULT_ARM, Period
from allocator.engine.autopilot.proofs import Proofs
from allocator.engine.autopilot.results import ReignCause
from allocator.engine.autopilot.settings import Autopilot
from allocator.engine.counts import Counts
from allocator.engine.runs import (
    Checkpoint,
    NewDefault,
    Progress,
    Run,
    RunFactory,
    RunRecord,
)

CHRONICLE = 0
"""The run number of the checkpoints that trace the gain and the champions. No run has it."""
MOST_TRIED = 32_000
"""An arm is stored in 15 bits. The rest are kept for candidates that an admin brings back."""

PROOFS = TypeAdapter(Proofs)


@dataclass(slots=True)
class Memory:
    """What an autopilot keeps beside its members. The field names are a stored format."""

    settings: str
    """The settings that it follows, as JSON."""
    window_ms: int
    first_default: tuple[Any, ...] = ()
    line: Line = field(default_factory=Line)
    proofs: Proofs = field(default_factory=Proofs)
    periods: list[Period] = field(default_factory=list)
    """Those whose visitors are not all resolved, and the latest."""
    changed: bool = True
    """Whether the latest period's shares may no longer be used."""
    submitted: int = 0
    """The program's count of candidates when the latest period began."""
    conversions: float = 0.0
    prior: tuple[float, float] = (1.0, 1.0)
    retired: str = ""
    """What the candidates that are no longer held say of the prior. See `replanning.py`."""
    wants_more: bool = False
    archived: bool = False
    entries: int = 0
    """The chronicle's length."""
    next_entry: int = 0


_MEMORY = TypeAdapter(Memory)


class Host(Run):
    """Its candidates are members, and each one's arm is its number's distance from here, plus 1."""

    takes_visitors_once = False
    keeps_visitors = False
    weights = (1.0, 1.0)
    members: dict[int, Member]

    def __init__(self, record: RunRecord, progress: Progress | None = None) -> None:
        super().__init__(record.number, record.window_ms, 2, progress)
        assert record.definition
        self._record = record
        fresh = {"settings": record.definition["autopilot"], "window_ms": record.window_ms}
        self.memory = _MEMORY.validate_python(self.progress.evidence or fresh, extra="forbid")
        self.settings = Autopilot.from_text(self.memory.settings)
        self.window_ms = self.memory.window_ms
        self.contents = tuple(
            Content(name, True, record.control_payload, Reason.CONTROL)
            for name in (HOLDOUT_ID, CONTROL_ID)
        )
        self.silence = [0.0] * len(self.settings.metrics)
        self.open_arms, self.members = (CONTROL_ARM,), {}
        self.tallies = {FIRST_DEFAULT_ARM: Tally(*self.memory.first_default)}
        """By arm, for the first default and every member."""
        self.new_defaults: list[NewDefault] = []
        self._contents = dict(enumerate(self.contents))

    def follow(self, settings: Autopilot, window_ms: int) -> None:
        """Use these settings for later visitors."""
        memory = self.memory
        self.settings, memory.settings, memory.changed = settings, settings.text, True
        self.window_ms = memory.window_ms = window_ms

    @property
    def rate(self) -> float:
        """The conversions for each visitor, which are taken to be 4% before there are any."""
        return (max(self.memory.conversions, 0) + 4) / (self.progress.assigned + 100)

    def tried(self, counts: Counts) -> int:
        """How many candidates it has ever taken. Every later run of the program is one."""
        return counts.runs - self.number

    def arm_of(self, member: Run) -> int:
        return member.number - self.number + 1

    def member_at(self, arm: int) -> Member | None:
        return self.members.get(self.number + arm - 1)

    def id_at(self, arm: int) -> str:
        """The candidate in this arm, or an empty string for the first default."""
        member = self.member_at(arm)
        return member.candidate_id if member else ""

    def shown_at(self, arm: int) -> Member | None:
        """The member in this arm, if it has been neither retired nor stopped."""
        member = self.member_at(arm)
        return member if member and member.open_arms and member.tally.held else None

    def arms_in_line(self) -> list[int]:
        """The first default, the former champions that are held, and the champion, in order."""
        arms = {self.id_at(arm): arm for arm in self.tallies if self.shown_at(arm)}
        return [FIRST_DEFAULT_ARM, *(arms[i] for i in self.memory.line.promoted if i in arms)]

    def awaiting(self) -> list[int]:
        """The arms that have beaten the champion, and wait for an admin."""
        champion = self.memory.line.champion
        beaten = (arm for arm, each in self.tallies.items() if each.held and each.beat == champion)
        return list(beaten) if self.settings.require_approval else []

    def held(self) -> list[int]:
        """The arms that have not been retired, the first default first."""
        return [arm for arm, tally in self.tallies.items() if tally.held]

    def adopt(self, member: Run) -> None:
        assert isinstance(member, Member)
        arm = self.arm_of(member)
        self.members[member.number], self.tallies[arm] = member, member.tally
        self._contents[arm] = member.contents[CANDIDATE_ARM]
        member.shield(arm == self.memory.line.champion or not member.tally.held)

    def restore_members(self, factories: Mapping[int, RunFactory]) -> None:
        for number, packed in self.progress.members.items():
            self.adopt(factories[number](Progress([0, 0], [0, 0], evidence={"tally": packed})))

    def release_ended(self) -> Sequence[Run]:
        ended = [member for member in self.members.values() if not member.open_arms]
        for member in ended:
            arm = self.arm_of(member)
            del self.members[member.number], self.tallies[arm], self._contents[arm]
            if member.tally.held:
                self.memory.changed = True
        return ended

    def release_defaults(self) -> Sequence[NewDefault]:
        released, self.new_defaults = self.new_defaults, []
        return released

    def close(self) -> None:
        self.memory.archived = True

    def content_of(self, arm: int) -> Content | None:
        return self._contents.get(arm)

    def origin_of(self, arm: int) -> tuple[int, int]:
        return (self.number + arm - 1, CANDIDATE_ARM) if arm > 1 else (self.number, arm)

    def chronicle(self, time_ms: int, cause: ReignCause | None = None) -> Checkpoint:
        """The next entry: a new champion, or else the proofs, from which `verify` can start."""
        memory = self.memory
        memory.entries += 1
        entry: dict[str, Any] = {"champion": self.id_at(memory.line.champion), "cause": cause}
        if cause is None:
            proofs = PROOFS.dump_python(memory.proofs, mode="json")
            entry = {"resolved": self.progress.resolved, "proofs": proofs}
        return Checkpoint(CHRONICLE, memory.entries, time_ms, entry)

    def save(self) -> Progress:
        self.memory.first_default = pack(self.tallies[FIRST_DEFAULT_ARM])
        self.progress.evidence = _MEMORY.dump_python(self.memory)
        self.progress.members = {
            number: pack(member.tally) if member.tally.held else (member.tally.deadline_ms, False)
            for number, member in self.members.items()
        }
        return self.progress

    def record(self) -> RunRecord:
        return self._record
