"""Whether a program's results contradict its prior.

The evidence is an e-value: the likelihood of the results under a fixed set of shifted, widened and
narrowed priors, averaged, over their likelihood under the prior itself. If candidates do come from
the prior, it is a martingale with mean 1 however they are interleaved and stopped. By Ville's
inequality it then ever reaches 1 / alpha with probability at most alpha, however often it is
looked at. The nearest alternative is half an sd away, so a trifling misfit raises no alarm even
after millions of candidates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from allocator.stats.checks import check_between
from allocator.stats.likelihoods import Counts, columns, require, require_successes
from allocator.stats.priors import Beta, BetaMixture, Floats, Normal, Prior

# Each alternative moves the prior by so many sds and multiplies its sd; for rates, in log odds.
_ALTERNATIVES = [
    (shift, scale)
    for shift in (0, -0.5, 0.5, -1, 1, -2, 2, -4, 4)
    for scale in (1, 0.5, 2, 0.25, 4)
    if (shift, scale) != (0, 1)
]


class Misfit(StrEnum):
    """What is wrong with the prior. The value completes "the prior is ..."."""

    TOO_HIGH = "too high"
    TOO_LOW = "too low"
    TOO_WIDE = "too wide"
    TOO_NARROW = "too narrow"


@dataclass(frozen=True, slots=True)
class PriorCheck:
    """`misfit` is None unless the e-value has reached 1 / alpha."""

    log_e_value: float
    misfit: Misfit | None


def check_prior(
    prior: Prior,
    n: ArrayLike,
    total: ArrayLike,
    multiplicity: ArrayLike = 1,
    *,
    alpha: float = 0.01,
) -> PriorCheck:
    """Test the prior against each candidate's `total` in `n`, seen `multiplicity` times.

    Include the candidates that are still running or were withdrawn. Poor ones are decided first,
    so while several run at once the decided ones alone look worse than the prior.
    """
    check_between("alpha", alpha, 0, 1)
    n, total, multiplicity = columns(n=n, total=total, multiplicity=multiplicity)
    require(multiplicity >= 0, "multiplicity", multiplicity, "at least 0")
    if isinstance(prior, Normal):
        log_likelihood = _normal_family(prior, n, total, multiplicity)
    else:
        log_likelihood = _beta_family(prior, n, total, multiplicity)
    log_ratios = np.array([log_likelihood(*each) for each in _ALTERNATIVES]) - log_likelihood(0, 1)
    log_e_value = float(special.logsumexp(log_ratios)) - math.log(len(_ALTERNATIVES))
    if log_e_value < -math.log(alpha):
        return PriorCheck(log_e_value, None)
    return PriorCheck(log_e_value, _misfit(*_ALTERNATIVES[int(log_ratios.argmax())]))


def _misfit(shift: float, scale: float) -> Misfit:
    """The larger of the two parts of the alternative's Kullback-Leibler divergence."""
    if shift**2 > scale**2 - 1 - 2 * math.log(scale):
        return Misfit.TOO_LOW if shift > 0 else Misfit.TOO_HIGH
    return Misfit.TOO_NARROW if scale > 1 else Misfit.TOO_WIDE


def _normal_family(
    prior: Normal, n: Floats, total: Floats, multiplicity: Floats
) -> Callable[[float, float], float]:
    require(n >= 0, "n", n, "at least 0")
    n, total, multiplicity = (column[n > 0] for column in (n, total, multiplicity))
    scores, noise = (total / n - prior.mean) / prior.sd, prior.strength / n

    def log_likelihood(shift: float, scale: float) -> float:
        variances = scale**2 + noise
        deviances = np.log(variances) + (scores - shift) ** 2 / variances
        return -float((multiplicity * deviances).sum()) / 2

    return log_likelihood


def _beta_family(
    prior: Beta | BetaMixture, n: Floats, total: Floats, multiplicity: Floats
) -> Callable[[float, float], float]:
    require_successes(n, total)
    data = Counts(n, total, multiplicity)
    weights, a, b = np.array([(w, beta.a, beta.b) for w, beta in BetaMixture.of(prior).parts]).T
    log_odds, variances = np.log(a / b), 1 / a + 1 / b
    offsets = log_odds - weights @ log_odds
    sd = math.sqrt(weights @ (variances + offsets**2))

    def log_likelihood(shift: float, scale: float) -> float:
        moved = log_odds + np.clip((scale - 1) * offsets + shift * sd, -30, 30)
        shapes = (1 + np.exp([moved, -moved])) / (variances * scale**2)
        logs = np.array([data.log_likelihood(*shape) for shape in shapes.T])
        peak = logs.max(axis=0)
        mass = (weights[:, None] * np.exp(logs - peak)).sum(axis=0)
        return float((data.multiplicity * (peak + np.log(mass))).sum())

    return log_likelihood
