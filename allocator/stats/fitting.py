"""Learn a prior from past candidates, by maximising the marginal likelihood of their results.

That stays valid when candidates were stopped sequentially, provided that the rejected ones are
included. With `components` unset, BIC chooses how many Betas to mix; a mixture of one is returned
as a `Beta`. Every fit is deterministic. For results too few or too alike for these fits, see
`learning.refit_prior`.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from allocator import limits
from allocator.errors import InvalidInput
from allocator.stats.likelihoods import (
    Counts,
    Likelihood,
    Rates,
    Shares,
    columns,
    require,
    require_successes,
)
from allocator.stats.mixture_fit import ROWS_PER_COMPONENT, fit_single, grow
from allocator.stats.priors import Beta, BetaMixture, Normal

_FEWEST_CANDIDATES = 5
_STRONGEST = 1e12
# Half of chi-squared's 90% point: a 5% test of "no spread", which lies on the boundary.
_EVIDENCE_OF_SPREAD = 1.353
_NO_SPREAD = "the candidates differ no more than chance would make them, so their spread is unknown"


class NotEnoughData(InvalidInput):
    """The results are too few or too alike to say what the prior is.

    >>> fit_counts(n=100, total=[3, 9])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    allocator.stats.fitting.NotEnoughData: ... it takes results of 5 candidates (got 2); ...
    """

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"not enough data to fit a prior: {cause}; until there are more results, state the "
            "prior as a typical value and a spread"
        )


def fit_counts(
    n: ArrayLike,
    total: ArrayLike,
    multiplicity: ArrayLike = 1,
    *,
    components: int | None = None,
) -> Beta | BetaMixture:
    """Fit the prior of rates to past candidates' counts, with their sampling noise taken out.

    Args:
        n: Each candidate's number of trials.
        total: Each candidate's number of successes.
        multiplicity: How many candidates had each result.
        components: How many Betas to mix. If it is unset, the data decide.

    Returns:
        One Beta, or a mixture of several.

    Raises:
        NotEnoughData: If the candidates are under five, or differ no more than by chance.

    >>> prior = fit_counts(n=1000, total=[18, 25, 30, 34, 41, 52])
    >>> round(prior.mean, 3), round(prior.sd, 3)
    (0.033, 0.009)
    """
    n, total, multiplicity = columns(n=n, total=total, multiplicity=multiplicity)
    require_successes(n, total)
    require(multiplicity >= 0, "multiplicity", multiplicity, "at least 0")
    seen = (n > 0) & (multiplicity > 0)
    data = Counts(n[seen], total[seen], multiplicity[seen])
    _require_candidates(data.multiplicity.sum(), components)
    if not ((data.total > 0) & (data.total < data.n)).any():
        raise NotEnoughData("no candidate has both a success and a failure")
    mean = float((data.multiplicity * data.total).sum() / (data.multiplicity * data.n).sum())
    # Beta(a, b) tends to one shared rate as it gets stronger.
    alike = data.log_likelihood(mean * 1e18, (1 - mean) * 1e18) * data.multiplicity
    return _fit_noisy(data, mean, float(alike.sum()), float(data.n.max()), components)


def fit_rates(rates: ArrayLike, *, components: int | None = None) -> Beta | BetaMixture:
    """Fit the prior of rates to past candidates' `rates`, taken as exact.

    The result is one Beta or a mixture, of as many `components` as given or as the data support.
    No Beta gives exactly 0 or 1, so such a rate is moved halfway to the nearest other rate.
    Rates that are under five, or nearly all equal, raise `NotEnoughData`.

    >>> prior = fit_rates([0.018, 0.025, 0.030, 0.034, 0.041, 0.052])
    >>> round(prior.mean, 3), round(prior.sd, 3)
    (0.033, 0.011)
    """
    (rates,) = columns(rate=rates)
    require((rates >= 0) & (rates <= 1), "rate", rates, "from 0 to 1")
    _require_candidates(len(rates), components)
    inner = np.unique(rates[(rates > 0) & (rates < 1)])
    if len(inner) < 3:
        raise NotEnoughData("it takes three different rates between 0 and 1 to show their spread")
    rates = np.clip(rates, max(inner[0] / 2, 1e-300), min((1 + inner[-1]) / 2, 1 - 2**-53))
    data, mean, sd = Rates(rates), float(rates.mean()), float(rates.std())
    variance_of_one = mean * (1 - mean)
    if not sd**2 * _STRONGEST > variance_of_one:
        raise NotEnoughData("the rates are all but equal, so their spread is unknown")
    single = fit_single(data, mean, variance_of_one / sd**2, _STRONGEST)
    # On tied rates, a component could gain without end by narrowing to a spike.
    narrowest = max(float(np.median(np.diff(inner))), sd / 100)
    strongest = max(variance_of_one / narrowest**2, 2 * math.exp(single.mixture[0, 2]))
    return grow(data, single, components, min(strongest, _STRONGEST)).prior()


def fit_shares(
    n: ArrayLike,
    total: ArrayLike,
    control_n: ArrayLike,
    control_total: ArrayLike,
    *,
    components: int | None = None,
) -> Beta | BetaMixture:
    """Fit the prior for a lift target to past tests. Their splits need not have been even.

    Args:
        n: Each candidate's visitors.
        total: Each candidate's conversions.
        control_n: The visitors of each candidate's control.
        control_total: The conversions of each candidate's control.
        components: How many Betas to mix. If it is unset, the data decide.

    Returns:
        A prior on r / (1 + r), the candidate's share of conversions under an even split, where r
        is the ratio of its rate to its control's.

    Raises:
        NotEnoughData: If the tests are under five, or differ no more than by chance.

    >>> prior = fit_shares(10_000, [300, 360, 400, 440, 520], control_n=10_000, control_total=400)
    >>> round(prior.mean, 2), round(prior.sd, 2)
    (0.5, 0.04)
    """
    arms = columns(n=n, total=total, control_n=control_n, control_total=control_total)
    require_successes(*arms[:2])
    require_successes(*arms[2:])
    seen = (arms[0] > 0) & (arms[2] > 0) & (arms[1] + arms[3] > 0)
    n, total, control_n, control_total = (column[seen] for column in arms)
    _require_candidates(len(n), components)
    if not ((total > 0) & (control_total > 0)).any():
        raise NotEnoughData("in no test did both the candidate and its control convert")
    # Given the visitors of each arm, conversions vary less than a binomial split of them would,
    # by the factor 1 - rate. Counting each for that much more keeps the spread from shrinking.
    worth = 1 / (1 - (total + control_total) / (n + control_n + 1))
    conversions = (total + control_total) * worth
    data = Shares(conversions, total * worth, n / control_n)
    mean = float((total / n).sum() / (total / n + control_total / control_n).sum())
    largest = float(conversions.max())
    alike = optimize.minimize_scalar(
        lambda log_odds: (
            conversions * np.logaddexp(0, log_odds + np.log(n / control_n))
            - total * worth * log_odds
        ).sum(),
        bounds=(-30, 30),
        options={"xatol": 1e-9},
    )
    return _fit_noisy(data, mean, -float(alike.fun), largest, components)


def fit_normal(n: ArrayLike, total: ArrayLike, sum_squares: ArrayLike) -> Normal:
    """Fit the prior of numeric means, and the standard deviation of one outcome.

    Args:
        n: Each candidate's number of outcomes.
        total: The sum of each candidate's outcomes.
        sum_squares: The sum of the squares of each candidate's outcomes.

    Returns:
        The prior, with its `observation_sd`.

    Raises:
        NotEnoughData: If the candidates are under five, or differ no more than by chance.

    >>> means = np.array([34, 38, 40, 42, 46])
    >>> prior = fit_normal(100, 100 * means, 100 * (means**2 + 20**2))
    >>> round(prior.mean), round(prior.sd, 1), round(prior.observation_sd)
    (40, 3.5, 20)
    """
    n, total, sum_squares = columns(n=n, total=total, sum_squares=sum_squares)
    require(n >= 0, "n", n, "at least 0")
    n, total, sum_squares = (column[n > 0] for column in (n, total, sum_squares))
    _require_candidates(len(n), None)
    means = total / n
    scatter = sum_squares - total * means
    require(scatter >= -1e-6 * sum_squares, "sum_squares", sum_squares, "at least total^2 / n")
    within = float(scatter.sum())
    if within <= 1e-13 * sum_squares.sum():
        raise NotEnoughData("no candidate's outcomes vary, so the observation sd is unknown")

    def profile(log_ratio: float) -> tuple[float, float, float]:
        """Given log (sd / observation sd)^2: the best deviance, and its mean and variance."""
        precisions = n / (1 + n * math.exp(log_ratio))
        mean = float(np.average(means, weights=precisions))
        variance = float((within + (precisions * (means - mean) ** 2).sum()) / n.sum())
        return float(n.sum() * math.log(variance) - np.log(precisions).sum()), mean, variance

    # The profile is flat for small ratios and can have two dips, so a scan goes first.
    coarse = min(range(-40, 41), key=lambda log_ratio: profile(log_ratio)[0])
    best = optimize.minimize_scalar(lambda x: profile(x)[0], bounds=(coarse - 1, coarse + 1)).x
    deviance, mean, variance = profile(best)
    if profile(-math.inf)[0] - deviance < 2 * _EVIDENCE_OF_SPREAD:
        raise NotEnoughData(_NO_SPREAD)
    return Normal(mean, math.sqrt(variance * math.exp(best)), math.sqrt(variance))


def _fit_noisy(
    data: Likelihood, mean: float, alike: float, largest_n: float, components: int | None
) -> Beta | BetaMixture:
    """`alike` is the log likelihood if all candidates had one rate."""
    # The likelihood flattens as the strength grows, so a search must not start out there.
    strength = max(
        np.geomspace(1, 100 * largest_n, 15).tolist(),
        key=lambda s: float((data.evaluate(mean * s, (1 - mean) * s)[0] * data.multiplicity).sum()),
    )
    single = fit_single(data, mean, strength, min(1e4 * largest_n, _STRONGEST))
    if single.log_likelihood - alike < _EVIDENCE_OF_SPREAD:
        raise NotEnoughData(_NO_SPREAD)
    # The data cannot tell a component much narrower than their own noise from a spike.
    strongest = 10 * max(largest_n, math.exp(single.mixture[0, 2]))
    return grow(data, single, components, min(strongest, _STRONGEST)).prior()


def _require_candidates(count: float, components: int | None) -> None:
    if components is not None and not 1 <= components <= limits.MIXTURE_COMPONENTS:
        raise InvalidInput(
            f"components must be from 1 to {limits.MIXTURE_COMPONENTS} (got {components})",
            field="components",
        )
    fewest = (
        components * ROWS_PER_COMPONENT if components and components > 1 else _FEWEST_CANDIDATES
    )
    if count < fewest:
        raise NotEnoughData(f"it takes results of {fewest} candidates (got {count:.0f})")
