"""The mixture sequential probability ratio test: p-values and intervals valid at every look.

Johari, Koomen, Pekelis and Walsh, "Peeking at A/B Tests", section 4. Take an estimate d with
variance V, and mix the true difference over a normal with variance T. Against a difference of
zero, the likelihood ratio is

    sqrt(V / (V + T)) exp(T d^2 / (2 V (V + T))),

their equations 11 and 12 for arms of any size. The p-value is the least reciprocal so far. The
interval holds the differences against which the ratio has always been below 1 / alpha. When the
estimate leaves the interval, as it does under drift, both start afresh: the reset policy.
"""

import math
from collections.abc import Sequence

from allocator.stats.ab.looks import Look
from allocator.stats.checks import check_between


def log_likelihood_ratio(look: Look) -> float:
    """Return the natural logarithm of a look's evidence against a true difference of zero.

    A look is a difference, the variance of that estimate, and the mixing variance. If that normal
    is only a part of the mixing distribution, a fourth number gives its weight.

    >>> round(log_likelihood_ratio((4.0, 1.0, 1.0)), 2)
    3.65
    """
    difference, variance, mixing = look[:3]
    shrinkage = mixing / (variance + mixing)
    whole = 0.5 * (shrinkage * difference * difference / variance - math.log1p(mixing / variance))
    return whole + math.log(look[3]) if len(look) > 3 else whole


def half_width(look: Look, alpha: float) -> float:
    """Return the distance from a look's estimate at which the likelihood ratio reaches 1 / alpha.

    This is the Stats Engine's boundary, and half the width of that look's interval.

    >>> round(half_width((4.0, 1.0, 1.0), alpha=0.05), 2)
    3.66
    """
    variance, ratio = look[1], look[2] / look[1]
    if len(look) > 3:
        alpha *= look[3]
    return math.sqrt(variance * (1 + 1 / ratio) * (math.log1p(ratio) - 2 * math.log(alpha)))


class Msprt:
    """The running p-value and interval of one comparison.

    It remembers the three looks that set the p-value and each end of the interval. Those give a
    valid interval at any other level too, as a changing false-coverage adjustment requires.

    Args:
        alpha: The level at which a result is significant, and the interval's default miss rate.
        state: What `state` returned earlier, to resume from there.

    >>> test = Msprt(alpha=0.05)
    >>> test.update((1.0, 4.0, 1.0)), test.update((4.0, 1.0, 1.0))
    (False, True)
    >>> round(test.p_value, 3), [round(end, 2) for end in test.interval()]
    (0.026, [0.34, 7.66])
    """

    __slots__ = ("_alpha", "_high", "_log_ratio", "_looks", "_low")

    def __init__(self, alpha: float = 0.05, state: Sequence[Sequence[float]] = ()) -> None:
        check_between("alpha", alpha, 0, 1)
        self._alpha = alpha
        self._looks: list[Look] = []
        self._log_ratio, self._low, self._high = -math.inf, math.inf, -math.inf
        if state:
            self._restore([tuple(map(float, look)) for look in state])

    def update(self, look: Look | None) -> bool:
        """Take one more look, and say whether that gave a new p-value of at most alpha."""
        if look is None:
            return False
        difference = look[0]
        if not self._low <= difference <= self._high:
            self._restore([look, look, look])
            return self._p_value() <= self._alpha
        width = half_width(look, self._alpha)
        if difference - width > self._low:
            self._low, self._looks[1] = difference - width, look
        if difference + width < self._high:
            self._high, self._looks[2] = difference + width, look
        log_ratio = log_likelihood_ratio(look)
        if log_ratio <= self._log_ratio:
            return False
        self._log_ratio, self._looks[0] = log_ratio, look
        return self._p_value() <= self._alpha

    @property
    def p_value(self) -> float | None:
        """The p-value, valid however often it is read. It is None before the first look."""
        return self._p_value() if self._looks else None

    @property
    def looks(self) -> Sequence[Look]:
        """The looks that it remembers: none before the first, and then three."""
        return self._looks

    def interval(self, alpha: float | None = None) -> tuple[float, float] | None:
        """Return bounds on the difference, which are ever wrong with chance at most `alpha`.

        Before the first look, it returns None.
        """
        if not self._looks:
            return None
        alpha = self._alpha if alpha is None else alpha
        check_between("alpha", alpha, 0, 1)
        ends = [(look[0], half_width(look, alpha)) for look in self._looks]
        return max(d - width for d, width in ends), min(d + width for d, width in ends)

    def state(self) -> list[list[float]]:
        """Return lists of numbers, fit for JSON, from which the constructor resumes exactly."""
        return [list(look) for look in self._looks]

    def _p_value(self) -> float:
        return math.exp(-max(self._log_ratio, 0.0))

    def _restore(self, looks: list[Look]) -> None:
        strongest, lower, upper = self._looks = looks
        self._log_ratio = log_likelihood_ratio(strongest)
        self._low = lower[0] - half_width(lower, self._alpha)
        self._high = upper[0] + half_width(upper, self._alpha)
