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
    difference, variance, mixing = look
    shrinkage = mixing / (variance + mixing)
    return 0.5 * (shrinkage * difference * difference / variance - math.log1p(mixing / variance))


def half_width(look: Look, alpha: float) -> float:
    """How far from the estimate the ratio reaches 1 / alpha: the Stats Engine's boundary."""
    _, variance, mixing = look
    ratio = mixing / variance
    return math.sqrt(variance * (1 + 1 / ratio) * (math.log1p(ratio) - 2 * math.log(alpha)))


class Msprt:
    """The running p-value and interval of one comparison.

    It remembers the three looks that set the p-value and each end of the interval. Those give a
    valid interval at any other level too, as a changing false-coverage adjustment requires.
    """

    __slots__ = ("_alpha", "_high", "_log_ratio", "_looks", "_low")

    def __init__(self, alpha: float = 0.05, state: Sequence[Sequence[float]] = ()) -> None:
        check_between("alpha", alpha, 0, 1)
        self._alpha = alpha
        self._looks: list[Look] = []
        self._log_ratio, self._low, self._high = -math.inf, math.inf, -math.inf
        if state:
            self._restore([(float(d), float(v), float(t)) for d, v, t in state])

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
        """None before the first look."""
        return self._p_value() if self._looks else None

    def interval(self, alpha: float | None = None) -> tuple[float, float] | None:
        """Bounds on the difference that are ever wrong with chance at most `alpha`."""
        if not self._looks:
            return None
        alpha = self._alpha if alpha is None else alpha
        check_between("alpha", alpha, 0, 1)
        ends = [(look[0], half_width(look, alpha)) for look in self._looks]
        return max(d - width for d, width in ends), min(d + width for d, width in ends)

    def state(self) -> list[list[float]]:
        """JSON from which the constructor resumes exactly."""
        return [list(look) for look in self._looks]

    def _p_value(self) -> float:
        return math.exp(-max(self._log_ratio, 0.0))

    def _restore(self, looks: list[Look]) -> None:
        strongest, lower, upper = self._looks = looks
        self._log_ratio = log_likelihood_ratio(strongest)
        self._low = lower[0] - half_width(lower, self._alpha)
        self._high = upper[0] + half_width(upper, self._alpha)
