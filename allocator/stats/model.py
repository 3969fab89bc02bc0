"""What the solver needs to know about a kind of outcome."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from allocator.stats.bernoulli import BernoulliModel
from allocator.stats.normal import NormalModel
from allocator.stats.optimal import Sweep
from allocator.stats.priors import Floats, Normal
from allocator.stats.problem import Problem
from allocator.stats.thresholds import Totals


class Tally(NamedTuple):
    """Expectations over one candidate. They add over a mixture, so models give them as arrays."""

    discovery: float
    observations: float
    false_discovery: float
    observations_squared: float
    observations_if_discovered: float


class Model(Protocol):
    """A problem whose target is above its threshold. Arrays of totals run from n = 1."""

    threshold: float
    # Of one observation whose mean is the threshold.
    observation_sd: float
    # The relative accuracy worth asking of a result.
    tolerance: float

    def accept_at(self, horizon: int) -> Totals:
        """The least totals that are discoveries."""

    def extremes(self, horizon: int) -> tuple[Totals, Totals]:
        """Thresholds that never accept and never reject."""

    def unlikely_below(self, probability: float, horizon: int) -> Totals:
        """The totals under which the chance of meeting the target is less than `probability`."""

    def implausible_below(self, lookahead: int, level: float, horizon: int) -> Totals:
        """The heuristic's rejection thresholds."""

    def likelihood_bounds(self, mixing_sd: float, horizon: int) -> tuple[Totals, Totals]:
        """The mixture sequential probability ratio test's two thresholds."""

    def chance_at(self, horizon: int) -> float:
        """Roughly, the chance that a candidate observed to the horizon is a discovery there."""

    def cells(self, horizon: int) -> float:
        """Roughly, the states that a sweep visits for each standard deviation of its band."""

    def sweep(self, horizon: int, value: float) -> Sweep:
        """Backward induction, for a discovery worth `value`."""

    def tally(self, accept: Totals, reject: Totals) -> Floats:
        """The `Tally` of a candidate drawn from the prior."""

    def tally_by_truth(self, accept: Totals, reject: Totals) -> Callable[[float], Floats]:
        """The `Tally`, without false discoveries, as a function of the true mean."""

    def remaining(
        self, accept: Totals, reject: Totals, counts: NDArray[np.int64], totals: Floats
    ) -> Floats:
        """Expected further observations, for a row of totals at each knot before the horizon."""


def model_of(problem: Problem) -> Model:
    upward = problem.upward()
    if isinstance(upward.prior, Normal):
        return NormalModel(upward.prior, upward.threshold, upward.alpha)
    return BernoulliModel(upward.prior, upward.threshold, upward.alpha)
