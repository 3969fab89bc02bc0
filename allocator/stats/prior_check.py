"""Whether a program's results contradict its prior.

The evidence is an e-value: the likelihood of the results under a fixed set of shifted, widened and
narrowed priors, averaged, over their likelihood under the prior itself. If candidates do come from
the prior, it is a martingale with mean 1 however they are interleaved and stopped. By Ville's
inequality it then ever reaches 1 / alpha with probability at most alpha, however often it is
looked at. The nearest alternative is half an sd away, so a trifling misfit raises no alarm even
after millions of candidates.

Candidates that share a control err together, so their likelihoods cannot simply be multiplied.
With about m * m running at odds of 1 / m, the variance of their summed errors is m times what
independence would give. Each likelihood is therefore raised to the power 1 / m, which for normal
errors keeps the mean of the product at or below 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

from allocator.stats.checks import check_between
from allocator.stats.learning import at_odds
from allocator.stats.likelihoods import Counts
from allocator.stats.population import location, place_neutral, results
from allocator.stats.priors import Beta, BetaMixture, Floats, Normal, Prior

# Each alternative moves the prior by so many sds and multiplies its sd; for rates, in log odds.
_ALTERNATIVES = [
    (shift, scale)
    for shift in (0, -0.5, 0.5, -1, 1, -2, 2, -4, 4)
    for scale in (1, 0.5, 2, 0.25, 4)
    if (shift, scale) != (0, 1)
]
# Given a neutral point, half of the weight goes to priors centred on it, with these scales.
_NEUTRAL_SCALES = (0.125, 0.5)
# For skewed outcomes: the least skew that matters in a mean of as many as the prior is worth, the
# true means that are tried, in the prior's sds, and the most evidence that so few can resolve.
_NEGLIGIBLE_SKEW = 0.05
_SCORES = np.linspace(-7, 7, 141)
_MOST_PRECISION = 50
_LEAST_VARIANCE = 0.25
# The variance rises with the mean at this share of the rate that the skew implies. The whole rate
# supposes that better candidates have more of the very largest orders, and raised false alarms.
_VARIANCE_SLOPE = 0.5

# The log likelihood of the results under the prior, given a shift and a scale.
_Family = Callable[[float, float], float]


class Misfit(StrEnum):
    """What is wrong with a prior. Each value completes the sentence "the prior is ...".

    >>> f"The prior is {Misfit.TOO_WIDE}."
    'The prior is too wide.'
    """

    TOO_HIGH = "too high"
    TOO_LOW = "too low"
    TOO_WIDE = "too wide"
    TOO_NARROW = "too narrow"


@dataclass(frozen=True, slots=True)
class PriorCheck:
    """The result of `check_prior`.

    `log_e_value` is the natural logarithm of the evidence against the prior. `misfit` says what
    is wrong once that evidence has reached 1 / alpha, and is None until then.

    >>> check_prior(Beta(30, 970), n=1000, total=[24, 31, 38]).misfit is None
    True
    """

    log_e_value: float
    misfit: Misfit | None


def check_prior(
    prior: Prior,
    n: ArrayLike,
    total: ArrayLike,
    multiplicity: ArrayLike = 1,
    *,
    alpha: float = 0.01,
    odds: ArrayLike = 1,
    neutral: float | None = None,
    skew: float = 0.0,
) -> PriorCheck:
    """Test whether candidates' results contradict the prior that they were thought to follow.

    Include the candidates that are still running or were withdrawn. Poor ones are decided first,
    so while several run at once the decided ones alone look worse than the prior.

    Args:
        prior: The prior to test. Under a lift target it is on the share of an even split.
        n: Each candidate's number of observations.
        total: The sum of each candidate's observations.
        multiplicity: How many candidates had each result.
        alpha: The most that a right prior's chance of ever being called wrong may be.
        odds: Under a lift target, each candidate's weight in the traffic against its control's.
            Below 1, it is taken to share that control, with about 1 / odds ** 2 running at once.
        neutral: The true mean of a candidate that changes nothing, such as 0.5 for a share.
            Stating it exposes a hopeful prior sooner. It must not be chosen from these results.
        skew: Under a `Normal` prior, the skew of one outcome. Spend has a large one.

    Returns:
        The evidence against the prior, and what is wrong with it if that evidence is enough.

    >>> hopeful = Beta.from_mean_sd(0.545, 0.03)
    >>> print(check_prior(hopeful, n=100, total=[46, 50, 54], multiplicity=8, neutral=0.5).misfit)
    too high
    """
    check_between("alpha", alpha, 0, 1)
    n, total, multiplicity, odds = results(prior, n, total, multiplicity, odds)
    if isinstance(prior, Normal) and abs(skew) > _NEGLIGIBLE_SKEW * math.sqrt(prior.strength):
        families = [_skewed_family(prior, skew, n, total, multiplicity)]
    elif isinstance(prior, Normal):
        families = [_normal_family(prior, n, total, multiplicity)]
    else:
        tempered = multiplicity * np.minimum(odds, 1)
        families = [
            _beta_family(at_odds(prior, each), *(x[odds == each] for x in (n, total, tempered)))
            for each in np.unique(odds).tolist()
        ]

    def log_likelihood(shift: float, scale: float) -> float:
        return sum(family(shift, scale) for family in families)

    groups = [_ALTERNATIVES] if neutral is None else [_ALTERNATIVES, _around(neutral, prior)]
    alternatives = [each for group in groups for each in group]
    weights = [1 / len(groups) / len(group) for group in groups for _ in group]
    log_ratios = np.array([log_likelihood(*each) for each in alternatives]) - log_likelihood(0, 1)
    log_terms = log_ratios + np.log(weights)
    log_e_value = float(special.logsumexp(log_terms))
    if log_e_value < -math.log(alpha):
        return PriorCheck(log_e_value, None)
    return PriorCheck(log_e_value, _misfit(*alternatives[int(log_terms.argmax())]))


def _around(neutral: float, prior: Prior) -> list[tuple[float, float]]:
    """The alternatives under which candidates differ little from the neutral point."""
    centre, sd = location(prior)
    return [((place_neutral(neutral, prior) - centre) / sd, scale) for scale in _NEUTRAL_SCALES]


def _misfit(shift: float, scale: float) -> Misfit:
    """The larger of the two parts of the alternative's Kullback-Leibler divergence."""
    # Noisy results barely tell a narrow spread from a very narrow one, so those count alike.
    scale = max(scale, 0.5)
    if shift**2 > scale**2 - 1 - 2 * math.log(scale):
        return Misfit.TOO_LOW if shift > 0 else Misfit.TOO_HIGH
    return Misfit.TOO_NARROW if scale > 1 else Misfit.TOO_WIDE


def _normal_family(prior: Normal, n: Floats, total: Floats, multiplicity: Floats) -> _Family:
    scores, noise = (total / n - prior.mean) / prior.sd, prior.strength / n

    def log_likelihood(shift: float, scale: float) -> float:
        variances = scale**2 + noise
        deviances = np.log(variances) + (scores - shift) ** 2 / variances
        return -float((multiplicity * deviances).sum()) / 2

    return log_likelihood


def _skewed_family(
    prior: Normal, skew: float, n: Floats, total: Floats, multiplicity: Floats
) -> _Family:
    """A quasi-likelihood, whose variance rises with the mean as it does for a count.

    A run of zeros, or one large order, is then no more surprising than it should be.
    """
    slope = _VARIANCE_SLOPE * skew / math.sqrt(prior.strength)
    variances = np.maximum(1 + slope * _SCORES, _LEAST_VARIANCE)
    slopes, offsets = (
        integrate.cumulative_trapezoid(each / variances, _SCORES, initial=0)
        for each in (1, _SCORES)
    )
    precisions = np.minimum(n / prior.strength, _MOST_PRECISION)
    scores = (total / n - prior.mean) / prior.sd
    likelihoods = special.softmax(
        np.outer(precisions * scores, slopes) - np.outer(precisions, offsets), axis=1
    )

    def log_likelihood(shift: float, scale: float) -> float:
        weights = special.softmax(-(((_SCORES - shift) / scale) ** 2) / 2)
        return float(multiplicity @ np.log(likelihoods @ weights + np.finfo(float).tiny))

    return log_likelihood


def _beta_family(
    prior: Beta | BetaMixture, n: Floats, total: Floats, multiplicity: Floats
) -> _Family:
    data = Counts(n, total, multiplicity)
    weights, a, b = np.array([(w, beta.a, beta.b) for w, beta in BetaMixture.of(prior).parts]).T
    log_odds, variances = np.log(a / b), 1 / a + 1 / b
    centre, sd = location(prior)
    offsets = log_odds - centre

    def log_likelihood(shift: float, scale: float) -> float:
        moved = log_odds + np.clip((scale - 1) * offsets + shift * sd, -30, 30)
        shapes = (1 + np.exp([moved, -moved])) / (variances * scale**2)
        logs = np.array([data.log_likelihood(*shape) for shape in shapes.T])
        peak = logs.max(axis=0)
        mass = (weights[:, None] * np.exp(logs - peak)).sum(axis=0)
        return float((data.multiplicity * (peak + np.log(mass))).sum())

    return log_likelihood
