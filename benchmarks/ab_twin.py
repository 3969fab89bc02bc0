"""The monitor's look after every visitor, for a whole test at once.

`tests/stats/ab/test_error_rates.py` shows that it agrees with the monitor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from allocator.stats.ab.looks import DEFAULT_EFFECT_SIZE, MIN_NONZERO, MIN_OBSERVATIONS

# Given a generator and each visitor's ratio to the control's mean, draw their outcomes.
Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def binary(rate):
    return lambda rng, ratio: (rng.random(ratio.size) < rate * ratio).astype(float)


def normal(rng, ratio):
    return rng.normal(10 * ratio, 5)


def spend(rng, ratio):
    """3% of visitors buy, for a log-normal amount with median 20."""
    return (rng.random(ratio.size) < 0.03) * ratio * rng.lognormal(np.log(20), 1.2, ratio.size)


# Each kind of outcome, with the control's mean.
OUTCOMES: dict[str, tuple[Draw, float]] = {
    "1% rate": (binary(0.01), 0.01),
    "30% rate": (binary(0.3), 0.3),
    "normal": (normal, 10.0),
    "spend": (spend, 0.03 * 20 * np.exp(1.2**2 / 2)),
}


def draw_test(rng, draw, visitors, share=0.5, lift=0.0):
    """Whether each visitor saw the variant, and their outcome."""
    in_variant = rng.random(visitors) < share
    return in_variant, draw(rng, 1 + lift * in_variant)


@dataclass
class Looks:
    """One entry for each visitor after whom there is enough data."""

    visitors: np.ndarray
    difference: np.ndarray
    variance: np.ndarray
    variance_apart: np.ndarray
    mixing: np.ndarray

    def log_ratio(self, null=0.0):
        ratio = self.mixing / self.variance
        z_squared = (self.difference - null) ** 2 / self.variance
        return 0.5 * (ratio / (1 + ratio) * z_squared - np.log1p(ratio))

    def stop(self, alpha, null=0.0):
        """The visitors after whom the mSPRT first rejects this difference, or infinity."""
        crossed = self.log_ratio(null) >= -np.log(alpha)
        return self.visitors[crossed.argmax()] if crossed.any() else np.inf

    def z_test_ever_rejects(self, alpha):
        critical = NormalDist().inv_cdf(1 - alpha / 2)
        return bool((self.difference**2 >= critical**2 * self.variance).any())


def look_after_every_visitor(in_variant, values, mixing_sd=None):
    sums = [
        [np.cumsum(term * arm) for term in (1.0, values, values**2)]
        for arm in (~in_variant, in_variant)
    ]
    spread_seen = np.maximum.accumulate(values) > np.minimum.accumulate(values)
    ready = spread_seen & (np.minimum(sums[0][0], sums[1][0]) >= MIN_OBSERVATIONS)
    ready &= np.cumsum(values != 0) >= MIN_NONZERO
    first = ready.argmax() if ready.any() else ready.size
    (n0, sum0, squares0), (n1, sum1, squares1) = ([s[first:] for s in arm] for arm in sums)
    mean0, mean1, visitors = sum0 / n0, sum1 / n1, n0 + n1
    spread = (squares0 + squares1) / visitors - ((sum0 + sum1) / visitors) ** 2
    apart = (squares0 / n0 - mean0**2) / n0 + (squares1 / n1 - mean1**2) / n1
    variance = np.maximum(apart, spread * (1 / n0 + 1 / n1))
    mixing = (
        DEFAULT_EFFECT_SIZE**2 * spread if mixing_sd is None else np.full_like(n0, mixing_sd**2)
    )
    return Looks(visitors, mean1 - mean0, variance, apart, mixing)
