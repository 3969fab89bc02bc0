"""How the observations that candidates get are distributed under the prior."""

import math

import numpy as np

from allocator import stats
from allocator.stats.model import Tally, model_of
from allocator.stats.priors import Floats

_GROWTH = 1.4


class Lengths:
    """Lengths are multiples of the average candidate's observations.

    The thresholds are cut short at counts that grow by steps. What each cut would achieve is exact,
    and the distribution is taken to be straight in between.
    """

    def __init__(self, problem: stats.Problem, thresholds: stats.Thresholds) -> None:
        last = thresholds.max_observations
        steps = np.geomspace(1, last, 2 + int(math.log(last, _GROWTH))).round().astype(int)
        # A test of fixed size decides everything at its last count.
        counts = np.unique([0, *steps, last - 1])
        model, discovered, observed = model_of(problem), [0.0], [0.0]
        for count in counts[1:]:
            accept, reject = thresholds.accept_at[:count], thresholds.reject_below[:count].copy()
            reject[-1] = accept[-1]
            tally = Tally(*model.tally(accept, reject).tolist())
            discovered.append(tally.discovery)
            observed.append(tally.observations)

        self._lengths = counts / observed[-1]
        self._discovered = np.maximum.accumulate(discovered)
        # A step adds observations in proportion to the share of candidates that run through it.
        running = np.clip(np.diff(observed) / np.diff(counts), 0, 1)
        ended = 1 - np.array([1, *np.sqrt(running[:-1] * running[1:]), 0])
        self._rejected = np.maximum.accumulate(ended - self._discovered)

    def of_discoveries(self, shares: Floats | float) -> Floats:
        """The lengths within which these shares of the discoveries are made."""
        return np.asarray(np.interp(shares * self._discovered[-1], self._discovered, self._lengths))

    def of_rejections(self, shares: Floats) -> Floats:
        return np.asarray(np.interp(shares * self._rejected[-1], self._rejected, self._lengths))
