"""What an A/B test reports. The types mirror `ab_test.proto`; None means "not enough data"."""

import math
from dataclasses import dataclass
from typing import Self

from allocator.engine.ab.settings import Design
from allocator.engine.causes import Cause
from allocator.stats.ab.looks import Moments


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

    @classmethod
    def of(cls, goal_id: str, moments: Moments) -> Self:
        return cls(goal_id, moments.count, moments.total, _mean(moments))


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
        mean, control_mean = _mean(variant), _mean(control)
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


def _mean(moments: Moments) -> float | None:
    if not moments.count:
        return None
    # The total gives a rate without the rounding that a running mean gathers.
    return moments.total / moments.count if moments.squared_deviations else moments.mean
