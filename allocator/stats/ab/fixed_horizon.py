"""The two-sided z-test and its sample size, as in Bondarenko, "Sequential A/B testing".

Its p-value holds for one look, at a size chosen in advance.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

from allocator import units
from allocator.errors import InvalidInput
from allocator.stats.ab.looks import MIN_OBSERVATIONS, Look
from allocator.stats.checks import check_between, check_within

_NORMAL = NormalDist()
_MAX_VISITORS = 10**15


@dataclass(frozen=True)
class FixedHorizonDesign:
    """The size of a z-test's smaller arm, with its two-sided `alpha` and its `power`, if known.

    >>> design = design_fixed_horizon(baseline=0.1, lift=0.2)
    >>> design.visitors_per_arm, round(design.power, 2)
    (3532, 0.77)
    """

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
    """Choose the size of a two-sided z-test.

    Args:
        baseline: The control's rate or mean.
        lift: The relative change to detect, such as 0.1 for 10%.
        alpha: The chance of a significant result when the arms are equal.
        power: The chance of a significant result at that lift.
        observation_sd: The standard deviation of a numeric outcome. Leave it unset for 0 or 1.
        imbalance: How many times as many visitors the larger arm gets.

    Returns:
        The size of the smaller arm. For binary outcomes the textbook size takes both arms' variance
        from the baseline, so the design states the power that this size really has.

    >>> design_fixed_horizon(baseline=40, lift=0.05, observation_sd=20).visitors_per_arm
    1570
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
            f"a lift of {units.lift(lift, exact=True)} needs more than {_MAX_VISITORS:.0e} "
            "visitors; raise it",
            field="lift",
        )
    visitors = max(MIN_OBSERVATIONS, math.ceil(arms * root * root))
    reached = _NORMAL.cdf(abs(difference) / sd * math.sqrt(visitors / arms) - critical)
    return FixedHorizonDesign(visitors, alpha, reached)


def z_p_value(look: Look) -> float:
    """Return the two-sided p-value of a look's difference, against a true difference of zero.

    >>> round(z_p_value((1.96, 1.0, 1.0)), 3)
    0.05
    """
    difference, variance = look[:2]
    return math.erfc(abs(difference) / math.sqrt(2 * variance))


def z_interval(look: Look, alpha: float) -> tuple[float, float]:
    """Return bounds on a look's true difference that miss it with the chance `alpha`.

    >>> [round(end, 2) for end in z_interval((3.0, 1.0, 1.0), alpha=0.05)]
    [1.04, 4.96]
    """
    check_between("alpha", alpha, 0, 1)
    difference, variance = look[:2]
    width = _critical_value(alpha) * math.sqrt(variance)
    return difference - width, difference + width


def _critical_value(alpha: float) -> float:
    return -_NORMAL.inv_cdf(alpha / 2)
