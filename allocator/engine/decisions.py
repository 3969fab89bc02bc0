"""Entries of the decision log, and each one's meaning in a sentence."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum, auto

from allocator.engine.ab.results import Comparison
from allocator.engine.autopilot.results import Proof
from allocator.engine.causes import Cause as Cause
from allocator.engine.search.policy import PolicySummary, Posterior

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_time(time_ms: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=time_ms)


def to_ms(time: datetime) -> int:
    """The first whole millisecond at or after `time`."""
    return -((_EPOCH - time) // timedelta(milliseconds=1))


class Verdict(StrEnum):
    DISCOVERED = auto()
    REJECTED = auto()
    WITHDRAWN = auto()


@dataclass(slots=True)
class Decision:
    """A run fills in the evidence; the log adds the sequence and the time."""

    candidate_id: str
    verdict: Verdict
    cause: Cause
    run: int | None = None
    """None for a candidate withdrawn from the queue."""
    resolved: int = 0
    """How many of the run's assignments it rests on."""
    visitors: int = 0
    observations: int = 0
    total: float = 0.0
    squares: float = 0.0
    """The sum of the squared observations, from which a prior's noise is fitted."""
    posterior: Posterior | None = None
    threshold: float | None = None
    policy: PolicySummary | None = None
    comparison: Comparison | None = None
    proof: Proof | None = None
    confirms_sequence: int = 0
    sequence: int = 0
    time_ms: int = 0

    @property
    def decide_time(self) -> datetime:
        return to_time(self.time_ms)

    @property
    def summary(self) -> str:
        if self.run is None:
            return "Withdrawn from the queue before any visitor saw it."
        visitors = f"{self.resolved:,} visitor{'' if self.resolved == 1 else 's'}"
        if self.cause is Cause.NEW_CONTROL:
            stopped = "Its confirmation started" if self.confirms_sequence else "Started"
            return f"{stopped} again against a new default, after {visitors} against the old one."
        if self.verdict is Verdict.WITHDRAWN:
            stopped = "Confirmation stopped" if self.confirms_sequence else "Withdrawn"
            return f"{stopped} after {visitors}, undecided."
        found = self.verdict is Verdict.DISCOVERED
        if self.confirms_sequence:
            opening = "Confirmed" if found else "Not confirmed"
        else:
            opening = "Discovered" if found else "Rejected"
        return f"{opening} after {visitors}: {self._finding()}."

    def _finding(self) -> str:
        if not (self.posterior and self.policy):
            goal = f" on {self.comparison.goal_id}" if self.comparison else ""
            return {
                Cause.BETTER: f"it beat the control{goal}",
                Cause.WORSE: f"it did worse than the control{goal}",
                Cause.GUARDRAIL: f"it harmed the guardrail{goal}",
                Cause.INCONCLUSIVE: "the test ended without showing it better than the control",
            }[self.cause]
        posterior, target = self.posterior, self.policy.target
        lifts = (posterior.lift, posterior.lift_lower, posterior.lift_upper)
        if None in lifts:
            interval = f"{posterior.lower:.4g} to {posterior.upper:.4g}"
            estimate = f"about {posterior.mean:.4g} ({interval})"
        else:
            estimate = "a lift of about {:+.1%} ({:+.1%} to {:+.1%})".format(*lifts)
        goal = target.phrase(self.policy.lower_is_better)
        goal = goal if target.lift is not None else f"being {goal}"
        chance = f"a {posterior.probability:.1%} chance of {goal}"
        if self.verdict is Verdict.DISCOVERED:
            return f"{estimate}, with {chance}"
        if self.cause is Cause.HORIZON:
            return f"not worth more traffic, as it reached the horizon with {chance}"
        return f"not worth more traffic, though it still has {chance}"
