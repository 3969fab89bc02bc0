"""The trade-off between a candidate's visitors and its chance of discovery."""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from allocator import stats
from allocator.engine.metrics.observer import Observer
from allocator.stats.model import model_of
from allocator.stats.optimal import Sweep

_COST_STEP = 2.5
_CHEAPER_STEPS = 7
_DEARER_STEPS = 3
# At this many times a candidate's visitors, a higher cost discovers next to nothing more.
_AMPLE_COST_RATIO = 50
_INTERPOLATED = 200


class Effort(NamedTuple):
    """What thresholds for one candidate cost do with the average candidate, in visitors."""

    cost: float
    observed: float
    discovery_probability: float

    @classmethod
    def of(cls, observer: Observer, solution: stats.Solution) -> Self:
        scale, performance = observer.visitors_per_observation, solution.performance
        return cls(
            solution.candidate_cost * scale,
            performance.observations_per_candidate * scale,
            performance.discovery_probability,
        )

    def scaled(self, factor: float) -> "Effort":
        """The same, where evidence takes this many times the visitors."""
        return Effort(factor * self.cost, factor * self.observed, self.discovery_probability)


class Frontier:
    """The optimal policy's efforts at costs around that of one solution, cheapest first."""

    def __init__(self, observer: Observer, solution: stats.Solution) -> None:
        model, scale = model_of(observer.problem), observer.visitors_per_observation
        efforts = [Effort.of(observer, solution)]
        # A sweep at any value of a discovery is optimal for some cost, so no point needs a solve.
        for factor, steps in ((1 / _COST_STEP, _CHEAPER_STEPS), (_COST_STEP, _DEARER_STEPS)):
            last: Sweep | stats.Performance = solution.performance
            cost, observed = max(solution.candidate_cost, 1), efforts[0].observed / scale
            for _ in range(steps):
                if factor > 1 and cost > _AMPLE_COST_RATIO * observed:
                    break
                last = model.sweep(solution.thresholds.horizon, last.expected_cost(cost * factor))
                if last.saving <= 0:
                    break
                cost, observed = last.saving, last.observations
                efforts.append(Effort(cost * scale, observed * scale, last.discovery_probability))
        self.efforts = sorted(efforts)

        logs = np.log(np.maximum(self.efforts, np.finfo(float).tiny))
        places = np.linspace(0, len(logs) - 1, _INTERPOLATED * len(logs))
        columns = [np.interp(places, range(len(logs)), column) for column in logs.T]
        self._dense = [Effort(*row) for row in np.exp(columns).T.tolist()]

    def cheapest(self, is_enough: Callable[[Effort], bool]) -> Effort:
        """The cheapest effort that is enough, or the dearest if none is."""
        found = bisect_left(self._dense, True, key=is_enough)
        return self._dense[min(found, len(self._dense) - 1)]
