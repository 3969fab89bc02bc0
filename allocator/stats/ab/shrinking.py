"""A lift with the winner's luck taken out: its posterior mean, under a prior from past tests.

A test stops when its estimate is far from 0, so a winner's raw lift is too large. A posterior mean
is not biased by any rule for stopping, on average over a prior that is right.

The prior is on the *gain*: the logarithm of variant / control, with the sign that makes better
positive. It mixes even spreads of fixed widths on each side of 0, and only their weights are
fitted. So it can be narrow or long-tailed, and lean either way. The default weights count as two
more tests, which keeps some weight on sizes that a short history has not shown.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

# Each part spreads evenly from 0 to its width, which is negative for losses. The order is stored.
_WIDTHS = tuple(side * 0.0025 * 2**step for side in (1, -1) for step in range(12))
# By default half of all changes move a goal by under 2%, and one in 12 by over 10%.
_USUAL = [max(math.exp(-0.5 * math.log(abs(width) / 0.045) ** 2), 0.003) for width in _WIDTHS]
_DEFAULT_WEIGHTS = tuple(round(each / sum(_USUAL), 6) for each in _USUAL)
_DEFAULT_COUNTS_AS = 2
_FIT_ROUNDS = 300
_LEAST_CHANCE = 1e-200

PastLift = tuple[float, float]
"""A past variant's measured gain, and the standard error of that."""


@dataclass(frozen=True)
class LiftPrior:
    """How large true lifts tend to be. `LiftPrior()` is the default, for a team with no history.

    >>> round(LiftPrior().shrink(0.16, error=0.048), 2), round(LiftPrior().shrink(0.16, 0.005), 2)
    (0.11, 0.16)
    """

    weights: tuple[float, ...] = _DEFAULT_WEIGHTS

    def shrink(self, gain: float, error: float) -> float:
        """Return the true gain to expect, given a measured one and its standard error."""
        parts = _explanations(gain, error)
        shares = [weight * fit for weight, (fit, _) in zip(self.weights, parts, strict=True)]
        total = sum(share * mean for share, (_, mean) in zip(shares, parts, strict=True))
        return total / sum(shares)


def fit_lift_prior(past: Sequence[PastLift]) -> LiftPrior:
    """Fit the prior to where past variants ended, by expectation-maximisation.

    How they were stopped does not matter, as long as the losers are among them.
    """
    if not past:
        return LiftPrior()
    import numpy as np

    fits = np.array([[fit for fit, _ in _explanations(*each)] for each in past])
    weights = default = np.array(_DEFAULT_WEIGHTS)
    for _ in range(_FIT_ROUNDS):
        counts = weights * (1 / (fits @ weights) @ fits) + _DEFAULT_COUNTS_AS * default
        weights = counts / counts.sum()
    return LiftPrior(tuple(float(f"{weight:.4g}") for weight in weights))


def _explanations(gain: float, error: float) -> list[tuple[float, float]]:
    """For each part of the prior: the likelihood of a measured gain, and the posterior mean.

    A gain that is beyond every part is explained equally badly by all, and is left as it is.
    """
    parts = []
    for width in _WIDTHS:
        # The posterior is the normal about the measured gain, cut down to the part's range.
        low, high = ((end - gain) / error for end in sorted((0, width)))
        side = math.copysign(math.sqrt(0.5), low)
        kept = abs(math.erfc(side * low) - math.erfc(side * high)) / 2
        if kept < _LEAST_CHANCE:
            parts.append((_LEAST_CHANCE, gain))
            continue
        pull = (math.exp(-low * low / 2) - math.exp(-high * high / 2)) / math.sqrt(2 * math.pi)
        parts.append((kept / abs(width), gain + error * pull / kept))
    return parts
