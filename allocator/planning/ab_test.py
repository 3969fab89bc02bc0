"""How long an A/B test under the mSPRT should take to find a lift.

The test stops when the measured difference passes a boundary that narrows with the visitors. This
finds the size at which it lies beyond that boundary with a given chance. An earlier look may stop
the test too, so the true chance is a little higher.
"""

import math
from dataclasses import dataclass
from datetime import timedelta
from statistics import NormalDist

from allocator.engine.ab.settings import AbTest
from allocator.stats.ab.looks import MIN_OBSERVATIONS, Moments, two_sample_look
from allocator.stats.ab.msprt import half_width

POWER = 0.8

_LIFTS = (0.02, 0.05, 0.1, 0.2, 0.5)
_GROWTH = 1.02
_MOST_VISITORS = 1e13


@dataclass(frozen=True, slots=True)
class Length:
    """What it takes to find a variant of this true lift, with a chance of `POWER`."""

    lift: float
    visitors: float
    days: float


def forecast_lengths(
    test: AbTest, window: timedelta, visitors_per_week: float, mean: float, sd: float
) -> list[Length]:
    """For a range of lifts, under an even split. `mean` and `sd` are of one visitor's outcome."""
    lengths, arms = [], len(test.arm_ids)
    for size in _LIFTS:
        lift = -size if test.goals[0].lower_is_better else size
        if (per_arm := _visitors_per_arm(test, mean, sd, lift)) is not None:
            days = 7 * arms * per_arm / visitors_per_week + window / timedelta(days=1)
            lengths.append(Length(lift, arms * per_arm, days))
    return lengths


def _visitors_per_arm(test: AbTest, mean: float, sd: float, lift: float) -> int | None:
    """None if the metric cannot have such a lift."""
    goal, better = test.goals[0], mean * (1 + lift)
    if not better < goal.metric.mean_range[1]:
        return None
    # Benjamini and Yekutieli's level for the first discovery among all of the comparisons.
    comparisons = len(test.variants) * len(test.goals)
    alpha = test.alpha / comparisons / sum(1 / k for k in range(1, comparisons + 1))
    variance = better * (1 - better) if goal.metric.sd_follows_mean else sd**2 * (1 + lift)
    margin, count = NormalDist().inv_cdf(POWER), MIN_OBSERVATIONS
    while count < _MOST_VISITORS:
        arms = (
            Moments.from_summary(count, mean, sd**2),
            Moments.from_summary(count, better, variance),
        )
        look = two_sample_look(*arms, goal.mixing_sd)
        if look and abs(look[0]) >= half_width(look, alpha) + margin * math.sqrt(look[1]):
            return count
        count = math.ceil(count * _GROWTH)
    return None
