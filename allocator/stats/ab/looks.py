"""What one look at the data shows: a difference in means, and the variance of that estimate."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from allocator import limits
from allocator.stats.checks import check_between, check_within

# With fewer outcomes in an arm, or fewer conversions or orders in all, the variance is too
# uncertain to plug in: one small first order would pin a narrow interval in the wrong place.
MIN_OBSERVATIONS = 20
MIN_NONZERO = 10

# Together these keep the ratio of a mixing variance to an estimate's variance finite.
MIXING_SD_RANGE = (1e-15, 1e15)
_MIN_VARIANCE = 1e-200

# The default mixing sd, in standard deviations of one outcome. It makes the mSPRT tightest near
# 6,000 visitors an arm, and wide before that, where the normal approximation is poorest.
DEFAULT_EFFECT_SIZE = 0.05

# The difference, its variance, and the mSPRT's mixing variance. A plain tuple, since one is made
# for every visitor. An `intervals.ScaledLook` starts with the same three.
Look = tuple[float, ...]


@dataclass(slots=True)
class Moments:
    """A running summary of one arm's outcomes on one goal.

    It is kept by Welford's method, so constant outcomes have exactly no spread.

    >>> moments = Moments.of([0, 2, 4])
    >>> moments.count, moments.mean, moments.squared_deviations, moments.nonzero
    (3, 2.0, 8.0, 2)
    """

    count: int = 0
    total: float = 0.0
    mean: float = 0.0
    squared_deviations: float = 0.0
    nonzero: int = 0

    @classmethod
    def of(cls, values: Iterable[float]) -> Self:
        """Summarise these outcomes. One that is not finite, or too large, raises `InvalidInput`."""
        moments = cls()
        for value in values:
            check_within("values", value, -limits.OUTCOME_MAGNITUDE, limits.OUTCOME_MAGNITUDE)
            moments.add(float(value))
        return moments

    @classmethod
    def from_summary(cls, count: int, mean: float, variance: float) -> Self:
        """Make the summary of `count` outcomes with this mean and variance.

        Those do not say how many outcomes were zero, so none is taken to be.
        """
        check_within("count", count, 0, 2**63)
        check_within("mean", mean, -limits.OUTCOME_MAGNITUDE, limits.OUTCOME_MAGNITUDE)
        check_within("variance", variance, 0, limits.OUTCOME_MAGNITUDE**2)
        return cls(count, count * mean, mean, count * variance, count)

    @classmethod
    def from_state(cls, state: Sequence[float]) -> Self:
        """Restore a summary from the numbers that `state` gave."""
        count, total, mean, squared_deviations, nonzero = state
        return cls(int(count), float(total), float(mean), float(squared_deviations), int(nonzero))

    def state(self) -> list[float]:
        """Return the summary as a list of numbers that can be stored as JSON."""
        return [self.count, self.total, self.mean, self.squared_deviations, self.nonzero]

    def add(self, value: float) -> None:
        """Count one more outcome."""
        self.count += 1
        self.total += value
        if value:
            self.nonzero += 1
        deviation = value - self.mean
        self.mean += deviation / self.count
        self.squared_deviations += deviation * (value - self.mean)


def two_sample_look(
    control: Moments, variant: Moments, mixing_sd: float | None = None
) -> Look | None:
    """Compare a variant's outcomes with its control's.

    The variance is the larger of two estimates. The papers' own, from each arm apart, collapses
    when a small arm has yet to see a rare conversion or a large order. The pooled one is too
    small when that arm has just seen one. For equal arms the two agree unless the means differ.

    Args:
        control: The control's outcomes so far.
        variant: The variant's outcomes so far.
        mixing_sd: The size of difference that the mSPRT expects, in the outcomes' units. By
            default it is 5% of one outcome's standard deviation.

    Returns:
        The variant's mean minus the control's, the variance of that estimate and the mixing
        variance. Without enough data, it returns None.

    >>> control, variant = Moments.from_summary(200, 40, 400), Moments.from_summary(200, 43, 400)
    >>> [round(each, 2) for each in two_sample_look(control, variant, mixing_sd=2)]
    [3, 4.02, 4]
    """
    n0, n1 = control.count, variant.count
    if n0 < MIN_OBSERVATIONS or n1 < MIN_OBSERVATIONS:
        return None
    if control.nonzero + variant.nonzero < MIN_NONZERO:
        return None
    difference = variant.mean - control.mean
    harmonic = n0 * n1 / (n0 + n1)
    within = control.squared_deviations + variant.squared_deviations
    spread = (within + harmonic * difference * difference) / (n0 + n1)
    pooled = spread / harmonic
    if pooled < _MIN_VARIANCE:
        return None
    apart = control.squared_deviations / (n0 * n0) + variant.squared_deviations / (n1 * n1)
    mixing = DEFAULT_EFFECT_SIZE**2 * spread if mixing_sd is None else mixing_sd * mixing_sd
    return difference, apart if apart > pooled else pooled, mixing


def one_sample_look(
    sample: Moments,
    baseline: float,
    *,
    binary: bool = False,
    observation_sd: float | None = None,
    mixing_sd: float | None = None,
) -> Look | None:
    """Compare one arm's outcomes with a known baseline.

    Args:
        sample: The arm's outcomes so far.
        baseline: The rate or mean to compare them with.
        binary: Whether the outcomes are 0 or 1.
        observation_sd: One outcome's standard deviation, if it is known. The look is then exact for
            normal outcomes from the first one. Otherwise the variance is estimated, and taken to be
            no less than it would be at the baseline.
        mixing_sd: The size of difference that the mSPRT expects, as for `two_sample_look`.

    Returns:
        The arm's mean minus the baseline, the variance of that estimate and the mixing variance.
        Without enough data, it returns None.

    >>> one_sample_look(Moments.of([41, 45]), baseline=40, observation_sd=4, mixing_sd=2)
    (3.0, 8.0, 4)
    """
    if binary:
        check_between("baseline", baseline, 0, 1)
    else:
        check_within("baseline", baseline, -limits.OUTCOME_MAGNITUDE, limits.OUTCOME_MAGNITUDE)
    if sample.count < (MIN_OBSERVATIONS if observation_sd is None else 1):
        return None
    difference = sample.mean - baseline
    spread = sample.squared_deviations / sample.count
    if observation_sd is not None:
        check_within("observation_sd", observation_sd, *MIXING_SD_RANGE)
        spread = observation_sd**2
    elif binary:
        spread = max(spread, baseline * (1 - baseline))
    elif spread > 0 and sample.nonzero >= MIN_NONZERO:
        spread += difference**2
    else:
        return None
    if spread / sample.count < _MIN_VARIANCE:
        return None
    if mixing_sd is None:
        mixing_sd = DEFAULT_EFFECT_SIZE * math.sqrt(spread)
    return difference, spread / sample.count, mixing_sd**2
