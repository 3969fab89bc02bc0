"""A search's solved thresholds, together with the settings that they were solved for."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from allocator import stats, units
from allocator.engine.meter import Meter
from allocator.engine.metrics.base import Results
from allocator.engine.metrics.observer import Observer
from allocator.engine.metrics.outcomes import Caps, Outcomes, OutcomeSummary
from allocator.engine.priors import Prior
from allocator.engine.search.settings import Search
from allocator.engine.targets import Target

USUAL_PLACES = 32
# A numeric metric's sd and caps are learned once this many outcomes have been other than 0.
OUTCOMES_TO_LEARN = 200


def learned_outcomes(search: Search, meter: Meter) -> OutcomeSummary | None:
    """What the resolved visitors say of a numeric metric, if they are enough."""
    outcomes = meter.outcomes
    if outcomes.nonzero < OUTCOMES_TO_LEARN:
        return None
    return outcomes.within(search.primary_metric.caps(outcomes, search.observer.wild))


@dataclass(frozen=True, slots=True)
class Conditions:
    """What thresholds depend on beyond the settings. The field names are a stored format."""

    stranded: float = 0.0
    """Observations' worth of visitors whose candidate is rejected before their outcomes count."""
    available: float | None = None
    """Traffic divided by candidates submitted, in observations, if known."""
    control_gain: float = 0.0
    """How far promotions have moved the control from the one that the prior describes."""
    places: int = USUAL_PLACES
    """The most candidates that take visitors at once, unless the program states that."""
    sharing: int = 0
    """How many candidates are expected to share the control, or 0 if each has its own."""
    control_ratio: int = 1
    """The control's visitors for each of a candidate's."""
    learned_prior: Prior | None = None
    learned_from: int = 0
    """For a search that states no prior: the one fitted, and the conversions resolved by then."""
    learned: OutcomeSummary | None = None
    """For a numeric metric: what earlier visitors had shown, which gives its sd and its caps."""

    def results(self, observations: int, total: float, squares: float, count: int = 1) -> Results:
        """The evidence of this many candidates that ran under these conditions."""
        return Results(observations, total, squares, count, self.control_ratio, self.control_gain)

    def observer(self, search: Search) -> Observer:
        """How the search reads outcomes under these conditions."""
        question = replace(
            search.observer.question,
            prior=self.learned_prior or search.observer.question.prior,
            control_gain=self.control_gain,
            control_ratio=self.control_ratio,
            running=self.sharing or 1,
            learned=self.learned,
        )
        same = question == search.observer.question
        return search.observer if same else search.primary_metric.observer(question)


@dataclass(frozen=True, slots=True)
class PolicySummary:
    number: int
    name: str
    target: Target
    alpha: float
    horizon: int
    candidate_cost: float
    lower_is_better: bool = False
    control_ratio: int = 1
    learned: OutcomeSummary | None = None
    conversion_worth: float | None = None
    is_rate: bool = False
    """Whether the target is a rate. Decisions that the first release stored do not say."""

    def show(self, mean: float, *, exact: bool = False) -> str:
        """A mean observation as people read it."""
        return (units.rate if self.is_rate else units.estimate)(mean, exact=exact)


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
    def caps(self) -> Caps:
        """The floor and the cap on the outcomes of the candidates that it judges."""
        if learned := self.conditions.learned:
            return Caps(learned.floor, learned.cap)
        return self.search.primary_metric.caps(Outcomes())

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
            self.conditions.control_ratio,
            self.conditions.learned,
            self.observer.worth if self.observer.is_ready else None,
            self.observer.problem.binary and not search.has_control,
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
    mean, lower, upper = map(observer.as_stated, (belief.mean, lower, upper))
    return Posterior(mean, lower, upper, problem.probability(observations, total), *lifts)
