"""What any thresholds achieve, computed rather than simulated."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from allocator import limits
from allocator.errors import InvalidInput
from allocator.stats.model import Tally, model_of
from allocator.stats.priors import Floats
from allocator.stats.problem import Problem
from allocator.stats.thresholds import Thresholds

# Rarer discoveries than this are lost in the terms that the sums leave out.
_RAREST = 1e-80
_POINTS = chebyshev.chebpts2(16)
_FIT = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))


@dataclass(frozen=True, slots=True)
class Performance:
    """What thresholds achieve, as long-run averages over many candidates.

    Attributes:
        observations_per_candidate: The observations that a candidate gets before its decision.
        discovery_probability: The share of candidates that are discovered.
        false_discovery_proportion: The share of discoveries that truly miss the target.
        power: The share of true winners that are discovered, or None if there are none.
        observations_per_discovery_sd: The spread of the observations between two discoveries.

    >>> performance = Performance(50, 0.02, 0.05, 0.1, 2400)
    >>> performance.observations_per_discovery, performance.expected_cost(candidate_cost=10)
    (2500.0, 3000.0)
    """

    observations_per_candidate: float
    discovery_probability: float
    false_discovery_proportion: float
    power: float | None
    observations_per_discovery_sd: float

    @property
    def observations_per_discovery(self) -> float:
        """The observations that one discovery takes, those of rejected candidates included."""
        return self.observations_per_candidate / self.discovery_probability

    @property
    def candidates_per_discovery(self) -> float:
        """The candidates that one discovery takes."""
        return 1 / self.discovery_probability

    def expected_cost(self, candidate_cost: float) -> float:
        """Return a discovery's cost in observations, if each candidate adds `candidate_cost`."""
        return (self.observations_per_candidate + candidate_cost) / self.discovery_probability


def evaluate(
    problem: Problem,
    thresholds: Thresholds,
    truths: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Performance:
    """Compute what thresholds achieve, without simulating them.

    Args:
        problem: The target, and the prior that candidates come from unless `truths` is given.
        thresholds: The thresholds to judge. They may have been solved for another prior.
        truths: True means to draw candidates from. One equal to the threshold meets the target.
        weights: How often each truth is drawn. By default they are drawn evenly.

    Returns:
        The long-run averages over such candidates.

    Raises:
        InvalidInput: If no candidate would ever be discovered.

    >>> from allocator.stats import Beta, solve
    >>> problem = Problem(Beta(50, 150), threshold=0.27)
    >>> thresholds = solve(problem, horizon=500).thresholds
    >>> round(evaluate(problem, thresholds, truths=[0.25, 0.3]).false_discovery_proportion, 2)
    0.01
    """
    if (thresholds.binary, thresholds.below) != (problem.binary, problem.below):
        raise InvalidInput(
            "these thresholds are for another kind of outcome or direction of target",
            field="thresholds",
        )
    model = model_of(problem)
    reached = slice(thresholds.max_observations)
    accept, reject = thresholds.accept_at[reached], thresholds.reject_below[reached]
    if truths is None:
        tally = Tally(*model.tally(accept, reject).tolist())
        winners = problem.probability(0, 0)
    else:
        means, shares = _upward_truths(problem, truths, weights)
        wins = means >= model.threshold
        by_truth = model.tally_by_truth(accept, reject)
        # Loose, since the last terms of a series far overstate the error in a sum over it.
        tolerance = 1000 * model.tolerance
        good = _sum_over(by_truth, means[wins], shares[wins], tolerance, np.zeros(5))
        sums = _sum_over(by_truth, means[~wins], shares[~wins], tolerance, good)
        tally = Tally(*sums.tolist())
        tally = tally._replace(false_discovery=float(sums[0] - good[0]))
        winners = float(shares[wins].sum())
    if not tally.discovery > _RAREST:
        raise InvalidInput(
            "no candidate would ever be discovered; move the threshold towards the candidates, "
            "or allow more observations before a rejection"
        )
    return _summarise(tally, winners)


def _summarise(tally: Tally, winners: float) -> Performance:
    # The wait T for a discovery is one candidate's length, plus a fresh T if it was rejected.
    mean = tally.observations / tally.discovery
    rejected = tally.observations - tally.observations_if_discovered
    mean_square = (tally.observations_squared + 2 * rejected * mean) / tally.discovery
    false_share = min(max(tally.false_discovery / tally.discovery, 0.0), 1.0)
    return Performance(
        observations_per_candidate=tally.observations,
        discovery_probability=min(tally.discovery, 1.0),
        false_discovery_proportion=false_share,
        power=min(tally.discovery * (1 - false_share) / winners, 1.0) if winners > 0 else None,
        observations_per_discovery_sd=math.sqrt(max(mean_square - mean * mean, 0.0)),
    )


def _upward_truths(
    problem: Problem, truths: ArrayLike, weights: ArrayLike | None
) -> tuple[Floats, Floats]:
    """The distinct true means in rising order, mirrored as the thresholds are, and their shares."""
    means = np.asarray(truths, dtype=np.float64).ravel()
    if not means.size:
        raise InvalidInput("truths is empty", field="truths")
    low, high = (0, 1) if problem.binary else (-limits.OUTCOME_MAGNITUDE, limits.OUTCOME_MAGNITUDE)
    if (wrong := np.flatnonzero(~((means >= low) & (means <= high)))).size:
        raise InvalidInput(
            f"truths[{wrong[0]}] must be from {low:g} to {high:g} (got {means[wrong[0]]})",
            field="truths",
        )
    if problem.below:
        means = 1 - means if problem.binary else -means
    shares = np.ones(means.size) if weights is None else np.asarray(weights, np.float64).ravel()
    if shares.size != means.size or not np.all((shares > 0) & np.isfinite(shares)):
        raise InvalidInput("weights must hold a positive number for each truth", field="weights")
    distinct, places = np.unique(means, return_inverse=True)
    return distinct, np.bincount(places, shares) / shares.sum()


def _sum_over(
    tally: Callable[[float], Floats], means: Floats, shares: Floats, tolerance: float, sums: Floats
) -> Floats:
    """Add the tallies of the sorted means, each times its share, to `sums`.

    A tally is smooth in the mean, so one polynomial stands in for it over any range where the
    error is small beside the sums. The best means come first, since they weigh the most.
    """
    if len(means) <= len(_POINTS):
        return sums + sum(tally(mean) * share for mean, share in zip(means, shares, strict=True))
    middle, radius = (means[-1] + means[0]) / 2, (means[-1] - means[0]) / 2
    series = _FIT @ np.array([tally(middle + radius * point) for point in _POINTS])
    terms = shares @ chebyshev.chebvander((means - middle) / radius, len(_POINTS) - 1)
    estimate: Floats = sums + terms @ series
    if np.all(np.abs(series[-2:]).sum(axis=0) * shares.sum() <= tolerance * estimate):
        return estimate
    upper = means > middle
    sums = _sum_over(tally, means[upper], shares[upper], tolerance, sums)
    return _sum_over(tally, means[~upper], shares[~upper], tolerance, sums)
