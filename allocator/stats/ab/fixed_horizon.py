"""The two-sided z-test and its sample size, as in Bondarenko, "Sequential A/B testing".

Its p-value holds for one look, at a size chosen in advance.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

from allocator.errors import InvalidInput
from allocator.stats.ab.looks import MIN_OBSERVATIONS, Look
from allocator.stats.checks import check_between, check_within

_NORMAL = NormalDist()
_MAX_VISITORS = 10**15


@dataclass(frozen=True)
class FixedHorizonDesign:
    visitors_per_arm: int
    alpha: float
    power: float | None = None


def design_fixed_horizon(
    baseline: float,
    lift: float,
    *,
    alpha: float = 0.05,
    power: float = 0.8,
    observation_sd: float | None = None,
    imbalance: float = 1.0,
) -> FixedHorizonDesign:
    """The size of the smaller arm, when the larger gets `imbalance` times as many visitors.

    Without `observation_sd` the outcomes are binary. The textbook size then takes both arms'
    variance from the baseline, so the design states the power that this size really has.
    """
    check_within("alpha", alpha, 1e-15, 0.5)
    check_between("power", power, alpha, 1)
    check_within("imbalance", imbalance, 1, 1e12)
    difference = lift * baseline
    if observation_sd is None:
        check_between("baseline", baseline, 0, 1)
        check_between("lift", lift, -1, 1 / baseline - 1)
        midway = baseline + difference / 2
        planned_sd, sd = (math.sqrt(rate * (1 - rate)) for rate in (baseline, midway))
    else:
        check_between("observation_sd", observation_sd, 0)
        planned_sd = sd = observation_sd
    check_between("the size of baseline x lift", abs(difference), 0)
    critical, arms = _critical_value(alpha), 1 + 1 / imbalance
    root = (critical + _NORMAL.inv_cdf(power)) * planned_sd / difference
    if not arms * root * root <= _MAX_VISITORS:
        raise InvalidInput(
            f"a lift of {lift:g} needs more than {_MAX_VISITORS:.0e} visitors; raise it",
            field="lift",
        )
    visitors = max(MIN_OBSERVATIONS, math.ceil(arms * root * root))
    reached = _NORMAL.cdf(abs(difference) / sd * math.sqrt(visitors / arms) - critical)
    return FixedHorizonDesign(visitors, alpha, reached)


def z_p_value(look: Look) -> float:
    difference, variance, _ = look
    return math.erfc(abs(difference) / math.sqrt(2 * variance))


def z_interval(look: Look, alpha: float) -> tuple[float, float]:
    check_between("alpha", alpha, 0, 1)
    difference, variance, _ = look
    width = _critical_value(alpha) * math.sqrt(variance)
    return difference - width, difference + width


def _critical_value(alpha: float) -> float:
    return -_NORMAL.inv_cdf(alpha / 2)
