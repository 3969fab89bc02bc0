"""From a search's state to the conditions that it faces, and thresholds that suit them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from allocator import stats
from allocator.engine.metrics.base import Results
from allocator.engine.metrics.outcomes import OutcomeSummary
from allocator.engine.search import layout, pacing
from allocator.engine.search.policy import Conditions, SolvedPolicy, learned_outcomes
from allocator.engine.search.running import candidate_runs
from allocator.engine.search.settings import Search
from allocator.engine.state import State

_Solved = tuple[Conditions, stats.Solution]

# Thresholds for rarer winners than this take long to solve, and discover next to nothing anyway.
_RAREST_WINNER = 1e-4
_SHARES_OF_GAIN = (1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2)
# A learned prior is fitted again when the conversions have grown by this factor and this many.
_REFIT_GROWTH = 4 / 3
_REFIT_CONVERSIONS = 200
# Thresholds are solved again when a learned sd, or a learned cap, has moved by these factors.
_SD_TOLERANCE = 1.05
_CAP_TOLERANCE = 1.5


def is_stale(state: State, search: Search) -> bool:
    """Whether the thresholds in force no longer suit the site."""
    policy = state.policy
    assert policy
    running, queued = len(candidate_runs(state)), state.counts.queued
    then, wanted = policy.conditions, _layout(state, search, queued + running)
    if bool(then.sharing) != bool(wanted.sharing) or _has_learned(policy, wanted.learned):
        return True
    if queued + running and layout.has_moved(then, wanted):
        return True
    refit_at = max(_REFIT_GROWTH * then.learned_from, then.learned_from + _REFIT_CONVERSIONS)
    if search.prior is None and state.meter.observations >= refit_at:
        return True
    now = pacing.measure(state.settings, state.meter, queued, then, running, policy.observer)
    if then.sharing and now.available is None:
        # With no candidates and no measurement there is nothing new to solve for.
        return False
    return pacing.is_stale(policy, now)


def _has_learned(policy: SolvedPolicy, now: OutcomeSummary | None) -> bool:
    """Whether the outcomes so far differ enough from what these thresholds assume."""
    then = policy.conditions.learned
    if now is None or then is None:
        return now is not None
    old = policy.observer
    try:
        new = replace(policy.conditions, learned=now).observer(policy.search)
        scales = list(zip(old.scales, new.scales, strict=True))
    except ValueError:
        # The solve will say what is wrong.
        return True
    # A move within the margin that the thresholds were given is only noise.
    tolerance = max(_SD_TOLERANCE, 1 + then.sd_error)
    caps = abs(then.cap or 1e300), abs(now.cap or 1e300)
    return (
        old.is_ready != new.is_ready
        or any(max(pair) > tolerance * min(pair) for pair in scales)
        or max(caps) > _CAP_TOLERANCE * min(caps)
    )


def solve(
    state: State, search: Search, control_gain: float = 0.0, results: Sequence[Results] = ()
) -> _Solved:
    """Thresholds for later candidates. `results` are needed only if the prior is to be learned."""
    wanted = _layout(state, search, state.counts.queued + len(candidate_runs(state)))
    if search.prior is None:
        prior = search.learn_prior(results)
        wanted = replace(wanted, learned_prior=prior, learned_from=state.meter.observations)
    # A promotion may leave next to no winners, and then only a part of its gain is allowed for.
    for share in _SHARES_OF_GAIN if control_gain else ():
        shifted = replace(wanted, control_gain=share * control_gain)
        with suppress(ValueError):
            if shifted.observer(search).problem.probability(0, 0) >= _RAREST_WINNER:
                return _best_ratio(state, search, shifted)
    return _best_ratio(state, search, wanted)


def _best_ratio(state: State, search: Search, wanted: Conditions) -> _Solved:
    """A stated horizon may be too short for a large control, whose conversions each say less."""

    def solve_at(ratio: int) -> _Solved:
        conditions = _measure(state, replace(wanted, control_ratio=ratio))
        return conditions, pacing.solve(search, conditions)

    def visitors_per_discovery(solved: _Solved) -> float:
        conditions, solution = solved
        found, scale = solution.performance, conditions.observer(search).visitors_per_observation
        if conditions.available is None or not pacing.is_paced(search):
            return scale * solution.expected_cost
        used = max(found.observations_per_candidate + conditions.stranded, conditions.available)
        return scale * used * found.candidates_per_discovery

    ratio, options = wanted.control_ratio, []
    for each in sorted({ratio, ratio // 2 or 1, 1}, reverse=True) if ratio > 1 else ():
        with suppress(ValueError):
            options.append(solve_at(each))
        if options and search.horizon is None:
            break
    return min(options, key=visitors_per_discovery) if options else solve_at(1)


def _layout(state: State, search: Search, on_hand: int) -> Conditions:
    supply = pacing.supply_of(state.settings, state.meter)
    laid_out = layout.lay_out(search, state.meter, supply, on_hand, state.policy)
    return replace(laid_out, learned=learned_outcomes(search, state.meter))


def _measure(state: State, conditions: Conditions) -> Conditions:
    running = len(candidate_runs(state))
    return pacing.measure(state.settings, state.meter, state.counts.queued, conditions, running)
