"""Ratios and variance reduction: comparisons that need a second number from each visitor.

That number is the outcome's *partner*: a ratio's denominator, or a covariate. Both methods turn two
samples into plain `Moments`, whose mean is the estimate and whose spread is that of one visitor's
influence on it. Every test of two means then applies as it is.

A ratio's spread comes from the delta method. CUPED is from Deng, Xu, Kohavi and Walker (2013).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from allocator.stats.ab.looks import MIN_NONZERO, MIN_OBSERVATIONS, Moments

# When a partner explains an outcome entirely, rounding must not be taken for evidence.
_LEAST_SHARE_LEFT = 1e-12


@dataclass(slots=True)
class Sample(Moments):
    """One arm's outcomes on one goal, with their partners and with what caps have cut from them.

    >>> sample = Sample()
    >>> for spend, orders in (0, 0), (30, 1), (70, 3):
    ...     sample.add_paired(spend, orders)
    >>> as_ratios(sample, sample).control.mean
    25.0
    """

    cut: float = 0.0
    """The sum of the sizes of what caps and floors have cut off."""
    refunds: float = 0.0
    """The sum of the sizes of the outcomes that count as less than 0."""
    origin: float = 0.0
    """A typical partner. Measuring the others from it keeps `products` precise."""
    products: float = 0.0
    """The sum of outcome x (partner - origin)."""
    paired_total: float = 0.0
    """The sum of the outcomes that have a partner."""
    partners: Moments = field(default_factory=Moments)

    @classmethod
    def from_state(cls, state: Sequence[float]) -> Self:
        own, (cut, refunds, origin, products, paired_total) = state[:5], state[5:10]
        moments, partners = Moments.from_state(own), Moments.from_state(state[10:])
        plain = moments.count, moments.total, moments.mean, moments.squared_deviations
        return cls(*plain, moments.nonzero, cut, refunds, origin, products, paired_total, partners)

    def state(self) -> list[float]:
        own = self.cut, self.refunds, self.origin, self.products, self.paired_total
        return [*Moments.state(self), *own, *self.partners.state()]

    def add_paired(self, value: float, partner: float | None, cut: float = 0.0) -> None:
        """Count one more visitor: their outcome, its partner if known, and what was cut from it."""
        if partner is not None:
            if not self.partners.count:
                self.origin = partner
            self.partners.add(partner)
        self.add_outcome(value, partner, cut)

    def add_outcome(self, value: float, partner: float | None, cut: float) -> None:
        """Count an outcome whose partner has been counted already."""
        self.add(value)
        self.cut += cut
        if value < 0:
            self.refunds -= value
        if value and partner is not None:
            self.products += value * (partner - self.origin)
            self.paired_total += value

    def keep_zeros(self, zeros: int) -> None:
        """Forget every outcome but this many zeros, so that the others can be counted afresh."""
        self.count, self.nonzero = zeros, 0
        self.total = self.mean = self.squared_deviations = 0.0
        self.cut = self.refunds = self.products = self.paired_total = 0.0

    @property
    def share_cut(self) -> float:
        """What was cut off, as a share of the sum of the outcomes' sizes."""
        return self.cut and self.cut / (self.total + 2 * self.refunds + self.cut)

    def products_about(self, centre: float) -> float:
        """The sum of outcome x (partner - centre), over the visitors who have a partner."""
        return self.products + (self.origin - centre) * self.paired_total


class Estimates(NamedTuple):
    """What the control and a variant are compared by."""

    control: Moments
    variant: Moments
    shared_variance: float = 0.0
    """Noise that moves both means alike. It leaves their difference alone, but not the lift."""


def as_ratios(control: Sample, variant: Sample) -> Estimates:
    """Estimate each arm's total over its partners' total, with the visitor as the unit.

    An arm whose partners add up to 0 or less has no ratio, and gets empty moments.
    """
    ratios = _ratio(control), _ratio(variant)
    # A ratio's spread is learned from its own arm's orders, so each arm needs enough of them.
    if min(ratios[0].nonzero, ratios[1].nonzero) < MIN_NONZERO:
        ratios[0].nonzero = ratios[1].nonzero = 0
    return Estimates(*ratios)


def _ratio(sample: Sample) -> Moments:
    below = sample.partners
    if below.mean < 1e-100:
        return Moments()
    ratio = sample.total / below.total
    left = _left(sample, ratio, sample.products_about(below.mean), below.squared_deviations)
    count = sample.count
    return Moments(count, count * ratio, ratio, left / below.mean**2, below.nonzero)


def without_covariate(control: Sample, variant: Sample) -> Estimates:
    """Take from each outcome what its partner, a covariate, predicts of it (CUPED).

    The slope is fitted to both arms together, so it knows nothing of who saw what. A visitor with
    no covariate is taken to have the mean, and keeps their outcome as it is.
    """
    arms = control, variant
    known = control.partners.count + variant.partners.count
    if known < MIN_OBSERVATIONS or not (control.count and variant.count):
        return Estimates(control, variant)
    gap = variant.partners.mean - control.partners.mean
    centre = control.partners.mean + gap * (variant.partners.count / known)
    sums = [arm.partners.count * (arm.partners.mean - centre) for arm in arms]
    products = [arm.products_about(centre) for arm in arms]
    squares = [
        arm.partners.squared_deviations + total * (arm.partners.mean - centre)
        for arm, total in zip(arms, sums, strict=True)
    ]
    if sum(squares) < 1e-100:
        return Estimates(control, variant)
    slope = sum(products) / sum(squares)
    adjusted = []
    for arm, total, product, square in zip(arms, sums, products, squares, strict=True):
        mean = arm.mean - slope * total / arm.count
        left = _left(arm, slope, product - total * arm.mean, square - total * total / arm.count)
        adjusted.append(Moments(arm.count, arm.count * mean, mean, left, arm.nonzero))
    visitors = control.count + variant.count
    return Estimates(adjusted[0], adjusted[1], slope * sum(products) / visitors**2)


def _left(sample: Sample, slope: float, products: float, squares: float) -> float:
    """The squared deviations of outcome - slope x partner, from sums about the arm's own means."""
    left = sample.squared_deviations - 2 * slope * products + slope * slope * squares
    return max(left, _LEAST_SHARE_LEFT * sample.squared_deviations)
