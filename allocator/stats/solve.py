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
# The least chance of a discovery that floats can plan for, and that is worth seeking a horizon for.
_RAREST_DISCOVERY = 1e-20
_RAREST_SOUGHT = 1e-6
_AMPLE_COST_RATIO = 100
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
    """Compute a policy's thresholds for a problem.

    Args:
        problem: The prior, the target and the bound on false discoveries.
        policy: The rule for accepting and rejecting. The default is the optimal one.
        horizon: The most observations that a candidate may get. If it is unset, it is the size of
            a fixed test, or else it doubles until the expected cost falls by under 0.5%.
        candidate_cost: The price of starting a candidate, in observations. If it is unset, it is
            5% of the optimal policy's observations per discovery when candidates are free.

    Returns:
        The thresholds, with the performance that the prior expects of them.

    Raises:
        InvalidInput: If discoveries are too rare to plan for. The message says what to change.

    >>> from allocator.stats import Beta
    >>> problem = Problem(Beta(56.871, 167.93), threshold=0.27)
    >>> round(solve(problem, horizon=5000, candidate_cost=0).expected_cost)
    1446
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
        accept, reject = solver.rule(policy, horizon)
        tally = Tally(*solver.model.tally(accept, reject).tolist())
        if tally.discovery > 0:
            return (tally.observations + cost) / tally.discovery
        if Thresholds(accept, reject).max_observations < horizon:
            raise InvalidInput(
                f"{policy} rejects every candidate before any can be discovered; lower its beta",
                field="beta",
            )
        return math.inf

    return solver.solution(*solver.rule(policy, solver.settle(expected_cost)), cost)


def solve_for_supply(
    problem: Problem,
    observations_per_candidate: float,
    *,
    min_cost: float = 0.0,
    horizon: int | None = None,
) -> Solution:
    """Compute optimal thresholds that use candidates no faster than they are supplied.

    The cost of a candidate is raised until each is expected to get its share of the observations.
    It gets fewer where twice as many would add under 1% to its chance of being discovered.

    Args:
        problem: The prior, the target and the bound on false discoveries.
        observations_per_candidate: The observations that arrive for each new candidate.
        min_cost: The least price of starting a candidate, in observations.
        horizon: The most observations that a candidate may get. If it is unset, it grows with the
            cost, as far as a quick answer allows.

    Returns:
        The optimal solution at the least such cost, which is its `candidate_cost`.

    >>> from allocator.stats import Beta
    >>> solution = solve_for_supply(Problem(Beta(50, 150), 0.27), 200, horizon=2000)
    >>> round(solution.performance.observations_per_candidate)
    200
    """
    check_between("observations_per_candidate", observations_per_candidate, 0)
    check_within("min_cost", min_cost, 0, _MAX_COST)

    def progress(sweep: Sweep) -> float:
        """Rises with the value of a discovery, and reaches 1 at the answer."""
        # Discoveries grow as observations to the power N / (N + c).
        ample = min(_AMPLE_COST_RATIO * sweep.observations, _MAX_COST / 2)
        return max(sweep.observations / observations_per_candidate, sweep.saving / ample)

    solver = _Solver(problem, horizon)
    model, cost = solver.model, float(min_cost)
    chosen = solver.optimal_horizon(cost)
    longer = [h for h in solver.horizons() if h > chosen and model.cells(h) <= _SPARE_CELLS]
    low = high = solver.optimum(chosen, cost)
    while progress(high) < 1:
        low, high = high, model.sweep(chosen, 4 * high.value)
        while longer:
            further = model.sweep(longer[0], high.value)
            if further.expected_cost(high.saving) > (1 - _SETTLED) * high.value:
                break
            chosen, high = longer.pop(0), further

    low = model.sweep(chosen, low.value)
    if progress(low) >= 1:
        low = solver.optimum(chosen, cost)
    if progress(low) >= 1:
        return solver.solution(*solver.swept(chosen, low), cost)
    while high.value > 1.001 * low.value and progress(high) > 1.002:
        # False position on logarithms, kept off the ends because progress rises in steps.
        share = math.log(progress(low)) / math.log(progress(low) / progress(high))
        value = low.value * (high.value / low.value) ** min(max(share, 0.1), 0.9)
        middle = model.sweep(chosen, value)
        low, high = (low, middle) if progress(middle) >= 1 else (middle, high)
    return solver.solution(*solver.swept(chosen, high), max(high.saving, cost))


def require_solvable(problem: Problem, horizon: int | None) -> None:
    """Raise what `solve` would if discoveries are too rare, without solving."""
    next(_Solver(problem, horizon).horizons())


class _Solver:
    """One problem, and what has been learnt of it on the way to a solution."""

    def __init__(self, problem: Problem, horizon: int | None) -> None:
        self.problem = problem
        self.model = model_of(problem)
        self._horizon = horizon
        self._chance_at = cache(self.model.chance_at)
        # The horizon, candidate cost and expected cost of the optimum found last.
        self._latest: tuple[int, float, float] | None = None
        if horizon is not None:
            check_count("horizon", horizon, limits.HORIZON)
            self._horizon = int(horizon)
            self.require_discoveries(self._horizon, "horizon")
            self.require_affordable(self._horizon)

    def require_discoveries(
        self, horizon: int, name: str, least: float = _RAREST_DISCOVERY
    ) -> None:
        move = "raise" if self.problem.below else "lower"
        advice = f"{move} the threshold ({self.problem.threshold:g}), widen the prior"
        if not self._chance_at(horizon) >= least:
            too_short = self._chance_at(limits.HORIZON) >= least
            if too_short:
                advice = f"raise the {name}, {advice}"
            raise InvalidInput(
                f"fewer than one candidate in {1 / least:.0e} can be discovered within {horizon:,} "
                f"observations; {advice} or raise alpha",
                field=name if too_short else "threshold",
            )

    def require_affordable(self, horizon: int) -> None:
        if not self._affordable(horizon):
            raise InvalidInput(
                f"discoveries are too rare to plan over {horizon:,} observations; state a shorter "
                "horizon, move the threshold towards the prior or widen the prior",
                field="horizon",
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
        self.require_discoveries(limits.HORIZON, "horizon", _RAREST_SOUGHT)
        # Far short of what the longest horizon discovers, the cost is sure to be still falling.
        worthwhile = self._chance_at(limits.HORIZON) / 100
        horizon = _FIRST_HORIZON
        while self._chance_at(horizon) < worthwhile:
            horizon = min(2 * horizon, limits.HORIZON)
        self.require_affordable(horizon)
        yield horizon
        while horizon < limits.HORIZON:
            horizon = min(2 * horizon, limits.HORIZON)
            if not self._affordable(horizon):
                return
            yield horizon

    def settle(self, expected_cost: Callable[[int], float]) -> int:
        """The first horizon that is little better than the one before, or that one if better."""
        if self._horizon is not None:
            return self._horizon
        best, least = 0, math.inf
        for horizon in self.horizons():
            cost = expected_cost(horizon)
            if least < math.inf and cost >= (1 - _SETTLED) * least:
                return horizon if cost < least else best
            best, least = horizon, cost
        return best

    def optimal_horizon(self, cost: float) -> int:
        # A Newton step's error is about the square of its length, so these are close enough.
        return self.settle(lambda h: self.optimum(h, cost, _SETTLED).expected_cost(cost))

    def optimum(self, horizon: int, cost: float, tolerance: float | None = None) -> Sweep:
        guess = (math.sqrt(horizon) + cost) / self._chance_at(horizon)
        if self._latest and self._latest[0] <= horizon and self._latest[1] == cost:
            # A policy for a shorter horizon gives an upper bound, and usually a close one.
            guess = self._latest[2]
        sweep = partial(self.model.sweep, horizon)
        found = find_optimum(sweep, cost, guess, tolerance or self.model.tolerance)
        self._latest = (horizon, cost, found.expected_cost(cost))
        return found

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
