"""Learn a prior from a search's own results, and carry it to an uneven split."""

import math

import numpy as np
from scipy import special

from allocator.stats.checks import check_between
from allocator.stats.priors import Beta, BetaMixture

# Standard deviations of the log odds. Their tails are exponential at worst, hence the reach.
_SCORES = np.linspace(-30, 30, 1201)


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
    shares, rests = special.expit(np.outer([1, -1], log_odds + math.log(odds)))
    mean = float(weights @ shares)
    strength = float(weights @ (shares * rests) / (weights @ (shares - mean) ** 2))
    return Beta(mean * strength, float(weights @ rests) * strength)
