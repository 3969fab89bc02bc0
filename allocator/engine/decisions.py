"""Entries of the decision log, and each one's meaning in a sentence."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum, auto

from allocator import units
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
        visitors = units.count(self.resolved, "visitor")
        if self.comparison:
            visitors = f"{units.count(self.resolved)} of the test's visitors"
        elif self.policy and self.policy.target.lift is not None:
            visitors += " (its control's included)"
        if self.cause is Cause.NEW_CONTROL:
            stopped = "Its confirmation started" if self.confirms_sequence else "Started"
            return f"{stopped} again against a new default, after {visitors} against the old one."
        if self.verdict is Verdict.WITHDRAWN:
            confirming = self.confirms_sequence and self.comparison
            stopped = "Confirmation stopped" if confirming else "Withdrawn"
            undecided = "" if self.confirms_sequence and not confirming else ", undecided"
            return f"{stopped} after {visitors}{undecided}."
        if self.proof:
            return _proven(self.cause, self.proof, visitors)
        if self.cause is Cause.OUTCLASSED and self.posterior:
            return (
                f"Retired after {visitors}: it is unlikely to be the best, with "
                f"{_lift(self.posterior)} over the first default."
            )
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
        posterior, target, show = self.posterior, self.policy.target, self.policy.show
        if None in (posterior.lift, posterior.lift_lower, posterior.lift_upper):
            ends = f"{show(posterior.lower)} to {show(posterior.upper)}"
            estimate = f"about {show(posterior.mean)} ({ends})"
        else:
            estimate = _lift(posterior)
        goal = target.phrase(self.policy.lower_is_better, show)
        goal = goal if target.lift is not None else f"being {goal}"
        chance = f"its chance of {goal} is {units.chance(posterior.probability)}"
        if self.verdict is Verdict.DISCOVERED:
            return f"{estimate}, and {chance}"
        if self.cause is Cause.HORIZON:
            return f"not worth more traffic, as it reached the horizon, and {chance}"
        return f"not worth more traffic, though {chance}"


def _lift(posterior: Posterior) -> str:
    ends = f"{units.lift(posterior.lift_lower)} to {units.lift(posterior.lift_upper)}"
    return f"a lift of about {units.lift(posterior.lift)} ({ends})"


def _proven(cause: Cause, proof: Proof, visitors: str) -> str:
    rival = repr(proof.rival_id) if proof.rival_id else "the first default"
    evidence = f"p-value {units.p_value(proof.p_value)}"
    if proof.lift is not None:
        evidence = f"{units.lift(proof.lift)} in the test, {evidence}"
    if cause is Cause.FADED:
        return f"Lost its place after {visitors}: the first default beat it ({evidence})."
    if cause is Cause.GUARDRAIL:
        opening = "Lost its place" if proof.changed_default else "Stopped"
        harm = f"it did worse than {rival} on the guardrail {proof.goal_id}"
        return f"{opening} after {visitors}: {harm} ({evidence})."
    if proof.changed_default:
        return f"Promoted after {visitors}: it beat {rival} ({evidence})."
    return f"Discovered after {visitors}: it beat {rival} ({evidence}), and needs approval."
