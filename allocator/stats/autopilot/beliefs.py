"""What an autopilot believes about its arms, and each one's chance of being the best.

An arm's conversions are Poisson, with mean `exposure` times the arm's `ratio`. Its exposure is the
number of conversions that an arm of ratio 1 would have had from the same visitors at the same
times, so a drifting baseline and slow conversions both cancel. Candidates' ratios share a Gamma
prior, which is fitted to all of them by the marginal likelihood on a grid.

These beliefs only steer traffic. If they are wrong, the cost is conversions, never a false result.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from allocator.stats.priors import Floats

# Before any results, candidates' mean ratio is 1 +/- 0.1, and their shape is within a factor of 7
# of 44, which is a spread of 15%.
_MEANS = np.exp(np.linspace(-0.36, 0.36, 25))
_SHAPES = 44 * np.exp(np.linspace(-3, 3.75, 10))[:, None]
_RATES = _SHAPES / _MEANS
_LOG_PRIOR = -0.5 * (np.log(_MEANS) / 0.1) ** 2 - 0.5 * (np.log(_SHAPES / 44) / np.log(7)) ** 2

# The first default has a prior of its own. Held at a ratio of 1, it would lose its traffic to worse
# candidates whenever their exposures were a little off.
_FIRST_DEFAULT_SHAPE = 25

# An arm's conversions count up to this many times those of all the others. With 3, the doubt about
# two arms' gap stays near its true value, whether their shares are steady or change places.
_MOST_TO_THE_REST = 3
# An arm is watched for a fall to this share of its ratio, or the like rise where lower is better.
_FADE = 0.75
# The evidence that raises the alarm, for an arm with no traffic and for one with all of it. The
# second is compared with little but the holdout, so its evidence comes slowly, false alarms too.
_ALARM, _ALARM_WITH_ALL_TRAFFIC = 7, 4.5
_CONVERSIONS_AFTER_FADE = 50

# The best candidate may lie this much further out than its rank suggests, without being an outlier.
_OUTLIER_SDS = 0.4

_REACH_SDS = 4
_STEPS = np.linspace(0, 1, 32) ** 2


class Beliefs(NamedTuple):
    """The posterior of each arm's ratio. Arm 0 is the first default."""

    ratios: Floats
    merits: Floats
    """The mean of the ratio's logarithm, or minus that where lower is better."""
    variances: Floats
    """The variance of that logarithm."""

    @classmethod
    def of(
        cls, conversions: Floats, exposures: Floats, prior: tuple[float, float], sign: int
    ) -> "Beliefs":
        """`prior` is the candidates' shape and rate, and `sign` is -1 where lower is better."""
        shapes, rates = np.outer(prior, np.ones(len(exposures)))
        shapes[0] = rates[0] = _FIRST_DEFAULT_SHAPE
        shapes += np.maximum(conversions, 0)
        rates += exposures
        merits = sign * (special.digamma(shapes) - np.log(rates))
        return cls(shapes / rates, merits, (1 + 0.5 / shapes) / shapes)

    def lead_over(self, arm: int) -> Floats:
        """By how many standard deviations each arm is better than this one."""
        gaps = self.merits - self.merits[arm]
        return np.asarray(gaps / np.sqrt(self.variances + self.variances[arm]))


def expose(arrived: float, shares: Floats, ratios: Floats) -> tuple[Floats, Floats]:
    """Each arm's added exposure, when these conversions arrive from one period of assignment.

    The period's baseline is fitted to those same conversions, so an arm that has most of them is
    largely compared with itself. That part says nothing of its ratio, and is left out of its
    exposure. The second array has the conversions to leave out with it.
    """
    expected = shares * ratios / (float(shares @ ratios) or 1)
    circular = np.maximum(expected - _MOST_TO_THE_REST * (1 - expected), 0)
    return arrived * (expected - circular) / ratios, arrived * circular


def watch_for_fades(
    conversions: Floats,
    exposures: Floats,
    alarms: Floats,
    arrived: Floats,
    expected: Floats,
    sign: int,
) -> None:
    """Update each arm's CUSUM, and forget most of the past of any that has faded. All in place.

    `arrived` are the arms' latest conversions, and `expected` what their ratios foretold of those.
    """
    total, fade = expected.sum(), _FADE**sign
    if total <= 0:
        return
    shares = expected.clip(0) / total
    alarms += arrived * np.log(fade) - total * np.log1p((fade - 1) * shares)
    alarms.clip(0, out=alarms)
    for arm in np.flatnonzero(alarms > _ALARM + (_ALARM_WITH_ALL_TRAFFIC - _ALARM) * shares**4):
        kept = _CONVERSIONS_AFTER_FADE / max(conversions[arm], _CONVERSIONS_AFTER_FADE)
        conversions[arm] *= kept * fade
        exposures[arm] *= kept
        alarms[arm] = 0


def log_likelihood(conversions: Floats, exposures: Floats) -> Floats:
    """How well each prior on the grid explains these candidates. Two groups' results add up."""
    conversions = np.maximum(conversions, 0)
    totals = _SHAPES + conversions
    shapes = (special.gammaln(totals) - special.gammaln(_SHAPES)).sum(axis=1, keepdims=True)
    scales = np.einsum("sc,smc->sm", totals, np.log1p(exposures / _RATES[..., None]))
    return np.ravel(shapes - conversions.sum() * np.log(_RATES) - scales)


def fit_prior(likelihood: Floats) -> tuple[float, float]:
    """The shape and the rate of a new candidate's ratio, with the doubt about the prior in them."""
    posterior = likelihood.reshape(_LOG_PRIOR.shape) + _LOG_PRIOR
    weights = np.exp(posterior - posterior.max())
    weights /= weights.sum()
    mean = float((weights * _MEANS).sum())
    variance = float((weights * _MEANS**2 * (1 + 1 / _SHAPES)).sum()) - mean**2
    return mean**2 / variance, mean / variance


def allow_for_outlier(
    prior: tuple[float, float], best_merit: float, tried: int, sign: int
) -> tuple[float, float]:
    """The prior, widened if the best candidate so far is too good for it.

    Whatever their distribution, the next candidate beats the best of n with a chance of 1 in n + 1.
    A Gamma that is fitted to many dull ideas and one great one would put that chance near 0.
    """
    shape, rate = prior
    gap = best_merit - sign * np.log(shape / rate)
    sd = gap / (special.ndtri(1 - 1 / (tried + 1)) + _OUTLIER_SDS)
    widened = min(shape, max(float(sd**-2), _SHAPES.min())) if sd > 0 else shape
    return widened, rate * widened / shape


def chances_of_best(means: Floats, sds: Floats) -> Floats:
    """For independent normal variables, the chance that each is the largest.

    This is the share that Thompson sampling gives each arm, found without sampling. The largest
    variable's distribution is cut into slices, and each slice is divided among the arms by how
    much of their own distributions' logarithms it holds.
    """
    low, high = (means - _REACH_SDS * sds).max(), (means + _REACH_SDS * sds).max()
    below = special.log_ndtr((low + (high - low) * _STEPS - means[:, None]) / sds[:, None])
    parts = np.diff(below, axis=1)
    slices = np.diff(np.exp(below.sum(axis=0)))
    chances = parts @ (slices / np.maximum(parts.sum(axis=0), 1e-300))
    return np.asarray(chances / chances.sum())
