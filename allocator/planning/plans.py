"""What a search should cost and yield, before it is run.

The costs of a discovery are exact under the prior. The forecast adds time, by the approximation in
`throughput.py`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from allocator import units
from allocator.engine.meter import WEEK_MS
from allocator.engine.metrics.base import USUAL_RATE
from allocator.engine.search import pacing, solving
from allocator.engine.search.policy import OUTCOMES_TO_LEARN, SolvedPolicy
from allocator.engine.search.settings import Search
from allocator.engine.settings import Program
from allocator.engine.state import State
from allocator.errors import InvalidInput
from allocator.planning.advice import advise
from allocator.planning.capacity import Capacity
from allocator.planning.delays import Delays
from allocator.planning.forecast import Forecast, Forecaster, in_words
from allocator.planning.frontier import Effort, Frontier
from allocator.planning.lengths import Lengths
from allocator.planning.throughput import Efforts, Pace, control_share

# Charging for more stranded observations takes long to solve, and changes little.
_MOST_CHARGED = 500_000


@dataclass(frozen=True, slots=True)
class Plan:
    expected_cost: float
    visitors_per_discovery: float
    candidates_per_discovery: float
    visitors_per_candidate: float
    false_discovery_proportion: float
    power: float
    horizon: int
    candidate_cost: float
    unit: str
    forecast: Forecast | None
    running: int
    control_share: float
    assumptions: str


def first_policy(program: Program) -> SolvedPolicy:
    """The thresholds that the service gives this program when it is created."""
    search = _search_of(program)
    return SolvedPolicy(1, search, *solving.solve(State.new(program, b"", 0), search))


def even_policy(program: Program) -> SolvedPolicy:
    """The same, but for a candidate that has half of the visitors if it has a control."""
    if _search_of(program).observer.shares_control:
        stated = program.to_dict()
        program = Program.parse(stated | {"search": stated["search"] | {"max_running": 1}})
    return first_policy(program)


def plan(program: Program) -> Plan:
    """With a supply, this describes the thresholds on which the service's pacing would settle."""
    search, forecast = _search_of(program), None
    if search.supply is None:
        policy = first_policy(program)
    else:
        policy, forecast = _look_ahead(Capacity.of(program, search, search.supply))

    solution, observer = policy.solution, policy.observer
    effort, performance = Effort.of(observer, solution), solution.performance
    return Plan(
        expected_cost=solution.expected_cost * observer.visitors_per_observation,
        visitors_per_discovery=effort.observed * performance.candidates_per_discovery,
        candidates_per_discovery=performance.candidates_per_discovery,
        visitors_per_candidate=effort.observed,
        false_discovery_proportion=performance.false_discovery_proportion,
        power=performance.power or 0.0,
        horizon=solution.thresholds.horizon,
        candidate_cost=effort.cost,
        unit=observer.cost_unit,
        forecast=forecast,
        running=policy.conditions.sharing or policy.conditions.places,
        control_share=control_share(policy.conditions) if search.has_control else 0.0,
        assumptions=" ".join(_assumptions(program, search)),
    )


def _search_of(program: Program) -> Search:
    if program.search is None:
        raise InvalidInput(
            "this program is an A/B test, not a search; size a test with `allocator design`",
            field="search",
        )
    return program.search


def _assumptions(program: Program, search: Search) -> Iterator[str]:
    if search.prior is None:
        yield (
            "No prior is stated, so this assumes the sceptical one that the service starts from: "
            "most candidates are within a few percent of the control, and a few are far enough "
            "from it to meet the target, however high that is set. If no idea of yours could, "
            "this forecast is too hopeful. The service then learns from your results. To plan for "
            "your own ideas, state their spread."
        )
    if search.observer.outcome_sd:
        yield from _noise_assumptions(search)
    if search.supply and search.observer.cost_unit != "visitors":
        yield (
            f"No baseline is stated, so this assumes that {units.share(USUAL_RATE)} of visitors "
            "convert. The service measures the true rate."
        )
    if search.supply and search.observer.shares_control and not search.supply.delay:
        usual = Delays.usual(program.window_ms / WEEK_MS)
        yield (
            f"No delays are stated, so this assumes that half of the conversions come within "
            f"{in_words(7 * usual.median)}, and 90% within {in_words(7 * usual.p90)}."
        )


def _noise_assumptions(search: Search) -> Iterator[str]:
    observer, supply = search.observer, search.supply
    if not observer.question.prior.observation_sd or (observer.worth and not search.baseline):
        rate = (supply and supply.conversion_rate) or USUAL_RATE
        sd = f"{units.estimate(observer.question.variation)} times their mean"
        if not observer.worth:
            sd = units.estimate(observer.outcome_sd)
        yield (
            f"This assumes that visitors' outcomes have a standard deviation of {sd}, as is usual "
            f"if {units.share(rate)} of them convert."
        )
    if not observer.is_ready:
        yield (
            f"The first visitors see the default, until {OUTCOMES_TO_LEARN} have converted and "
            "their window has ended, so that the service can learn how outcomes vary. That wait is "
            "not counted here."
        )


def _look_ahead(capacity: Capacity) -> tuple[SolvedPolicy, Forecast]:
    search = capacity.search
    paced = pacing.is_paced(search)

    # The layout and the stranded visitors depend on the thresholds, and the thresholds on them. A
    # solution for the first layout, with the most that it can strand, is near enough to start from.
    pace = Pace(capacity, capacity.first_layout, Effort(0, 0, 0))
    policy = _solve(search, pace)
    efforts = _efforts(capacity, policy if paced else _solve_optimal(pace), policy)
    pace = efforts.settle(capacity)
    near = math.isclose(_effort(policy).observed, pace.effort.observed, rel_tol=0.01)
    if not near or pace.layout != capacity.first_layout:
        policy = _solve(search, pace)
        efforts = _efforts(capacity, policy if paced else _solve_optimal(pace), policy)

    lengths = Lengths(policy.observer.problem, policy.solution.thresholds)
    forecaster = Forecaster(Pace(capacity, policy.conditions, _effort(policy)), efforts, lengths)
    return policy, forecaster.forecast(advise(forecaster))


def _solve(search: Search, pace: Pace) -> SolvedPolicy:
    """The thresholds that the service would solve, had it measured this pace."""
    laid_out = pace.layout
    if search.horizon and laid_out.control_ratio > 1:
        # The service takes a smaller control if the horizon is too short for a large one.
        state = State.new(pace.capacity.inside, b"", 0)
        state.counts.queued = laid_out.sharing
        tried = search.model_copy(update={"max_running": laid_out.places})
        laid_out = replace(laid_out, control_ratio=solving.solve(state, tried)[0].control_ratio)
    scale = laid_out.observer(search).visitors_per_observation
    stranded, available = min(pace.charged / scale, _MOST_CHARGED), pace.capacity.available / scale
    conditions = replace(laid_out, stranded=stranded, available=available)
    return SolvedPolicy(1, search, conditions, pacing.solve(search, conditions))


def _solve_optimal(pace: Pace) -> SolvedPolicy:
    capacity = pace.capacity.with_optimal_policy()
    return _solve(
        capacity.search, Pace(capacity, capacity.lay_out(pace.layout.places), pace.effort)
    )


def _efforts(capacity: Capacity, best: SolvedPolicy, policy: SolvedPolicy) -> Efforts:
    frontier = Frontier(best.observer, best.solution)
    if pacing.is_paced(policy.search):
        return Efforts(policy.conditions, frontier)
    # Other policies keep an even split, so the optimal one has a layout of its own.
    return Efforts(best.conditions, frontier, Pace(capacity, policy.conditions, _effort(policy)))


def _effort(policy: SolvedPolicy) -> Effort:
    return Effort.of(policy.observer, policy.solution)
