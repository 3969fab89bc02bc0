"""How the observations that candidates get are distributed, exactly, under the prior."""

import math

import numpy as np

from allocator import stats
from allocator.stats.model import Tally, model_of
from allocator.stats.priors import Floats

_GROWTH = 1.4


class Lengths:
    """The thresholds cut short at counts that grow by steps, and what each cut would achieve.

    Progress is told on a `clock` on which all the candidates that take visitors advance alike, and
    the average candidate takes 1. With a shared control they get equal traffic, so the clock counts
    observations. Otherwise routing gives each visitors in proportion to those that it still needs.
    """

    def __init__(self, problem: stats.Problem, thresholds: stats.Thresholds, shared: bool) -> None:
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

        mean, gains = observed[-1], np.maximum(np.diff(observed), 0)
        running = np.minimum.accumulate(np.clip(gains / np.diff(counts), 1e-300, 1))
        ticks = np.diff(counts).astype(float)
        if not shared:
            still_needed = (np.cumsum(gains[::-1])[::-1] - gains / 2) / running
            ticks /= np.maximum(still_needed, 1)
        self.clock: Floats = np.cumsum([0, *ticks]) / (ticks @ running)
        self.work: Floats = counts / mean
        """The observations by each time on the clock, over those of the average candidate."""
        self._discovered = np.maximum.accumulate(discovered)
        # The share that is running over a step is taken to be the share at its middle.
        ended = 1 - np.array([1, *np.sqrt(running[:-1] * running[1:]), 0])
        self._rejected = np.maximum.accumulate(ended - self._discovered)

    def of_discoveries(self, shares: Floats | float) -> Floats:
        """The times on the clock by which these shares of the discoveries are made."""
        return np.asarray(np.interp(shares * self._discovered[-1], self._discovered, self.clock))

    def of_rejections(self, shares: Floats) -> Floats:
        return np.asarray(np.interp(shares * self._rejected[-1], self._rejected, self.clock))
