"""How fast candidates pass through a search in the long run, without simulating them.

Each takes its observed visitors, and strands some who are still in flight when it is decided. So a
week finishes traffic / (observed + stranded) candidates, or as many as the team submits if that is
fewer. The optimal thresholds trade one for the other: a higher candidate cost observes each
candidate for longer, and discovers more of them.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from allocator import stats
from allocator.engine.metrics.observer import Observer
from allocator.engine.search.policy import Conditions
from allocator.engine.search.settings import Search
from allocator.stats.model import model_of
from allocator.stats.optimal import Sweep

WEEKS_PER_QUARTER = 13

# Routing sends few visitors to a candidate that is about to be rejected, which spares it about
# this share of a candidate's observed visitors. Fitted to runs of the engine.
_SPARED = 0.7
# Charging for more stranded observations takes long to solve, and changes little.
_MOST_CHARGED = 500_000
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


@dataclass(frozen=True, slots=True)
class Capacity:
    """What a search has to work with. Every outcome is taken to need the whole window."""

    candidates_per_week: float
    visitors_per_week: float
    window_weeks: float
    max_running: int

    @property
    def available(self) -> float:
        """Visitors for each candidate submitted."""
        return self.visitors_per_week / self.candidates_per_week

    def stranded(self, observed: float) -> float:
        """For each candidate: its even share of the visitors in flight, less what routing spares.

        With one place, or far more in flight than a candidate needs, there is nothing to spare.
        """
        share = self.visitors_per_week * self.window_weeks / self.max_running
        return share**2 / (share + _SPARED * (1 - 1 / self.max_running) * observed)

    def load(self, effort: Effort) -> float:
        """The traffic that the submitted candidates need, over the traffic that there is."""
        return (effort.observed + self.stranded(effort.observed)) / self.available

    def decided_per_week(self, effort: Effort) -> float:
        return self.candidates_per_week / max(self.load(effort), 1)

    def discoveries_per_quarter(self, effort: Effort) -> float:
        return WEEKS_PER_QUARTER * self.decided_per_week(effort) * effort.discovery_probability

    def days_per_candidate(self, effort: Effort) -> float:
        # While there is a queue every place is taken, and Little's law applies. But a candidate
        # starts only when all the others await an outcome, so few in flight mean few running.
        in_flight = self.visitors_per_week * self.window_weeks
        weeks = min(self.max_running, 1 + in_flight) / self.decided_per_week(effort)
        if (load := self.load(effort)) < 1:
            # A candidate shares the traffic with half of its week's batch, and with any backlog.
            sharing = max((self.candidates_per_week + 1) / 2, 1) + load**2 / (1 - load)
            sharing = min(sharing, self.max_running, 1 + in_flight)
            weeks = min(
                weeks, sharing * effort.observed / self.visitors_per_week + self.window_weeks
            )
        return 7 * max(weeks, self.window_weeks)

    def conditions(self, search: Search, observed: float) -> Conditions:
        """What the service would measure, were candidates observed for this many visitors."""
        scale = search.observer.visitors_per_observation
        stranded = min(self.stranded(observed) / scale, _MOST_CHARGED)
        return Conditions(stranded, self.available / scale)


class Frontier:
    """The optimal policy's efforts at costs around that of one solution, cheapest first."""

    def __init__(self, search: Search, solution: stats.Solution) -> None:
        model, scale = model_of(search.problem), search.observer.visitors_per_observation
        efforts = [Effort.of(search.observer, solution)]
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

    def paced(self, capacity: Capacity) -> Effort:
        """Where pacing settles: the least cost that pays for stranded visitors and leaves no
        traffic idle."""
        for effort in self._dense:
            if effort.cost >= capacity.stranded(effort.observed) and capacity.load(effort) >= 1:
                return effort
        return self._dense[-1]
