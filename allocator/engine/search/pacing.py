"""The price of a candidate, set from what the site is seen to do.

The paper's candidates are free and its outcomes instant. Here a rejection strands the visitors
still in flight, and a team has only so many ideas. Both are charged as a cost per candidate, which
makes the optimal thresholds more patient.
"""

from dataclasses import replace

from allocator import stats
from allocator.engine.meter import Meter
from allocator.engine.metrics.base import USUAL_RATE
from allocator.engine.metrics.observer import Observer
from allocator.engine.search.policy import Conditions, SolvedPolicy, learned_outcomes
from allocator.engine.search.settings import Search, Supply
from allocator.engine.settings import Program
from allocator.errors import InvalidInput

_PLAIN = Conditions()
_MIN_REJECTIONS = 10
# The queue is steered towards a reserve, which carries it through a spell of quick rejections.
_RESERVE_WEEKS = 2
_STEERING_WEEKS = 13
# A single batch of ideas is spread over the weeks that give each a fair test, within these bounds.
_FEWEST_BATCH_WEEKS = 2
_MOST_BATCH_WEEKS = 13
# Until the traffic is known, the ideas on hand are taken for a week's, on a site of this size.
_USUAL_CONVERSIONS_PER_WEEK = 5000
# The optimum is flat, so conditions must move by this factor to be worth a solve. Spare traffic is
# answered sooner: a queue can store spare candidates, but nothing stores visitors.
_TOLERANCE = 1.5
_SURPLUS_TOLERANCE = 1.3
_SPARE_TRAFFIC_TOLERANCE = 1.15
_NEGLIGIBLE_COST_SHARE = 0.1


def supply_of(program: Program, meter: Meter) -> Supply | None:
    """The supply that the search can use: as declared, or else as measured."""
    search = program.search
    if not (search and (declared := search.supply)):
        return meter.supply()
    visitors = declared.visitors_per_week * program.traffic_share
    weekly = declared.candidates_per_week
    if once := declared.candidates_once:
        weeks = once * _fair_test(search, meter) / visitors
        weekly = once / min(max(weeks, _FEWEST_BATCH_WEEKS), _MOST_BATCH_WEEKS)
    return Supply(candidates_per_week=weekly, visitors_per_week=visitors)


def _fair_test(search: Search, meter: Meter) -> float:
    """The visitors who hold twice as much evidence as the prior does."""
    observer = Conditions(learned=learned_outcomes(search, meter)).observer(search)
    prior = observer.problem.prior
    rate = meter.conversion_rate or search.expected_rate or USUAL_RATE
    scale = observer.visitors_seen_per_observation(rate)
    assert scale
    if isinstance(prior, stats.Normal):
        variance = prior.observation_sd**2
    else:
        variance = prior.mean * (1 - prior.mean)
    return 2 * scale * variance / prior.sd**2


def measure(
    program: Program,
    meter: Meter,
    queued: int,
    layout: Conditions = _PLAIN,
    running: int = 0,
    observer: Observer | None = None,
) -> Conditions:
    """`layout`, with the visitors that a candidate strands under it, and those there are for it."""
    assert program.search
    observer = observer or layout.observer(program.search)
    scale = observer.visitors_seen_per_observation(meter.conversion_rate)
    if layout.sharing and scale is None:
        scale = observer.visitors_seen_per_observation(USUAL_RATE)
    supply = supply_of(program, meter)
    under_way = meter.rejections >= _MIN_REJECTIONS
    stranded = meter.in_flight / layout.sharing if layout.sharing else meter.stranded_visitors
    stranded = stranded / scale if under_way and scale else 0.0
    if scale and supply:
        reserve = _RESERVE_WEEKS * supply.candidates_per_week if under_way else 0.0
        candidates_per_week = supply.candidates_per_week + (queued - reserve) / _STEERING_WEEKS
        available = supply.visitors_per_week / candidates_per_week / scale
    elif layout.sharing and (on_hand := queued + running):
        # Candidates that share a control start at once, and cannot wait for a measurement.
        charged = (1 + layout.control_ratio / layout.sharing) / (1 + layout.control_ratio)
        available = _USUAL_CONVERSIONS_PER_WEEK / on_hand / charged
    else:
        available = None
    return replace(layout, stranded=stranded, available=available)


def is_stale(policy: SolvedPolicy, now: Conditions) -> bool:
    """Whether conditions have moved enough to solve again."""
    if not is_paced(policy.search):
        return False
    then, cost = policy.conditions, policy.solution.candidate_cost
    used = policy.solution.performance.observations_per_candidate + then.stranded
    # Stranded visitors matter only beside the rest of what a candidate costs.
    floor = 1 + _NEGLIGIBLE_COST_SHARE * used
    costs = cost + floor, max(cost - then.stranded, 0) + now.stranded + floor
    if max(costs) > _TOLERANCE * min(costs):
        return True
    if then.available is None or now.available is None:
        return then.available != now.available

    if now.available > _SPARE_TRAFFIC_TOLERANCE * max(used, then.available):
        # Thresholds that left traffic unused are as patient as it pays to be.
        return _SPARE_TRAFFIC_TOLERANCE * used > then.available
    # A week's ideas that come at once lift the measured supply by a third for a moment. Without a
    # shared control they tend to start at that moment, so answering it would hurry every one.
    tolerance = _SURPLUS_TOLERANCE if then.sharing else _TOLERANCE
    # However many candidates there are, one never costs less than the visitors it strands.
    least = max(then.stranded, policy.observer.least_cost)
    return cost > least and tolerance * now.available < min(used, then.available)


def solve(search: Search, conditions: Conditions) -> stats.Solution:
    """The search's thresholds. This can take seconds, so a server calls it on another thread."""
    try:
        return _solve(search, conditions)
    except InvalidInput as error:
        prior = search.prior
        on_shares = search.has_control and prior and (prior.beta or prior.beta_mixture)
        if error.field != "threshold" or not on_shares:
            raise
        raise InvalidInput(
            f"{error}. With a lift target, a Beta prior and the threshold are shares of the "
            "conversions, where 0.5 is no lift; if this prior is on rates, use prior.lift instead",
            field=error.field,
        ) from None


def _solve(search: Search, conditions: Conditions) -> stats.Solution:
    observer, horizon = conditions.observer(search), search.horizon
    problem = observer.problem
    if not is_paced(search):
        cost = search.candidate_cost
        if cost is not None:
            cost = max(cost / observer.visitors_per_observation, observer.least_cost)
        return stats.solve(problem, search.policy, horizon=horizon, candidate_cost=cost)
    least = max(conditions.stranded, observer.least_cost)
    if conditions.available is not None:
        observed = max(conditions.available - conditions.stranded, 1)
        return stats.solve_for_supply(problem, observed, min_cost=least, horizon=horizon)
    solution = stats.solve(problem, horizon=horizon)
    if least <= solution.candidate_cost:
        return solution
    return stats.solve(problem, horizon=horizon, candidate_cost=least)


def is_paced(search: Search) -> bool:
    """Only the optimal thresholds respond to a cost."""
    return search.candidate_cost is None and search.policy_name == "optimal"
