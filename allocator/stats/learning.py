"""Learn a prior from a search's own results, and carry it to an uneven split.

The fits in `fitting` find the one prior that explains the results best, and refuse when results
are few or alike. These average over all the priors that the results still allow, as `population`
describes, so they always answer, and what is not yet known shows as a wider prior.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from allocator.stats.checks import check_between
from allocator.stats.population import Belief, location, place_neutral, predict, results
from allocator.stats.priors import Beta, BetaMixture, Floats, Normal, Prior

# Standard deviations of the log odds. Their tails are exponential at worst, hence the reach.
_SCORES = np.linspace(-30, 30, 1201)
# The shares of outliers that are thought equally likely. None is 0, so that some candidate can
# always be discovered, and thresholds stay quick to solve.
_OUTLIER_SHARES = (0.003, 0.01, 0.03, 0.12, 0.4)
# What is believed with no prior stated, in the logarithm of a candidate's ratio to its control.
_TYPICAL_HARM = 0.015
_TYPICAL_SCALE = 0.03
_SPREAD_SCALE = 0.04
_OUTLIER_SD = 0.25
# The share of untested candidates that meet the target is kept between these.
_FEWEST_WINNERS = 0.001
_MOST_WINNERS = 0.5
_STRONGEST = 1e14


def refit_prior(
    prior: Prior,
    n: ArrayLike,
    total: ArrayLike,
    multiplicity: ArrayLike = 1,
    odds: ArrayLike = 1,
    *,
    neutral: float | None = None,
) -> Prior:
    """Fit a stated prior again to a search's own results, however few or alike they are.

    Args:
        prior: The stated prior. It serves as a weak first guess, which results soon outweigh.
        n: Each candidate's number of observations. Include the rejected and the running ones.
        total: The sum of each candidate's observations.
        multiplicity: How many candidates had each result.
        odds: Under a lift target, each candidate's weight in the traffic against its control's.
        neutral: The true mean of a candidate that changes nothing, such as 0.5 for a share. If it
            is given, the first guess is centred there, and only the stated spread is used.

    Returns:
        The distribution of the next candidate's true mean. A `Normal` gives a `Normal` with the
        same `observation_sd`, and the others give a `BetaMixture`, which under a lift target is on
        the share of an even split. With no results, the prior is returned as it is.

    >>> hopeful = Beta.from_mean_sd(0.06, 0.01)
    >>> round(refit_prior(hopeful, n=1000, total=[34, 40, 46], multiplicity=20).mean, 3)
    0.04
    """
    rows = results(prior, n, total, multiplicity, odds)
    if not len(rows.n):
        return prior
    centre, sd = location(prior)
    # A prior is mostly refitted because its centre was wrong, so that centre is trusted less.
    typical = (centre, sd) if neutral is None else (place_neutral(neutral, prior), sd / 3)
    if not isinstance(prior, Normal):
        return _mixture(*predict(Belief(*typical, sd / 3, 1.5 * sd, _OUTLIER_SHARES), rows))
    means, parts = predict(Belief(*typical, sd / 3, sd, (0.0,)), rows, prior.observation_sd)
    weights = parts.sum(axis=0)
    mean = float(weights @ means)
    return Normal(mean, math.sqrt(weights @ (means - mean) ** 2), prior.observation_sd)


def learn_lift_prior(
    n: ArrayLike = (),
    total: ArrayLike = (),
    multiplicity: ArrayLike = 1,
    odds: ArrayLike = 1,
    *,
    target_lift: float,
    lower_is_better: bool = False,
) -> BetaMixture:
    """Give the prior for the next candidates of a search for a lift that states no prior.

    It starts out sceptical: most candidates are within a few percent of the control, and a few are
    far from it. Call it again whenever the conversions counted have grown by a third.

    Args:
        n: Each candidate's conversions plus its control's. Include the rejected and running ones.
        total: How many of those were the candidate's own.
        multiplicity: How many candidates had each result.
        odds: Each candidate's weight in the traffic against its control's.
        target_lift: The improvement sought, such as 0.05 for 5%.
        lower_is_better: Whether that improvement is a fall, so that 0.05 means 5% fewer.

    Returns:
        A prior on the share of an even split. Under it some candidates meet the target, and at
        most half do, so thresholds can be solved for any alpha below a half.

    >>> round(learn_lift_prior(target_lift=0.05).mean, 2)
    0.5
    >>> varied = learn_lift_prior(400, [170, 200, 230], multiplicity=30, target_lift=0.05)
    >>> round(varied.sd, 2)
    0.06
    """
    sign = -1 if lower_is_better else 1
    check_between("target_lift", target_lift, *((-1e6, 1) if lower_is_better else (-1, 1e6)))
    target = math.log1p(sign * target_lift)
    outlier_sd = max(_OUTLIER_SD, abs(target))
    belief = Belief(
        -sign * _TYPICAL_HARM, _TYPICAL_SCALE, _SPREAD_SCALE, outlier_sd, _OUTLIER_SHARES
    )
    learnt = _mixture(*predict(belief, results(Beta(1, 1), n, total, multiplicity, odds)))

    def winners(prior: Beta | BetaMixture) -> float:
        threshold = float(special.expit(target))
        return prior.cdf(threshold) if lower_is_better else prior.sf(threshold)

    # Results far to one side of the target leave nothing to solve, so some candidates are put on
    # its other side.
    share = winners(learnt)
    wanted = min(max(share, _FEWEST_WINNERS), _MOST_WINNERS)
    if wanted == share:
        return learnt
    centre = target + sign * math.copysign(_OUTLIER_SD, wanted - share)
    other = Beta(*((1 + np.exp([centre, -centre])) / (_OUTLIER_SD / 2) ** 2).tolist())
    weight = (wanted - share) / (winners(other) - share)
    return BetaMixture(
        (*((1 - weight) * each for each in learnt.weights), weight), (*learnt.components, other)
    )


def reachable_threshold(prior: Prior, *, below: bool = False, share: float = 0.05) -> float:
    """Give the threshold that a `share` of candidates would meet: by default, one in twenty.

    A candidate meets it with a true mean above it, or under it if `below` is set. The threshold
    is in the prior's units, so a share q of an even split stands for a lift of q / (1 - q) - 1.

    >>> round(reachable_threshold(Normal(40, 2, observation_sd=25)), 1)
    43.3
    """
    check_between("share", share, 0, 1)
    return prior.quantile(share if below else 1 - share)


def at_odds(prior: Beta | BetaMixture, odds: float) -> Beta | BetaMixture:
    """Carry a prior on the share of an even split to the share at other odds.

    A candidate with `odds` times its control's visitors, and r times its rate, has the share
    r * odds / (1 + r * odds) of their conversions. That share is not a Beta, so each component
    becomes the Beta with the same mean and variance. At odds of 1 the prior is returned as it is.

    >>> round(at_odds(Beta(200, 200), 1 / 8).mean, 4)
    0.1115
    """
    check_between("odds", odds, 0)
    if odds == 1:
        return prior
    if isinstance(prior, BetaMixture):
        return BetaMixture(prior.weights, tuple(_carry(beta, odds) for beta in prior.components))
    return _carry(prior, odds)


def _carry(beta: Beta, odds: float) -> Beta:
    a, b = beta.a, beta.b
    steps = _SCORES * math.sqrt(special.polygamma(1, [a, b]).sum())
    log_odds = math.log(a / b) + steps
    weights = special.softmax(a * special.log_expit(log_odds) + b * special.log_expit(-log_odds))
    return _matching_beta(log_odds + math.log(odds), weights)


def _mixture(log_odds: Floats, parts: Floats) -> BetaMixture:
    """A Beta for each row of `parts`, which gives the chances of those log odds."""
    weights = parts.sum(axis=1)
    betas = (_matching_beta(log_odds, part) for part in parts / weights[:, None])
    return BetaMixture(tuple(weights.tolist()), tuple(betas))


def _matching_beta(log_odds: Floats, weights: Floats) -> Beta:
    """The Beta with the mean and variance of a rate that has those log odds by those chances."""
    shares, rests = special.expit(np.outer([1, -1], log_odds))
    mean = float(weights @ shares)
    spread, variance = float(weights @ (shares * rests)), float(weights @ (shares - mean) ** 2)
    strength = spread / max(variance, spread / _STRONGEST)
    return Beta(mean * strength, float(weights @ rests) * strength)
