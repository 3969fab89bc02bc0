"""A lift with the winner's luck taken out: its posterior mean, under a prior from past tests.

A test stops when its estimate is far from 0, so a winner's raw lift is too large. A posterior mean
is not biased by any rule for stopping, on average over a prior that is right.

The prior is on the *gain*: the logarithm of variant / control, with the sign that makes better
positive. It mixes half-normals of fixed widths on each side of 0, and only their weights are
fitted, as in Stephens, "False discovery rates: a new deal". So it can be narrow or long-tailed, and
lean either way. The default weights count as a few tests, so a short history moves them a little.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

# Each part's sd, negative for the parts that are losses. The order is a stored format.
_WIDTHS = tuple(side * 0.0025 * 2**step for side in (1, -1) for step in range(10))
# By default a typical change moves a goal by 3%, and one in 20 by over 20%.
_USUAL = [math.exp(-0.5 * math.log(abs(width) / 0.04) ** 2) for width in _WIDTHS]
_DEFAULT_WEIGHTS = tuple(round(each / sum(_USUAL), 6) for each in _USUAL)
_DEFAULT_COUNTS_AS = 5
_FIT_ROUNDS = 300

PastLift = tuple[float, float]
"""A past variant's measured gain, and the standard error of that."""


@dataclass(frozen=True)
class LiftPrior:
    """How large true lifts tend to be. `LiftPrior()` is the default, for a team with no history.

    >>> round(LiftPrior().shrink(0.16, error=0.048), 2), round(LiftPrior().shrink(0.16, 0.005), 2)
    (0.12, 0.16)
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
    """For each part of the prior: a measured gain's relative likelihood, and the posterior mean."""
    variances = [width * width + error * error for width in _WIDTHS]
    logs = [-0.5 * (gain * gain / variance + math.log(variance)) for variance in variances]
    likeliest, parts = max(logs), []
    for width, variance, log in zip(_WIDTHS, variances, logs, strict=True):
        # Under the whole normal the posterior is normal. The half keeps one side of it.
        sd = width * error / math.sqrt(variance)
        z = gain * width / (error * math.sqrt(variance))
        kept = math.erfc(-z / math.sqrt(2)) / 2
        mean = sd * (z + math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / kept) if kept else 0.0
        parts.append((math.exp(log - likeliest) * kept, mean))
    return parts
