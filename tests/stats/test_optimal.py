import csv
import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import special

from allocator.errors import InvalidInput
from allocator.stats import (
    Beta,
    BetaMixture,
    Heuristic,
    Normal,
    Problem,
    evaluate,
    solve,
    solve_for_supply,
)
from allocator.stats.bisection import solve_by_bisection

BATTING = Beta(56.871122947050054, 167.9297991125401)
PAPER = Problem(BATTING, 0.27)


@pytest.mark.parametrize(
    ("threshold", "cost", "bounds"),
    [
        (0.25, 535.0667, [(11, 3), (38, 27), (275, 264)]),
        (0.27, 1446.0932, [(11, 3), (45, 29), (300, 282)]),
        (0.30, 6094.3055, [(11, 3), (55, 30), (338, 305)]),
        (0.32, 18608.4426, [(11, 4), (62, 31), (363, 318)]),
    ],
)
def test_reference_thresholds(threshold, cost, bounds):
    solution = solve(Problem(BATTING, threshold), horizon=5000, candidate_cost=0)
    assert solution.expected_cost == pytest.approx(cost, rel=1e-6)
    assert [solution.thresholds.bounds(n) for n in (10, 100, 1000)] == bounds


@pytest.mark.parametrize(("cost", "value"), [(10, 1866.2014), (100, 3089.2183), (1000, 9151.5039)])
def test_reference_costs(cost, value):
    solution = solve(PAPER, horizon=5000, candidate_cost=cost)
    assert solution.expected_cost == pytest.approx(value, rel=1e-6)


def test_reference_normal_cost():
    solution = solve(Problem(Normal(0, 1, 5), 1), horizon=200, candidate_cost=0)
    assert solution.expected_cost == pytest.approx(349.2, rel=0.005)


@pytest.mark.parametrize(
    ("threshold", "observations", "candidates", "false_share", "heuristic"),
    [
        (0.25, 553.2, 54.7, 0.046, 759),
        (0.27, 1580.5, 137.3, 0.058, 1991),
        (0.30, 6831.4, 665.0, 0.051, 7294),
        (0.32, 18209.9, 2171.8, 0.039, 18859),
    ],
)
def test_reference_results_on_the_players(
    shared_data, threshold, observations, candidates, false_share, heuristic
):
    with (shared_data / "batting.csv").open() as file:
        rates = [int(r["H"]) / int(r["AB"]) for r in csv.DictReader(file) if int(r["AB"]) > 200]
    problem = Problem(BATTING, threshold)
    optimal = evaluate(problem, solve(problem, horizon=5000, candidate_cost=0).thresholds, rates)
    assert round(optimal.observations_per_discovery, 1) == observations
    assert round(optimal.candidates_per_discovery, 1) == candidates
    assert round(optimal.false_discovery_proportion, 3) == false_share
    rough = evaluate(problem, solve(problem, Heuristic(), horizon=5000).thresholds, rates)
    assert round(rough.observations_per_discovery) == heuristic


@pytest.mark.parametrize("cost", [0, 3])
@pytest.mark.parametrize(
    "problem",
    [
        Problem(Beta(1, 1), 0.45, alpha=0.2),
        Problem(Beta(2, 1.5), 0.6, alpha=0.15, below=True),
        Problem(BetaMixture((0.7, 0.3), (Beta(4, 8), Beta(3, 1))), 0.5, alpha=0.25),
    ],
)
def test_no_stopping_rule_is_cheaper(problem, cost):
    """Against every subset of the undecided states, threshold-shaped or not."""
    horizon = 5
    states = [(n, k) for n in range(horizon + 1) for k in range(n + 1)]
    success = {state: problem.prior.update(*state).mean for state in states}
    won = {state for state in states if 1 - problem.probability(*state) < problem.alpha}
    free = [state for state in states[1:] if state[0] < horizon and state not in won]

    def cost_of(kept):
        reach, observations = dict.fromkeys(states, 0.0) | {(0, 0): 1.0}, 0
        for n, k in [(0, 0), *kept]:
            observations += reach[n, k]
            reach[n + 1, k + 1] += reach[n, k] * success[n, k]
            reach[n + 1, k] += reach[n, k] * (1 - success[n, k])
        discovery = sum(reach[state] for state in won)
        return (observations + cost) / discovery if discovery else math.inf

    choices = itertools.product([False, True], repeat=len(free))
    least = min(cost_of(itertools.compress(free, choice)) for choice in choices)
    assert solve(problem, horizon=horizon, candidate_cost=cost).expected_cost == pytest.approx(
        least
    )


@given(
    a=st.floats(0.3, 20),
    b=st.floats(0.3, 20),
    quantile=st.floats(0.3, 0.9),
    alpha=st.floats(0.01, 0.25),
    below=st.booleans(),
    horizon=st.integers(15, 45),
    cost=st.sampled_from([0, 0.7, 31.3]),
)
def test_it_matches_plain_bisection(a, b, quantile, alpha, below, horizon, cost):
    prior = Beta(a, b)
    problem = Problem(prior, prior.quantile(1 - quantile if below else quantile), alpha, below)
    assume(1 - problem.probability(horizon, 0 if below else horizon) < alpha)
    value, thresholds = solve_by_bisection(problem, horizon, cost)
    solution = solve(problem, horizon=horizon, candidate_cost=cost)
    assert solution.expected_cost == pytest.approx(value, rel=1e-8)
    assert np.array_equal(solution.thresholds.accept_at, thresholds.accept_at)
    assert evaluate(problem, thresholds).expected_cost(cost) == pytest.approx(value, rel=1e-8)


def test_a_mixture_matches_the_plain_recursion():
    prior = BetaMixture((0.3, 0.6, 0.1), (Beta(20, 80), Beta(150, 420), Beta(5, 9)))
    solution = solve(Problem(prior, 0.28), horizon=400, candidate_cost=7)
    value, thresholds = solution.expected_cost, solution.thresholds
    a, b = np.array([(beta.a, beta.b) for beta in prior.components]).T[:, :, None]
    saving = np.zeros(402)
    for n in range(400, -1, -1):
        k = np.arange(n + 1)
        likelihood = np.exp(special.betaln(a + k, b + n - k) - special.betaln(a, b))
        weights = np.array(prior.weights)[:, None] * likelihood
        weights /= weights.sum(axis=0)
        success = (weights * (a + k) / (a + b + n)).sum(axis=0)
        won = (weights * special.betainc(a + k, b + n - k, 0.28)).sum(axis=0) < 0.05
        going_on = success * saving[1:] + (1 - success) * saving[:-1] - 1
        saving = np.where(won, value, np.maximum(going_on, 0))
        if n:
            assert thresholds.bounds(n) == (np.sum(~won), np.sum(saving == 0))
    assert saving[0] == pytest.approx(7)


def test_the_search_recovers_from_a_value_at_which_nothing_is_discovered():
    prior = BetaMixture((0.2, 0.7, 0.1), (Beta(20, 80), Beta(150, 420), Beta(5, 25)))
    short, long = (solve(Problem(prior, 0.27), horizon=h, candidate_cost=0) for h in (2500, 5000))
    assert long.expected_cost < short.expected_cost < math.inf


def test_acceptance_is_exact_at_a_long_horizon_and_a_tiny_rate():
    prior = Beta.from_mean_sd(1e-3, 2e-4)
    accept = solve(Problem(prior, 1.2e-3), horizon=200_000, candidate_cost=0).thresholds.accept_at
    n = np.arange(1, 200_001)[accept <= np.arange(1, 200_001)]
    k = accept[n - 1]
    assert np.all(special.betainc(prior.a + k, prior.b + n - k, 1.2e-3) < 0.05)
    assert np.all(special.betainc(prior.a + k - 1, prior.b + n - k + 1, 1.2e-3) >= 0.05)


def test_a_probability_equal_to_alpha_is_not_a_discovery():
    thresholds = solve(Problem(Beta(1, 1), 0.5, alpha=1 / 16), horizon=4).thresholds
    assert thresholds.accept_at.tolist() == [2, 3, 4, 4]


@pytest.mark.parametrize("problem", [PAPER, Problem(Normal(0, 1, 5), 1)])
def test_an_unset_horizon_and_cost(problem):
    solution = solve(problem)
    horizon, cost = solution.thresholds.horizon, solution.candidate_cost
    assert cost == pytest.approx(0.05 * solve(problem, candidate_cost=0).expected_cost)
    quarter, half, same, long = (
        solve(problem, horizon=int(horizon * factor), candidate_cost=cost).expected_cost
        for factor in (0.25, 0.5, 1, 8)
    )
    assert same == pytest.approx(solution.expected_cost, rel=1e-5)
    assert half < 0.995 * quarter
    assert long > 0.995 * same > 0.995**2 * half


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (PAPER, {"horizon": 10}, "within 10 observations; raise the horizon"),
        (Problem(BATTING, 0.6), {}, "lower the threshold"),
        (Problem(BATTING, 0.05, below=True), {}, "raise the threshold"),
        (Problem(Beta.from_mean_sd(0.3, 1e-5), 0.30001), {}, "widen the prior"),
        (Problem(Normal(0, 1, 5), 50), {"horizon": 100}, "lower the threshold"),
        (Problem(BATTING, 0.5), {"horizon": 10**7}, "too rare to plan"),
        (PAPER, {"horizon": 0}, r"horizon .* 10,000,000 \(got 0"),
        (PAPER, {"horizon": 10**7 + 1}, "horizon"),
        (PAPER, {"candidate_cost": -1}, r"candidate_cost .*got -1"),
        (PAPER, {"candidate_cost": math.nan}, r"candidate_cost .*got nan"),
    ],
)
def test_impossible_problems_are_refused(problem, settings, message):
    with pytest.raises(InvalidInput, match=message):
        solve(problem, **settings)


@pytest.mark.parametrize("problem", [PAPER, Problem(Normal(0, 1, 20), 1)])
@pytest.mark.parametrize("horizon", [None, 6000])
def test_supply_sets_the_least_cost_that_uses_it(problem, horizon):
    solution = solve_for_supply(problem, 600, horizon=horizon)
    assert 600 <= solution.performance.observations_per_candidate < 606
    chosen, cost = solution.thresholds.horizon, solution.candidate_cost
    assert chosen == (horizon or chosen)
    same = solve(problem, horizon=chosen, candidate_cost=cost)
    assert same.expected_cost == pytest.approx(solution.expected_cost, rel=1e-4)
    cheaper = solve(problem, horizon=chosen, candidate_cost=0.97 * cost)
    assert cheaper.performance.observations_per_candidate < 600


def test_ample_candidates_leave_the_cost_at_its_floor():
    assert solve_for_supply(PAPER, 20, min_cost=50) == solve(PAPER, candidate_cost=50)


def test_ample_traffic_stops_once_nearly_every_winner_is_found():
    solution = solve_for_supply(PAPER, 1e9)
    assert solution.performance.power > 0.9
    assert solution == solve_for_supply(PAPER, 1e12)
