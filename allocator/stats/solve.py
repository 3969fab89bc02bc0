"""From a problem and a policy to thresholds, choosing the horizon and cost where none is stated."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import assert_never

import numpy as np

from allocator import limits
from allocator.errors import InvalidInput
from allocator.stats.checks import check_between, check_count, check_within
from allocator.stats.evaluation import evaluate
from allocator.stats.model import Tally, model_of
from allocator.stats.optimal import Sweep, find_optimum
from allocator.stats.outlook import Outlook, columns, knots
from allocator.stats.policies import (
    BayesianSequential,
    EarlyStopping,
    FixedSample,
    Heuristic,
    Msprt,
    Optimal,
    Policy,
)
from allocator.stats.problem import Problem
from allocator.stats.solution import Solution, straighten
from allocator.stats.thresholds import Thresholds, Totals

__all__ = ["Solution", "solve", "solve_for_supply"]

_OPTIMAL = Optimal()
_DEFAULT_COST_SHARE = 0.05
_MAX_COST = 1e15
# An unset horizon starts here and doubles until the expected cost falls by less than this share.
_FIRST_HORIZON = 125
_SETTLED = 0.005
_RAREST_DISCOVERY = 1e-20
# Bounds on the states in one sweep: at all, and when growing the horizon to use up spare traffic.
_MAX_CELLS = 5e10
_SPARE_CELLS = 5e7


def solve(
    problem: Problem,
    policy: Policy = _OPTIMAL,
    *,
    horizon: int | None = None,
    candidate_cost: float | None = None,
) -> Solution:
    """The policy's thresholds. The horizon and the cost of a candidate are in observations.

    An unset horizon is the size of a fixed test; for other policies it doubles until the expected
    cost falls by under 0.5%. An unset cost is 5% of the optimal policy's observations per
    discovery when candidates are free.
    """
    if candidate_cost is not None:
        check_within("candidate_cost", candidate_cost, 0, _MAX_COST)
    solver = _Solver(problem, horizon)
    if isinstance(policy, FixedSample | EarlyStopping):
        if horizon is not None and horizon < policy.size:
            raise InvalidInput(
                f"the horizon ({horizon:,}) is less than the test's size ({policy.size:,}); "
                "leave it unset",
                field="horizon",
            )
        solver.require_discoveries(policy.size, "size")
    if candidate_cost is None:
        free = solver.optimum(solver.optimal_horizon(0.0), 0.0)
        candidate_cost = min(_DEFAULT_COST_SHARE * free.value, _MAX_COST)
    cost = float(candidate_cost)

    if isinstance(policy, Optimal):
        horizon = solver.optimal_horizon(cost)
        return solver.solution(*solver.swept(horizon, solver.optimum(horizon, cost)), cost)
    if isinstance(policy, FixedSample | EarlyStopping):
        return solver.solution(*solver.rule(policy, policy.size), cost)

    def expected_cost(horizon: int) -> float:
        tally = Tally(*solver.model.tally(*solver.rule(policy, horizon)).tolist())
        return (tally.observations + cost) / tally.discovery if tally.discovery else math.inf

    return solver.solution(*solver.rule(policy, solver.settle(expected_cost)), cost)


def solve_for_supply(
    problem: Problem,
    observations_per_candidate: float,
    *,
    min_cost: float = 0.0,
    horizon: int | None = None,
) -> Solution:
    """The optimal policy at the least cost, from `min_cost` up, at which a candidate is expected
    to get that many observations.

    It gets fewer if the horizon allows no more, or if more would add next to no discoveries.
    """
    check_between("observations_per_candidate", observations_per_candidate, 0)
    check_within("min_cost", min_cost, 0, _MAX_COST)
    solver = _Solver(problem, horizon)
    chosen = solver.optimal_horizon(min_cost)
    found = solver.optimum(chosen, min_cost)
    if found.observations >= observations_per_candidate:
        return solver.solution(*solver.swept(chosen, found), float(min_cost))

    longer = [
        each
        for each in solver.horizons()
        if each > chosen and solver.model.cells(each) <= _SPARE_CELLS
    ]
    while longer and chosen < 2 * observations_per_candidate:
        chosen = longer.pop(0)
    while True:
        least = solver.optimum(chosen, min_cost)
        sweep = partial(solver.model.sweep, chosen)
        found = _pace(sweep, least, observations_per_candidate, found.value)
        cost = float(min_cost) if found is least else max(found.saving, min_cost)
        if not longer:
            break
        further = solver.model.sweep(longer[0], found.value)
        if further.expected_cost(cost) > (1 - _SETTLED) * found.value:
            break
        chosen = longer.pop(0)
    return solver.solution(*solver.swept(chosen, found), cost)


def _pace(sweep: Callable[[float], Sweep], least: Sweep, wanted: float, guess: float) -> Sweep:
    """The sweep of least value, from `least` up, whose candidates get the wanted observations."""
    low = high = least
    value = max(guess, 4 * least.value)
    while high.observations < wanted:
        low, high = high, sweep(value)
        if high.saving > _MAX_COST:
            return low
        spare = high.discovery_probability < (1 + _SETTLED) * low.discovery_probability
        # At a low value the policy can stay the same for a while, and then improve again.
        if (
            spare
            and low.observations < high.observations < wanted
            and high.saving > 100 * high.observations
        ):
            return high
        value *= 4
    while high.value > 1.001 * low.value and high.observations > 1.002 * wanted:
        share = math.log(wanted / low.observations) / math.log(high.observations / low.observations)
        middle = sweep(low.value * (high.value / low.value) ** min(max(share, 0.15), 0.85))
        low, high = (low, middle) if middle.observations >= wanted else (middle, high)
    return high


class _Solver:
    """One problem, and what has been learnt of it on the way to a solution."""

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        self.problem = problem
        self.model = model_of(problem)
        self._horizon = horizon
        self._chance_at = cache(self.model.chance_at)
        self._optima: dict[tuple[int, float], Sweep] = {}
        if horizon is not None:
            check_count("horizon", horizon, limits.HORIZON)
            self._horizon = int(horizon)
            self.require_discoveries(self._horizon, "horizon")

    def require_discoveries(self, horizon: int, name: str) -> None:
        move = "raise" if self.problem.below else "lower"
        advice = f"{move} the threshold ({self.problem.threshold:g}), widen the prior"
        if not self._chance_at(horizon) >= _RAREST_DISCOVERY:
            if horizon < limits.HORIZON and self._chance_at(limits.HORIZON) >= _RAREST_DISCOVERY:
                advice = f"raise the {name}, {advice}"
            raise InvalidInput(
                f"next to no candidate can be discovered within {horizon:,} observations; "
                f"{advice} or raise alpha",
                field=name if advice.startswith(f"raise the {name}") else "threshold",
            )
        if not self._affordable(horizon):
            raise InvalidInput(
                f"discoveries are too rare to plan over {horizon:,} observations; {advice} or "
                f"lower the {name}",
                field=name,
            )

    def _affordable(self, horizon: int) -> bool:
        # The rarer a discovery, the longer the odds worth playing, and the wider the band.
        band_sds = math.sqrt(-2 * math.log(min(self._chance_at(horizon), 1.0)))
        return self.model.cells(horizon) * band_sds <= _MAX_CELLS

    def horizons(self) -> Iterator[int]:
        """The horizons to try, in rising order."""
        if self._horizon is not None:
            yield self._horizon
            return
        # Far short of what the longest horizon discovers, the cost is sure to be still falling.
        worthwhile = max(self._chance_at(limits.HORIZON) / 100, _RAREST_DISCOVERY)
        horizon, started = _FIRST_HORIZON, False
        while horizon < limits.HORIZON:
            if self._chance_at(horizon) >= worthwhile and self._affordable(horizon):
                started = True
                yield horizon
            horizon *= 2
        if not started:
            self.require_discoveries(limits.HORIZON, "horizon")
        if self._affordable(limits.HORIZON):
            yield limits.HORIZON

    def settle(self, expected_cost: Callable[[int], float]) -> int:
        """The first horizon that is little better than the one before, or that one if better."""
        if self._horizon is not None:
            return self._horizon
        best, least = 0, math.inf
        for horizon in self.horizons():
            cost = expected_cost(horizon)
            if cost >= (1 - _SETTLED) * least and (least < math.inf or horizon > 64 * best > 0):
                return horizon if cost < least else best
            if cost < least or not best:
                best, least = horizon, cost
        return best

    def optimal_horizon(self, cost: float) -> int:
        return self.settle(lambda horizon: self.optimum(horizon, cost).value)

    def optimum(self, horizon: int, cost: float) -> Sweep:
        if (horizon, cost) not in self._optima:
            # A shorter horizon's cost is a close upper bound, and a fixed test's a loose one.
            shorter = [s.value for (h, c), s in self._optima.items() if c == cost and h < horizon]
            fixed = (math.sqrt(horizon) + cost) / self._chance_at(horizon)
            sweep = partial(self.model.sweep, horizon)
            self._optima[horizon, cost] = find_optimum(
                sweep, cost, min(shorter, default=fixed), self.model.tolerance
            )
        return self._optima[horizon, cost]

    def swept(self, horizon: int, sweep: Sweep) -> tuple[Totals, Totals]:
        return _close(self.model.accept_at(horizon), sweep.reject_below())

    def rule(
        self,
        policy: Heuristic | FixedSample | EarlyStopping | BayesianSequential | Msprt,
        horizon: int,
    ) -> tuple[Totals, Totals]:
        """The thresholds of a policy that needs no search."""
        model, prior = self.model, self.problem.prior
        match policy:
            case Heuristic(lookahead, beta):
                reject = model.implausible_below(lookahead, beta, horizon)
                accept = model.accept_at(horizon)
            case FixedSample():
                accept, reject = model.extremes(horizon)
                accept[-1] = model.accept_at(horizon)[-1]
            case EarlyStopping():
                accept, reject = model.accept_at(horizon), model.extremes(horizon)[1]
            case BayesianSequential(level):
                level = level or 0.9 * self.problem.probability(0, 0)
                accept, reject = model.accept_at(horizon), model.unlikely_below(level, horizon)
            case Msprt(mixing_sd):
                distance = math.hypot(prior.sd, prior.mean - self.problem.threshold)
                if self.problem.binary:
                    distance = min(distance, 0.7 * model.observation_sd)
                accept, reject = model.likelihood_bounds(mixing_sd or distance, horizon)
            case _:
                assert_never(policy)
        return _close(accept, reject)

    def solution(self, accept: Totals, reject: Totals, cost: float) -> Solution:
        problem, model = self.problem, self.model
        if not problem.binary:
            accept, reject = _close(straighten(accept), straighten(reject))
        thresholds = Thresholds(accept, reject, problem.below)
        performance = evaluate(problem, thresholds)

        counts = knots(thresholds.horizon)[:-1]
        totals = columns(counts, accept, reject, model.threshold, model.observation_sd)
        table = np.maximum(model.remaining(accept, reject, counts, totals), 1).astype(np.float32)
        first, step = totals[:, 0].copy(), totals[:, 1] - totals[:, 0]
        outlook = Outlook(
            counts, first, step, table, model.threshold, problem.binary, problem.below
        )

        if unused := (self._horizon or len(accept)) - len(accept):
            accept, reject = (np.pad(each, (0, unused), "edge") for each in (accept, reject))
            thresholds = Thresholds(accept, reject, problem.below)
        return Solution(thresholds, cost, performance, outlook)


def _close(accept: Totals, reject: Totals) -> tuple[Totals, Totals]:
    """Let acceptance come first, and reject whatever is left at the horizon."""
    reject = np.minimum(reject, accept)
    reject[-1] = accept[-1]
    return accept, reject
