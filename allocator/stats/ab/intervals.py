"""Looks that follow the scale of the data, and their intervals for the difference and the lift.

**The mixing.** No one normal suits both a 10% lift of a rare conversion and a doubling among 80
visitors, so the default mixes two: one for ordinary differences, and one ten times as wide. The
mixture's likelihood ratio is at least either part's times its weight. A look uses whichever part
gives the narrower interval, which keeps the error rate and a closed form.

**Long tails.** An arm that has yet to see its large orders shows both too low a mean and too low a
variance. So each outer end of an interval is worked out again, with the variance that the outcomes
would have if that end were the truth and the variant had scaled them.

**The lift.** Its interval keeps each lift L for which variant - (1 + L) x control could be 0, as in
Fieller's theorem. At L = 0 that is the test of no difference, so the two always agree.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from allocator.stats.ab.looks import (
    DEFAULT_EFFECT_SIZE,
    Look,
    Moments,
    one_sample_look,
    two_sample_look,
)
from allocator.stats.ab.msprt import half_width
from allocator.stats.ab.samples import Estimates

# The ordinary part of the mixing has the smaller of two sds: this lift, and `DEFAULT_EFFECT_SIZE`.
ORDINARY_LIFT = 0.2
WIDENING = 10
WIDE_WEIGHT = 0.2

# A lift whose logarithm is less certain than this says nothing.
_LARGEST_ERROR = 10

Interval = tuple[float, float]


class ScaledLook(NamedTuple):
    """A `Look`, followed by what its intervals need. The order is a stored format."""

    difference: float
    variance: float
    mixing: float
    weight: float
    """The weight, in the whole mixing distribution, of the normal that `mixing` describes."""
    control_mean: float
    control_variance: float
    """The variance of the control's mean, from its own outcomes."""
    pooled_variance: float
    shared_variance: float
    variant_share: float
    scale: float
    """The average size of an outcome, or 0 for a rate, which has no long tail."""


def scaled_look(
    estimates: Estimates, mixing_sd: float | None = None, *, is_rate: bool = False
) -> ScaledLook | None:
    """Compare two arms as `two_sample_look` does, with the default mixing of this module.

    >>> rare = Moments.from_summary(1_000_000, 0.002, 0.002)
    >>> round(scaled_look(Estimates(rare, rare), is_rate=True).mixing ** 0.5, 6)
    0.0004
    """
    control, variant, shared_variance = estimates
    look = two_sample_look(control, variant)
    if look is None:
        return None
    difference, variance, usual_mixing = look
    spread = usual_mixing / DEFAULT_EFFECT_SIZE**2
    visitors = control.count + variant.count
    share = variant.count / visitors
    scale = abs(control.mean + share * difference)
    if not is_rate:
        scale = _size(scale, spread, (control.nonzero + variant.nonzero) / visitors)
    mixing, weight = _mixed(look, scale) if mixing_sd is None else (mixing_sd * mixing_sd, 1.0)
    return ScaledLook(
        difference,
        variance,
        mixing,
        weight,
        control.mean,
        control.squared_deviations / control.count**2,
        spread / (control.count * share),
        shared_variance,
        share,
        0.0 if is_rate else scale,
    )


def scaled_one_sample_look(
    sample: Moments, baseline: float, mixing_sd: float | None = None, *, is_rate: bool = False
) -> Look | None:
    """Compare one arm with a baseline as `one_sample_look` does, with the same default mixing."""
    look = one_sample_look(sample, baseline, binary=is_rate, mixing_sd=mixing_sd)
    if look is None or mixing_sd is not None:
        return look
    spread = look[1] * sample.count
    scale = baseline if is_rate else _size(abs(baseline), spread, sample.nonzero / sample.count)
    return look[0], look[1], *_mixed(look, scale)


def always_valid_intervals(looks: Sequence[Look], alpha: float) -> tuple[Interval, Interval]:
    """Return bounds on the difference and on the lift, from some scaled looks at one comparison.

    However the looks were chosen, each interval is wrong with a chance of about `alpha` at most.
    An end of the lift's interval is infinite where the data put no bound on it.
    """
    scaled = [ScaledLook._make(look) for look in looks]
    differences = [_difference_interval(look, alpha) for look in scaled]
    return _overlap(differences), _overlap(list(map(lift_interval, scaled, differences)))


def lift_interval(look: ScaledLook, difference: Interval) -> Interval:
    """Turn a look's interval for the difference into one for the lift, at the same level.

    A lift is bounded only over a control whose mean is above 0.
    """
    if look.control_mean <= 0:
        return -math.inf, math.inf
    return _lift_end(look, difference[0], -1), _lift_end(look, difference[1], 1)


def log_lift_error(look: ScaledLook) -> float | None:
    """Return the standard error of log(variant / control), if both means are above 0."""
    control, variant = look.control_mean, look.control_mean + look.difference
    if min(control, variant) < 1e-100:
        return None
    # A rare conversion's own variance is too small just when its mean is, so the pooled one is used
    # at the geometric mean of the two.
    error = math.sqrt(look.variance / (control * variant))
    return error if error < _LARGEST_ERROR else None


def _size(mean: float, spread: float, share_nonzero: float) -> float:
    """About the average size of an outcome. Where gains and losses cancel, the spread tells it."""
    return max(mean, math.sqrt(spread * share_nonzero) / 3)


def _mixed(look: Look, scale: float) -> tuple[float, float]:
    """The variance and the weight of the part of the default mixing that suits this look."""
    ordinary = min(look[2], (ORDINARY_LIFT * scale) ** 2 or look[2])
    # The two parts give equally wide intervals about where the variance falls to the mixing's.
    if look[1] > ordinary:
        return WIDENING**2 * ordinary, WIDE_WEIGHT
    return ordinary, 1 - WIDE_WEIGHT


def _difference_interval(look: ScaledLook, alpha: float) -> Interval:
    width = half_width(look, alpha)
    low, high = look.difference - width, look.difference + width
    return (
        look.difference - width * _stretch(look, min(low, 0)),
        look.difference + width * _stretch(look, max(high, 0)),
    )


def _stretch(look: ScaledLook, difference: float) -> float:
    """How many times larger the standard error would be at this difference; at least 1."""
    if not (look.scale and difference):
        return 1.0
    lift, share = difference / look.scale, look.variant_share
    growth = share * (1 - share * lift) ** 2 + (1 - share) * (1 + (1 - share) * lift) ** 2
    return math.sqrt(max(1.0, growth * look.pooled_variance / look.variance))


def _lift_end(look: ScaledLook, end: float, side: int) -> float:
    """Solve (difference - L x mean)^2 = z^2 x the variance at L, with the z of this `end`."""
    # In units of the control's mean, which keeps the squares within a double's range.
    unit = look.control_mean
    lift, reach = look.difference / unit, (end - look.difference) / unit
    if max(abs(lift), abs(reach)) > 1e50:
        return side * math.inf
    # The control's part of the variance grows with L. Of its two estimates, take the cautious one.
    parts = look.control_variance, look.pooled_variance * look.variant_share
    part = reach * reach * (max(parts) if end > 0 else min(parts)) / look.variance
    square = 1 - part - reach * reach * look.shared_variance / look.variance
    middle, constant = lift + part, lift * lift - reach * reach
    root = math.sqrt(max(middle * middle - square * constant, 0))
    if side * middle < 0 and (square > 0 or (side < 0 and root > 0)):
        # The same root, in the form that keeps its sign exact as the end passes 0.
        return constant / (middle - side * root)
    return (middle + side * root) / square if square > 0 else side * math.inf


def _overlap(intervals: Sequence[Interval]) -> Interval:
    return max(low for low, _ in intervals), min(high for _, high in intervals)
