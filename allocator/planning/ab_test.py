"""How long an A/B test under the mSPRT should take to find a lift.

The live test's own monitor is shown an unlucky variant: one whose measured lift, at every size, is
where only one test in five falls below it. The size at which the monitor stops that variant is the
answer. A real test has further chances to stop early, so more than four in five end by then.
"""

import math
from dataclasses import dataclass
from datetime import timedelta
from statistics import NormalDist

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, Goal, design_test
from allocator.stats.ab.looks import MIN_OBSERVATIONS, Moments

_LIFTS = (0.02, 0.05, 0.1, 0.2, 0.5)
_BAD_LUCK = NormalDist().inv_cdf(0.8)
_GROWTH = 1.02
_MOST_VISITORS = 1e13


@dataclass(frozen=True, slots=True)
class Length:
    """What it takes to find a variant of this true lift, at least four times in five."""

    lift: float
    visitors: float
    days: float


def forecast_lengths(
    test: AbTest, window: timedelta, visitors_per_week: float, mean: float, sd: float
) -> list[Length]:
    """For a range of lifts, under an even split. `mean` and `sd` are of one visitor's outcome."""
    primary = test.goals[0]
    goal = Goal(goal_id="goal", numeric=not primary.is_rate, mixing_sd=primary.mixing_sd)
    plain, lengths = test.model_copy(update={"goals": (goal,)}), []
    for size in _LIFTS:
        lift = primary.sign * size
        if per_arm := _visitors_per_arm(plain, mean, sd, lift):
            visitors = len(test.arm_ids) * per_arm
            days = 7 * visitors / visitors_per_week + window / timedelta(days=1)
            lengths.append(Length(lift, visitors, days))
    return lengths


def _visitors_per_arm(test: AbTest, mean: float, sd: float, lift: float) -> int | None:
    """None if the metric cannot have such a lift."""
    is_rate, true = test.goals[0].is_rate, mean * (1 + lift)
    if is_rate and true >= 1:
        return None
    variance = true * (1 - true) if is_rate else sd**2 * (1 + lift)
    monitor, count = Monitor(test, design_test(test)), MIN_OBSERVATIONS
    while count < _MOST_VISITORS:
        shortfall = min(_BAD_LUCK * math.sqrt((sd**2 + variance) / count), abs(true - mean))
        control = Moments.from_summary(count, mean, sd**2)
        variant = Moments.from_summary(count, true - math.copysign(shortfall, lift), variance)
        if monitor.observe_summaries({(1, 0): (control, variant)}):
            return count
        count = math.ceil(count * _GROWTH)
    return None
