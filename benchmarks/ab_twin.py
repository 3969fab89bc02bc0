"""The monitor's look after every visitor, for a whole test at once.

`tests/stats/ab/test_error_rates.py` shows that it agrees with the monitor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from allocator.stats.ab.intervals import ORDINARY_LIFT, WIDE_WEIGHT, WIDENING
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
    """One entry for each visitor after whom there is enough data. It cuts no wild values."""

    visitors: np.ndarray
    difference: np.ndarray
    variance: np.ndarray
    variance_apart: np.ndarray
    mixing: np.ndarray
    weight: np.ndarray
    pooled: np.ndarray
    share: np.ndarray
    scale: np.ndarray
    control_mean: np.ndarray
    control_variance: np.ndarray

    def log_ratio(self):
        ratio = self.mixing / self.variance
        z_squared = self.difference**2 / self.variance
        return 0.5 * (ratio / (1 + ratio) * z_squared - np.log1p(ratio)) + np.log(self.weight)

    def stop(self, alpha):
        """The visitors after whom the mSPRT first rejects equal arms, or infinity."""
        crossed = self.log_ratio() >= -np.log(alpha)
        return self.visitors[crossed.argmax()] if crossed.any() else np.inf

    def intervals(self, alpha):
        """The ends of each look's own interval for the difference."""
        ratio, share = self.mixing / self.variance, self.share
        logs = np.log1p(ratio) - 2 * np.log(alpha * self.weight)
        width = np.sqrt(self.variance * (1 + 1 / ratio) * logs)
        ends = []
        for side in (-1, 1):
            lift = side * np.maximum(side * self.difference + width, 0) / self.scale
            growth = share * (1 - share * lift) ** 2 + (1 - share) * (1 + (1 - share) * lift) ** 2
            stretch = np.sqrt(np.maximum(1, growth * self.pooled / self.variance))
            ends.append(self.difference + side * width * stretch)
        return ends

    def cover(self, alpha, difference, lift):
        """Whether every look's intervals hold this difference, and this lift, which is above 0."""
        low, high = self.intervals(alpha)
        part = np.maximum(self.control_variance, self.pooled * self.share) / self.variance
        widening = np.sqrt(1 + (2 * lift + lift**2) * part)
        gap = (lift * self.control_mean - self.difference) / widening
        return [
            bool(((low <= value) & (value <= high)).all())
            for value in (difference, self.difference + gap)
        ]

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
    nonzero = np.cumsum(values != 0)
    ready &= nonzero >= MIN_NONZERO
    first = ready.argmax() if ready.any() else ready.size
    (n0, sum0, squares0), (n1, sum1, squares1) = ([s[first:] for s in arm] for arm in sums)
    mean0, mean1, visitors = sum0 / n0, sum1 / n1, n0 + n1
    mean = (sum0 + sum1) / visitors
    spread = (squares0 + squares1) / visitors - mean**2
    own = (squares0 / n0 - mean0**2) / n0
    apart, pooled = own + (squares1 / n1 - mean1**2) / n1, spread * (1 / n0 + 1 / n1)
    variance = np.maximum(apart, pooled)
    scale = np.maximum(abs(mean), np.sqrt(spread * nonzero[first:] / visitors) / 3)
    if mixing_sd is None:
        mixing = np.minimum(DEFAULT_EFFECT_SIZE**2 * spread, (ORDINARY_LIFT * scale) ** 2)
        wide = variance > mixing
        mixing[wide] *= WIDENING**2
        weight = np.where(wide, WIDE_WEIGHT, 1 - WIDE_WEIGHT)
    else:
        mixing, weight = mixing_sd**2, 1.0
    # A rate has no long tail, so its intervals are not stretched.
    scale = np.inf if np.isin(values, (0, 1)).all() else scale
    details = pooled, n1 / visitors, scale, mean0, own
    return Looks(visitors, mean1 - mean0, variance, apart, mixing, weight, *details)
