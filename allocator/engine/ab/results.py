"""What an A/B test reports. The types mirror `ab_test.proto`; None means "not enough data"."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from allocator.engine.ab.settings import Design, Goal
from allocator.engine.causes import Cause
from allocator.stats.ab.looks import Moments
from allocator.stats.ab.shrinking import LiftPrior, PastLift


@dataclass(frozen=True)
class GoalSummary:
    goal_id: str
    observations: int
    total: float
    mean: float | None
    sd: float | None = None
    cap: float | None = None
    floor: float | None = None
    share_cut: float | None = None


@dataclass(frozen=True)
class ArmResults:
    candidate_id: str
    goals: tuple[GoalSummary, ...]
    cause: Cause | None = None
    progress: float | None = None
    lead: int | None = None


@dataclass(frozen=True)
class Inference:
    """The part of a comparison that comes from a test rather than from the means."""

    p_value: float | None = None
    q_value: float | None = None
    interval: tuple[float, float] | None = None
    significant: bool = False
    lift_interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Comparison:
    """One variant against the control on one goal."""

    candidate_id: str
    goal_id: str
    observations: int
    mean: float | None
    control_observations: int
    control_mean: float | None
    difference: float | None
    lift: float | None
    p_value: float | None
    q_value: float | None
    difference_low: float | None
    difference_high: float | None
    significant: bool
    lift_low: float | None = None
    lift_high: float | None = None
    shrunk_lift: float | None = None
    lift_error: float | None = None
    """The standard error of the logarithm of 1 + `lift`."""
    variance_removed: float | None = None

    @classmethod
    def of(
        cls, candidate_id: str, goal_id: str, control: Moments, variant: Moments, test: Inference
    ) -> Self:
        mean, control_mean = mean_of(variant), mean_of(control)
        difference = lift = None
        if mean is not None and control_mean is not None:
            difference = mean - control_mean
            if control_mean and math.isfinite(difference / control_mean):
                lift = difference / abs(control_mean)
        low, high = test.interval or (None, None)
        return cls(
            candidate_id=candidate_id,
            goal_id=goal_id,
            observations=variant.count,
            mean=mean,
            control_observations=control.count,
            control_mean=control_mean,
            difference=difference,
            lift=lift,
            p_value=test.p_value,
            q_value=test.q_value,
            difference_low=low,
            difference_high=high,
            significant=test.significant,
        )

    def to_dict(self) -> dict[str, Any]:
        """Its fields, without the optional ones that are unset."""
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {each.name: value for each, value in values if value is not each.default}

    def as_past_lift(self, goal: Goal) -> PastLift | None:
        """Its lift as a prior takes it: the logarithm, positive if it is better, and its error."""
        if self.lift is None or self.lift <= -1 or not self.lift_error:
            return None
        return goal.sign * math.log1p(self.lift), self.lift_error

    def shrunk_by(self, prior: LiftPrior, goal: Goal) -> Self:
        """The same comparison with its shrunken lift. A stated `mixing_sd` overrules the prior."""
        if not (measured := self.as_past_lift(goal)):
            return self
        if goal.mixing_sd is None:
            return replace(self, shrunk_lift=math.expm1(goal.sign * prior.shrink(*measured)))
        # This gives back the variance of the difference, from which `lift_error` was made.
        variance = measured[1] ** 2 * (self.mean or 0) * (self.control_mean or 0)
        return replace(self, shrunk_lift=(self.lift or 0) / (1 + variance / goal.mixing_sd**2))


@dataclass(frozen=True)
class AbTestResults:
    arms: tuple[ArmResults, ...]
    comparisons: tuple[Comparison, ...]
    design: Design
    finished: bool


@dataclass(frozen=True)
class Conclusion:
    """A variant's end. `observations` and `total` are its own, on the comparison's goal."""

    arm: int
    cause: Cause
    comparison: Comparison
    observations: int
    total: float


def mean_of(moments: Moments) -> float | None:
    if not moments.count:
        return None
    # The total gives a rate without the rounding that a running mean gathers.
    return moments.total / moments.count if moments.squared_deviations else moments.mean
