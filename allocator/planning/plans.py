"""What a search should cost and yield, before it is run.

The costs of a discovery are exact under the prior. The forecast adds time, by the approximation in
`throughput.py`.
"""

import math
from dataclasses import dataclass

from allocator import stats
from allocator.engine.meter import WEEK_MS, Meter
from allocator.engine.search import pacing, solving
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.search.settings import POLICIES, Search
from allocator.engine.settings import Program
from allocator.engine.state import State
from allocator.errors import InvalidInput
from allocator.planning.forecast import Forecast, Forecaster
from allocator.planning.throughput import Capacity, Effort, Frontier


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
    search = _search_of(program)
    unit = search.observer.cost_unit
    supply = pacing.supply_of(program, Meter(0, 0))
    if supply is None or unit != "visitors":
        policy = first_policy(program)
        solution, observer, forecast = policy.solution, policy.observer, None
    else:
        window_weeks = program.window_ms / WEEK_MS
        capacity = Capacity(
            supply.candidates_per_week,
            supply.visitors_per_week,
            window_weeks,
            search.max_running or 32,
        )
        solution, forecast = _look_ahead(search, capacity)
        observer = search.observer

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
        unit=unit,
        forecast=forecast,
    )


def _search_of(program: Program) -> Search:
    if program.search is None:
        raise InvalidInput(
            "this program is an A/B test, not a search; size a test with `allocator design`",
            field="search",
        )
    return program.search


def _look_ahead(search: Search, capacity: Capacity) -> tuple[stats.Solution, Forecast]:
    optimal = search.model_dump(exclude={"candidate_cost", *POLICIES})
    # How many visitors are stranded depends on the thresholds, and the thresholds on that. The
    # most that can be stranded gives a solution near enough to find the balance from.
    solution = pacing.solve(Search.parse(optimal), capacity.conditions(search, observed=0))
    frontier = Frontier(search, solution)
    settled, paced = frontier.paced(capacity), pacing.is_paced(search)
    near, horizon = Effort.of(search.observer, solution).observed, solution.thresholds.horizon
    if not paced or not math.isclose(near, settled.observed, rel_tol=0.01):
        solution = pacing.solve(search, capacity.conditions(search, settled.observed))
    if paced and solution.thresholds.horizon != horizon:
        frontier = Frontier(search, solution)
    return solution, Forecaster(
        capacity, Effort.of(search.observer, solution), frontier, paced
    ).forecast()
