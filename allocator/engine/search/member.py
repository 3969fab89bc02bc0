"""A candidate that shares its control, and rests while its early conversions would end it.

Its evidence is read like any other candidate's, from resolved outcomes in the order of assignment.
But a window's worth of visitors would join it after its fate was sealed. So the conversions that
have arrived are counted too, and while those would decide it, it takes no visitors. Whether a
visitor joins depends only on earlier visitors, so resting leaves its decision as likely as it was.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from allocator.engine.assignments import CANDIDATE_ARM, CONTROL_ARM
from allocator.engine.decisions import Decision
from allocator.engine.metrics.observer import Tally
from allocator.engine.runs import Progress, Run
from allocator.engine.search.run import Provisional, SearchRun


@dataclass(slots=True)
class SharedTally(Tally):
    """The field names are a stored format. Positions are in the host's order of assignment."""

    own_ahead: int = 0
    """Those of `conversions_ahead` that are the candidate's."""
    host: int = 0
    joined: int = 0
    """The position that was next when it started."""
    spells: list[int] = field(default_factory=list)
    """The positions at which it began to take visitors, and stopped, in turn."""
    control_visitors: int = 0
    """The control's visitors during its spells, less all before the open spell if there is one."""
    withdrawn_at: int | None = None
    """How many of the host's assignments had been resolved when it was withdrawn."""


class Member(SearchRun):
    """Its progress counts its own visitors, and its part of the control's."""

    tally: SharedTally
    host_progress: Progress | None = None
    arm = 0
    """The arm of its own visitors in the host."""
    weight = 1.0
    """Its weight in the draw of an arm, where the control's is 1."""
    is_taking = False

    def _restore(self, evidence: dict[str, Any]) -> Tally:
        return SharedTally(**evidence)

    def join(self, host: Run) -> None:
        """Become one of the host's members, as a new candidate or as one that is restored."""
        tally, self.host_progress = self.tally, host.progress
        if not tally.host:
            tally.host, tally.joined = host.number, host.progress.assigned
        self.arm = self.number - host.number + 1
        self.weight = 1 / self.policy.conditions.control_ratio
        self.is_taking = len(tally.spells) % 2 == 1
        self.reconsider()

    def reconsider(self) -> bool:
        """Decide whether it rests, after a change in its conversions, and say if that changed."""
        was_resting, self.is_resting = self.is_resting, self._thresholds.decide(*self.arrived) != 0
        return self.is_resting != was_resting

    @property
    def arrived(self) -> tuple[int, float]:
        tally = self.tally
        return tally.observations + tally.conversions_ahead, tally.total + tally.own_ahead

    @property
    def provisional(self) -> Provisional:
        (conversions, own), control_visitors = self.arrived, self.tally.control_visitors
        if self.is_taking and self.host_progress:
            control_visitors += self.host_progress.assigned_by_arm[CONTROL_ARM]
        visitors, control = self.progress.assigned_by_arm[CANDIDATE_ARM], conversions - int(own)
        posterior = self.policy.posterior(conversions, own)
        return Provisional(visitors, int(own), control_visitors, control, posterior, own, control)

    def was_taking(self, position: int) -> bool:
        """Whether the visitor at this position could have been given to it."""
        return bisect_right(self.tally.spells, position) % 2 == 1

    def switch(self) -> None:
        """Begin to take visitors, or stop."""
        host, tally = self.host_progress, self.tally
        assert host
        tally.control_visitors += host.assigned_by_arm[CONTROL_ARM] * (1 if self.is_taking else -1)
        if tally.spells and tally.spells[-1] == host.assigned:
            tally.spells.pop()
        else:
            tally.spells.append(host.assigned)
        self.is_taking = not self.is_taking

    def withdraw(self, arm: int = CANDIDATE_ARM) -> Decision:
        assert self.host_progress
        self.tally.withdrawn_at = self.host_progress.resolved
        return super().withdraw(arm)

    def save(self) -> Progress:
        self.progress.evidence = asdict(self.tally)
        return self.progress

    def pack(self) -> tuple[Any, ...]:
        """Its progress in few bytes, since every batch stores every member. A stored format."""
        tally, progress = self.tally, self.progress
        return (
            *progress.assigned_by_arm,
            progress.resolved,
            tally.observations,
            int(tally.total),
            tally.conversions_ahead,
            tally.own_ahead,
            tally.joined,
            tally.control_visitors,
            tally.spells,
        )

    @staticmethod
    def unpack(packed: Sequence[Any], host: int) -> Progress:
        control, own, resolved, observations, total, ahead, own_ahead, joined, met, spells = packed
        evidence = {
            "observations": observations,
            "total": float(total),
            "squares": float(total),
            "conversions_ahead": ahead,
            "own_ahead": own_ahead,
            "host": host,
            "joined": joined,
            "spells": spells,
            "control_visitors": met,
        }
        return Progress([control, own], [0, 0], control + own, resolved, evidence=evidence)
