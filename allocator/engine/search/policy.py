"""A search's solved thresholds, together with the settings that they were solved for."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from allocator import stats
from allocator.engine.metrics.observer import Observer
from allocator.engine.search.settings import Search
from allocator.engine.targets import Target


@dataclass(frozen=True, slots=True)
class Conditions:
    """What thresholds depend on beyond the settings. The field names are a stored format."""

    stranded: float = 0.0
    """Observations' worth of visitors whose candidate is rejected before their outcomes count."""
    available: float | None = None
    """Traffic divided by candidates submitted, in observations, if known."""
    control_gain: float = 0.0
    """How far promotions have moved the control from the one that the prior describes."""

    def observer(self, search: Search) -> Observer:
        """How the search reads outcomes under these conditions."""
        if not self.control_gain:
            return search.observer
        question = replace(search.observer.question, control_gain=self.control_gain)
        return search.metric.observer(question)


@dataclass(frozen=True, slots=True)
class PolicySummary:
    number: int
    name: str
    target: Target
    alpha: float
    horizon: int
    candidate_cost: float
    lower_is_better: bool = False


@dataclass(frozen=True, slots=True)
class Posterior:
    mean: float
    lower: float
    upper: float
    probability: float
    lift: float | None = None
    lift_lower: float | None = None
    lift_upper: float | None = None


@dataclass(frozen=True, eq=False)
class SolvedPolicy:
    """Immutable: a candidate keeps the one that it started with."""

    number: int
    search: Search
    conditions: Conditions
    solution: stats.Solution

    @cached_property
    def observer(self) -> Observer:
        return self.conditions.observer(self.search)

    @cached_property
    def summary(self) -> PolicySummary:
        search = self.search
        cost = search.candidate_cost
        if cost is None:
            cost = self.solution.candidate_cost * self.observer.visitors_per_observation
        horizon = self.solution.thresholds.horizon
        return PolicySummary(
            self.number,
            search.policy_name,
            search.target,
            search.alpha,
            horizon,
            cost,
            search.lower_is_better,
        )

    def posterior(self, observations: int, total: float) -> Posterior | None:
        """None without observations: the prior alone would pass for a result."""
        return _posterior(self.observer, observations, total) if observations else None


# Most candidates are rejected in one of a few early states.
@lru_cache(maxsize=4096)
def _posterior(observer: Observer, observations: int, total: float) -> Posterior:
    problem = observer.problem
    belief = problem.prior.update(observations, total)
    lower, upper = belief.quantile(problem.alpha / 2), belief.quantile(1 - problem.alpha / 2)
    lifts = map(observer.lift_at, (belief.quantile(0.5), lower, upper))
    return Posterior(belief.mean, lower, upper, problem.probability(observations, total), *lifts)
