"""Two-sided tests for data that are looked at once, when the test has ended.

They have more power than the mSPRT, which pays for being valid at every look.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy import special

from allocator.stats.ab.looks import MIN_NONZERO, Moments

# With fewer expected in any cell of the two-by-two table, the normal approximation is rough.
_EXACT_BELOW = 20
_FEWEST_NUMBERS = 5
_NORMAL = NormalDist()


class OneLook(NamedTuple):
    p_value: float
    interval: Callable[[float], tuple[float, float]]
    """Bounds on the difference that miss it with this chance."""


def compare_rates(control: Moments, variant: Moments) -> OneLook | None:
    """Fisher's exact test for small counts, and else the pooled z-test; None if nothing varies.

    The interval is method 10 of Newcombe, "Interval estimation for the difference between
    independent proportions".
    """
    n0, n1, k0, k1 = control.count, variant.count, round(control.total), round(variant.total)
    if not (n0 and n1 and 0 < k0 + k1 < n0 + n1):
        return None
    rate0, rate1, pooled = k0 / n0, k1 / n1, (k0 + k1) / (n0 + n1)
    if min(n0, n1) * min(pooled, 1 - pooled) < _EXACT_BELOW:
        p_value = _fisher(n0, n1, k0, k1)
    else:
        sd = math.sqrt(pooled * (1 - pooled) * (1 / n0 + 1 / n1))
        p_value = math.erfc(abs(rate1 - rate0) / sd / math.sqrt(2))

    def interval(alpha: float) -> tuple[float, float]:
        (low0, high0), (low1, high1) = _wilson(k0, n0, alpha), _wilson(k1, n1, alpha)
        below, above = (
            math.hypot(rate1 - low1, high0 - rate0),
            math.hypot(high1 - rate1, rate0 - low0),
        )
        return rate1 - rate0 - below, rate1 - rate0 + above

    return OneLook(p_value, interval)


def compare_means(control: Moments, variant: Moments) -> OneLook | None:
    """Welch's t-test, or None without enough data.

    The variance is no less than the pooled one, because Welch's own collapses when a small arm
    has yet to see a large order. For equal arms the two are the same.
    """
    n0, n1 = control.count, variant.count
    within = control.squared_deviations + variant.squared_deviations
    if min(n0, n1) < _FEWEST_NUMBERS or control.nonzero + variant.nonzero < MIN_NONZERO:
        return None
    part0, part1 = (
        arm.squared_deviations / (arm.count - 1) / arm.count for arm in (control, variant)
    )
    if not part0 + part1 > 0:
        return None
    share = part0 / (part0 + part1)
    freedom = 1 / (share**2 / (n0 - 1) + (1 - share) ** 2 / (n1 - 1))
    pooled = within / (n0 + n1 - 2) * (1 / n0 + 1 / n1)
    return _student(variant.mean - control.mean, max(part0 + part1, pooled), freedom)


def compare_rate_with(baseline: float, sample: Moments) -> OneLook | None:
    """The exact binomial test against a known rate, by twice its smaller tail."""
    n, k = sample.count, round(sample.total)
    if not n:
        return None
    at_least = float(special.betainc(k, n - k + 1, baseline)) if k else 1.0
    at_most = float(special.betainc(n - k, k + 1, 1 - baseline)) if k < n else 1.0

    def interval(alpha: float) -> tuple[float, float]:
        low = float(special.betaincinv(k, n - k + 1, alpha / 2)) if k else 0.0
        high = float(special.betaincinv(k + 1, n - k, 1 - alpha / 2)) if k < n else 1.0
        return low - baseline, high - baseline

    return OneLook(min(1.0, 2 * at_least, 2 * at_most), interval)


def compare_mean_with(baseline: float, sample: Moments) -> OneLook | None:
    """Student's t-test against a known mean, or None without enough data."""
    if sample.nonzero < MIN_NONZERO or not sample.squared_deviations > 0:
        return None
    variance = sample.squared_deviations / (sample.count - 1) / sample.count
    return _student(sample.mean - baseline, variance, sample.count - 1)


def _student(difference: float, variance: float, freedom: float) -> OneLook:
    sd = math.sqrt(variance)

    def interval(alpha: float) -> tuple[float, float]:
        width = -float(special.stdtrit(freedom, alpha / 2)) * sd
        return difference - width, difference + width

    return OneLook(2 * float(special.stdtr(freedom, -abs(difference) / sd)), interval)


def _wilson(k: int, n: int, alpha: float) -> tuple[float, float]:
    z = -_NORMAL.inv_cdf(alpha / 2)
    centre, width = k + z * z / 2, z * math.sqrt(k * (n - k) / n + z * z / 4)
    return (centre - width) / (n + z * z), (centre + width) / (n + z * z)


def _fisher(n0: int, n1: int, k0: int, k1: int) -> float:
    """The chance, given the margins, of a table that is no likelier than this one."""
    if n1 > n0:
        n0, n1, k0, k1 = n1, n0, k1, k0
    if 2 * (k0 + k1) > n0 + n1:
        k0, k1 = n0 - k0, n1 - k1
    # The cell of k1 now expects few, so beyond 1,000 every chance is 0 as a double.
    total, largest = k0 + k1, min(k0 + k1, n1, 1000)
    if k1 > largest:
        return 0.0
    k = np.arange(largest, dtype=np.float64)
    steps = np.log((n1 - k) * (total - k)) - np.log((k + 1) * (n0 - total + k + 1))
    logs = np.r_[0.0, np.cumsum(steps)]
    chances = np.exp(logs - logs.max())
    return float(chances[logs <= logs[k1] + 1e-7].sum() / chances.sum())
