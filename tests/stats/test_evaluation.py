import dataclasses
import functools
import itertools
import math

import numpy as np
import pytest
from scipy import stats

from allocator.errors import InvalidInput
from allocator.stats import (
    BayesianSequential,
    Beta,
    BetaMixture,
    EarlyStopping,
    FixedSample,
    Heuristic,
    Msprt,
    Normal,
    Optimal,
    Problem,
    Thresholds,
    evaluate,
    solve,
)

POLICIES = [
    Optimal(),
    Heuristic(),
    FixedSample(300),
    EarlyStopping(300),
    BayesianSequential(),
    Msprt(),
]
MIXTURE = BetaMixture((0.7, 0.3), (Beta(20, 60), Beta(6, 8)))


def simulate(thresholds, truths, sd, rng, start=(0, 0.0)):
    """Each Normal candidate's observations, and whether it was accepted."""
    lengths, accepted = np.zeros(len(truths)), np.zeros(len(truths), dtype=bool)
    running, totals = np.arange(len(truths)), np.full(len(truths), start[1])
    for n in range(start[0] + 1, thresholds.horizon + 1):
        totals += truths + sd * rng.standard_normal(len(truths), dtype=np.float32)
        won = totals >= thresholds.accept_at[n - 1]
        done = won | (totals < thresholds.reject_below[n - 1])
        lengths[running[done]], accepted[running[won]] = n, True
        running, totals, truths = running[~done], totals[~done], truths[~done]
    return lengths, accepted


def test_any_thresholds_against_every_sequence():
    problem = Problem(MIXTURE, 0.4)
    thresholds = Thresholds(np.array([2, 3, 3, 4, 3, 5, 6, 5]), np.array([0, 0, 1, 0, 1, 3, 2, 5]))
    rates = np.array([0, 0.2, 0.4, 0.4, 0.7, 1])
    chances, lengths, wins, misses = [], [], [], []
    for outcomes in itertools.product([0, 1], repeat=8):
        totals = np.cumsum(outcomes)
        n = next(n for n in range(1, 9) if thresholds.decide(n, totals[n - 1]))
        steps = [MIXTURE.update(i, sum(outcomes[:i])).mean for i in range(8)]
        from_prior = math.prod(p if x else 1 - p for p, x in zip(steps, outcomes, strict=True))
        chances.append([from_prior, *(rates ** totals[-1] * (1 - rates) ** (8 - totals[-1]))])
        lengths.append(n)
        wins.append(thresholds.decide(n, totals[n - 1]) == 1)
        misses.append(1 - problem.probability(8, totals[-1]))
    chances = np.array(chances)
    observations, discovery = lengths @ chances, np.array(wins) @ chances

    expected = evaluate(problem, thresholds)
    false = np.multiply(wins, misses) @ chances[:, 0]
    assert expected.observations_per_candidate == pytest.approx(observations[0])
    assert expected.discovery_probability == pytest.approx(discovery[0])
    assert expected.false_discovery_proportion == pytest.approx(false / discovery[0])
    assert expected.power == pytest.approx((discovery[0] - false) / MIXTURE.sf(0.4))

    known = evaluate(problem, thresholds, rates)
    assert known.observations_per_candidate == pytest.approx(observations[1:].mean())
    assert known.candidates_per_discovery == pytest.approx(1 / discovery[1:].mean())
    assert known.false_discovery_proportion == pytest.approx(
        discovery[1:3].sum() / sum(discovery[1:])
    )
    assert known.power == pytest.approx(discovery[3:].mean())


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("problem", "distribution"),
    [
        (Problem(Beta(30, 70), 0.33), stats.beta(30, 70)),
        (Problem(Beta(30, 70), 0.27, below=True), stats.beta(30, 70)),
        (Problem(Normal(2, 1, 9), 1.5, below=True), stats.norm(2, 1)),
    ],
)
def test_truths_spread_like_the_prior_perform_like_it(problem, distribution, policy):
    solution = solve(problem, policy, horizon=300, candidate_cost=20)
    truths = distribution.ppf((np.arange(20_000) + 0.5) / 20_000)
    found, expected = evaluate(problem, solution.thresholds, truths), solution.performance
    for name in ("observations_per_discovery", "observations_per_discovery_sd", "power"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-3)
    assert found.false_discovery_proportion == pytest.approx(
        expected.false_discovery_proportion, rel=3e-3
    )


@pytest.mark.parametrize(
    ("sd", "policy", "horizon", "candidates"),
    [(3, Optimal(), 200, 600_000), (12, Optimal(), 1000, 150_000), (12, Heuristic(), 900, 500_000)],
)
def test_normal_predictions_agree_with_simulation(sd, policy, horizon, candidates):
    problem = Problem(Normal(0, 1, sd), -0.3)
    solution = solve(problem, policy, horizon=horizon, candidate_cost=10 * sd)
    rng = np.random.default_rng(1)
    truths = rng.permutation(stats.norm.ppf((np.arange(candidates) + 0.5) / candidates))
    lengths, accepted = simulate(solution.thresholds, truths, sd, rng)
    gaps = np.diff(np.cumsum(lengths)[accepted])
    expected = solution.performance
    assert lengths.mean() == pytest.approx(expected.observations_per_candidate, rel=0.01)
    assert accepted.mean() == pytest.approx(expected.discovery_probability, rel=0.01)
    assert gaps.mean() == pytest.approx(expected.observations_per_discovery, rel=0.01)
    assert gaps.std() == pytest.approx(expected.observations_per_discovery_sd, rel=0.02)
    assert accepted[truths > -0.3].mean() == pytest.approx(expected.power, rel=0.01)
    assert np.mean(truths[accepted] < -0.3) == pytest.approx(
        expected.false_discovery_proportion, abs=0.002
    )


@pytest.mark.parametrize("policy", [Optimal(), Heuristic(), EarlyStopping(250), FixedSample(250)])
def test_the_outlook_against_the_plain_recursion(policy):
    solution = solve(Problem(MIXTURE, 0.35), policy, horizon=250, candidate_cost=30)

    @functools.cache
    def remaining(n, total):
        if solution.thresholds.decide(n, total):
            return 0
        p = MIXTURE.update(n, total).mean
        return 1 + p * remaining(n + 1, total + 1) + (1 - p) * remaining(n + 1, total)

    for n in (240, 200, 151, 45, 1, 0):
        errors = [
            abs(solution.outlook.remaining(n, total) / exact - 1)
            for total in range(n + 1)
            if (exact := remaining(n, total))
        ]
        assert max(errors) < 1e-6 if n < 48 else np.median(errors) < 0.1


@pytest.mark.parametrize("policy", [Optimal(), Heuristic(), BayesianSequential()])
def test_long_normal_steps_agree_with_single_ones(policy, monkeypatch):
    problem = Problem(Normal(0, 1, 30), 0.8)
    coarse = solve(problem, policy, horizon=2000, candidate_cost=200)
    monkeypatch.setattr("allocator.stats.normal.knots", lambda horizon: np.arange(horizon + 1))
    exact = evaluate(problem, coarse.thresholds)
    assert dataclasses.astuple(coarse.performance) == pytest.approx(
        dataclasses.astuple(exact), rel=0.001
    )


@pytest.mark.parametrize("n", [0, 20, 333])
def test_the_normal_outlook_against_simulation(n):
    prior = Normal(0, 1, 12)
    solution = solve(Problem(prior, 0.5), horizon=1000, candidate_cost=100)
    total = sum(solution.thresholds.bounds(n)) / 2 if n else 0.0
    rng = np.random.default_rng(2)
    truths = prior.update(n, total).sample(rng, 20_000)
    lengths, _ = simulate(solution.thresholds, truths, 12, rng, start=(n, total))
    assert solution.outlook.remaining(n, total) == pytest.approx(lengths.mean() - n, rel=0.04)


def test_undefined_results_are_none_or_refused():
    problem = Problem(Beta(30, 70), 0.33)
    thresholds = solve(problem, horizon=500).thresholds
    losers = evaluate(problem, thresholds, [0.3, 0.31])
    assert (losers.power, losers.false_discovery_proportion) == (None, 1)
    for truths, message in [
        ([0, 0], "no candidate would ever be discovered"),
        ([], "truths is empty"),
        ([0.3, math.nan], r"truths\[1\] .*got nan"),
        ([2], r"truths\[0\] must be from 0 to 1 \(got 2"),
    ]:
        with pytest.raises(InvalidInput, match=message):
            evaluate(problem, thresholds, truths)
    with pytest.raises(InvalidInput, match="another kind of outcome"):
        evaluate(Problem(Normal(0, 1, 1), 1), thresholds)
