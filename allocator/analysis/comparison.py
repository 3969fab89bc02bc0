"""Every policy on the same candidates, as in section 4 of Schmit, Shah and Johari (2019).

Nothing is simulated: each policy's thresholds are evaluated on the candidates' true means.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from allocator import limits, stats
from allocator.errors import InvalidInput
from allocator.files import Results
from allocator.stats.fitting import fit_rates
from allocator.stats.priors import Floats

# The paper's horizon of 5,000 is this many times the observations that its prior is worth.
_HORIZON_PER_STRENGTH = 22
_SHORTEST_HORIZON = 100
# Evaluating six policies at eight targets takes under a minute up to here.
_LONGEST_HORIZON = 200_000
_TARGETS = 8


@dataclass(frozen=True, slots=True)
class Entry:
    """One policy at one target. Without a `performance`, `failure` says why it finds nothing."""

    policy: str
    threshold: float
    performance: stats.Performance | None
    failure: str = ""


def fit_prior(results: Results, mixture: bool, observation_sd: float | None) -> stats.Prior:
    """The prior that every policy is given: a mixture of Betas, or else `moment_prior`."""
    truths = results.rates
    if observation_sd is not None:
        if mixture:
            raise InvalidInput("--mixture is for rates, so it takes no --observation-sd")
    elif (outside := (truths < 0) | (truths > 1)).any():
        index = int(outside.argmax())
        raise InvalidInput(
            f"{results.labels[index]} has a rate of {truths[index]:g}, which is not from 0 to 1; "
            "write 3% as 3% or 0.03, or give --observation-sd if these are numeric means"
        )
    return fit_rates(truths) if mixture else moment_prior(truths, observation_sd)


def moment_prior(truths: Floats, observation_sd: float | None = None) -> stats.Prior:
    """The paper's prior: a Beta with the truths' mean and variance, or a Normal for numbers."""
    mean, sd = float(truths.mean()), float(truths.std())
    if len(np.unique(truths)) < 3:
        raise InvalidInput("a comparison needs at least three different rates, to fit a prior")
    if observation_sd is None:
        return stats.Beta.from_mean_sd(mean, sd)
    return stats.Normal(mean, sd, observation_sd)


def default_horizon(prior: stats.Prior) -> int:
    """A round horizon that is to this prior what 5,000 is to the paper's."""
    if isinstance(prior, stats.Normal):
        strength = prior.strength
    else:
        strength = prior.mean * (1 - prior.mean) / prior.sd**2
    horizon = min(max(_HORIZON_PER_STRENGTH * strength, _SHORTEST_HORIZON), _LONGEST_HORIZON)
    return int(float(f"{horizon:.0e}"))


def default_thresholds(truths: Floats) -> list[float]:
    """Round, evenly spaced targets, from about the median candidate to the best in a hundred."""
    low, high = np.quantile(truths, [0.5, 0.99]).tolist()
    if low == high:
        low = float(truths.mean())
    digits = -round(math.log10((high - low or float(truths.std())) / _TARGETS) - 0.2)
    step = max(round((high - low) / (_TARGETS - 1), digits), 10.0**-digits)
    first = math.floor(low / step) * step
    spaced = (round(first + index * step, digits) for index in range(_TARGETS + 1))
    inside = [each for each in spaced if truths.min() < each < truths.max()]
    return inside[:_TARGETS] or [float(truths.mean())]


def contestants(horizon: int, size: int | None = None) -> dict[str, tuple[stats.Policy, int]]:
    """Each policy with its horizon, in the proportions that the paper has at 5,000."""

    def fifths(count: int) -> int:
        return min(max(horizon * count // 5, 1), limits.HORIZON)

    size = size or fifths(1)
    return {
        "optimal": (stats.Optimal(), horizon),
        "heuristic": (stats.Heuristic(lookahead=fifths(2)), horizon),
        "bayesian_sequential": (stats.BayesianSequential(), fifths(4)),
        "msprt": (stats.Msprt(), horizon),
        "early_stopping": (stats.EarlyStopping(size), size),
        "fixed_sample": (stats.FixedSample(size), size),
    }


def compare(
    problem: stats.Problem,
    truths: Floats,
    policies: dict[str, tuple[stats.Policy, int]],
    candidate_cost: float = 0.0,
) -> Iterator[Entry]:
    """Each policy's results, with candidates drawn evenly from `truths`."""
    for name, (policy, horizon) in policies.items():
        try:
            solution = stats.solve(problem, policy, horizon=horizon, candidate_cost=candidate_cost)
            performance = stats.evaluate(problem, solution.thresholds, truths)
        except InvalidInput as error:
            yield Entry(name, problem.threshold, None, str(error))
        else:
            yield Entry(name, problem.threshold, performance)
