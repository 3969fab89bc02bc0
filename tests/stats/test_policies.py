import numpy as np
import pytest
from scipy import optimize, special, stats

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
    evaluate,
    solve,
)
from allocator.stats.boundaries import binomial_quantile

PRIORS = [Beta(6, 14), BetaMixture((0.7, 0.3), (Beta(20, 60), Beta(6, 8))), Normal(0.3, 0.1, 0.5)]
RULES = [Heuristic(200), FixedSample(300), EarlyStopping(300), BayesianSequential(), Msprt()]


def thresholds_of(problem, policy, horizon=300):
    return solve(problem, policy, horizon=horizon, candidate_cost=0).thresholds


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("policy", [Optimal(), *RULES])
def test_a_target_below_is_the_mirror_of_one_above(prior, policy):
    above = Problem(prior, 0.375)
    below = Problem(prior.mirrored(), 0.625 if above.binary else -0.375, below=True)
    up, down = (solve(each, policy, horizon=300, candidate_cost=2) for each in (above, below))
    assert up.expected_cost == pytest.approx(down.expected_cost)
    assert up.performance.power == pytest.approx(down.performance.power)
    for n in (1, 40, 300):
        mirror = n if above.binary else 0
        assert down.thresholds.bounds(n) == tuple(mirror - b for b in up.thresholds.bounds(n))
        for total in range(n + 1):
            assert up.thresholds.decide(n, total) == down.thresholds.decide(n, mirror - total)
            assert up.outlook.remaining(n, total) == down.outlook.remaining(n, mirror - total)


@pytest.mark.parametrize("prior", PRIORS)
def test_the_bayesian_rules_keep_alpha_and_cost_more_than_the_optimum(prior):
    problem = Problem(prior, 0.375)
    best, *others = (solve(problem, each, horizon=300) for each in [Optimal(), *RULES[:-1]])
    for solution in others:
        assert solution.candidate_cost == best.candidate_cost
        assert solution.expected_cost > best.expected_cost
        assert 0 < solution.performance.false_discovery_proportion < 0.05


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("factor", [None, 1e-4, 1.1])
def test_the_sequential_test_follows_the_posterior(prior, factor):
    problem = Problem(prior, 0.375)
    level = (factor or 0.9) * problem.probability(0, 0)
    thresholds = thresholds_of(problem, BayesianSequential(level if factor else None))
    for n in (1, 2, 7, 64, 65, 299):
        chances = np.array([problem.probability(n, total) for total in range(n + 1)])
        expected = (chances > 0.95).astype(int) - (chances < level)
        assert [thresholds.decide(n, total) for total in range(n + 1)] == expected.tolist()


@pytest.mark.parametrize("prior", PRIORS[:2])
def test_the_heuristic_rejects_at_the_binomial_quantile_of_the_mode_ahead(prior):
    problem = Problem(prior, 0.375)
    thresholds = thresholds_of(problem, Heuristic(lookahead=100, beta=0.3))
    for n in range(1, 200, 9):
        ahead = prior.update(n + 100, thresholds.accept_at[n + 99])
        peak = optimize.minimize_scalar(lambda x, d=ahead: -d.pdf(x), bounds=(0.3, 0.7)).x
        assert thresholds.reject_below[n - 1] == stats.binom.ppf(0.3, n, peak) + 1


def test_the_normal_heuristic_rejects_at_the_same_quantile():
    prior = PRIORS[2]
    thresholds = thresholds_of(Problem(prior, 0.375), Heuristic(lookahead=100, beta=0.3))
    mode = prior.update(150, thresholds.accept_at[149]).mean
    assert thresholds.reject_below[49] == pytest.approx(
        stats.norm.ppf(0.3, 50 * mode, 0.5 * 50**0.5)
    )


@pytest.mark.parametrize("level", [1e-6, 0.2, 0.55, 0.999])
def test_binomial_quantiles_equal_scipys(level):
    rng = np.random.default_rng(0)
    n, rate = np.round(10 ** rng.uniform(0, 7, 3000)), special.expit(rng.normal(0, 4, 3000))
    assert np.array_equal(binomial_quantile(level, n, rate), stats.binom.ppf(level, n, rate))


def test_a_fixed_sample_is_one_binomial_tail():
    problem = Problem(PRIORS[0], 0.375)
    solution = solve(problem, FixedSample(300))
    least = solution.thresholds.accept_at[-1]
    assert problem.probability(300, least - 1) <= 0.95 < problem.probability(300, least)
    performance = solution.performance
    assert performance.observations_per_candidate == pytest.approx(300)
    assert performance.discovery_probability == pytest.approx(
        stats.betabinom.sf(least - 1, 300, 6, 14)
    )


def test_a_long_test_with_early_stopping_matches_the_fixed_one_for_hopeless_candidates():
    problem = Problem(Beta.from_mean_sd(0.5, 0.01), 0.51)
    early = solve(problem, EarlyStopping(100_000), candidate_cost=0)
    assert early.outlook.remaining(0, 0) == pytest.approx(
        early.performance.observations_per_candidate
    )
    performance = evaluate(problem, early.thresholds, [0.4, 0.99])
    assert performance.discovery_probability == pytest.approx(0.5)
    assert 50_000 < performance.observations_per_candidate < 50_100


@pytest.mark.parametrize("prior", [PRIORS[0], PRIORS[2]])
def test_a_fixed_test_under_a_longer_horizon_still_ends_at_its_size(prior):
    problem = Problem(prior, 0.375)
    thresholds = thresholds_of(problem, EarlyStopping(100), horizon=300)
    assert (thresholds.horizon, thresholds.max_observations) == (300, 100)
    own = solve(problem, EarlyStopping(100)).expected_cost
    cost = solve(problem, EarlyStopping(100)).candidate_cost
    assert evaluate(problem, thresholds).expected_cost(cost) == pytest.approx(own, rel=1e-3)
    with pytest.raises(InvalidInput, match=r"horizon \(50\) is less than the test's size \(100\)"):
        thresholds_of(problem, FixedSample(100), horizon=50)


@pytest.mark.parametrize("prior", [PRIORS[0], PRIORS[2]])
def test_the_msprt_stops_where_the_likelihood_ratio_reaches_one_over_alpha(prior):
    problem = Problem(prior, 0.375)
    thresholds = thresholds_of(problem, Msprt(mixing_sd=0.1))
    mixing = Beta.from_mean_sd(0.375, 0.1)
    for n in (1, 9, 30, 299):
        k = np.arange(n + 1)
        if problem.binary:
            mixed = stats.betabinom.logpmf(k, n, mixing.a, mixing.b)
            null = stats.binom.logpmf(k, n, 0.375)
        else:
            mixed = stats.norm.logpdf(k, 0.375 * n, np.hypot(0.5 * n**0.5, 0.1 * n))
            null = stats.norm.logpdf(k, 0.375 * n, 0.5 * n**0.5)
        expected = np.sign(k - 0.375 * n) * (mixed - null >= np.log(20))
        assert [thresholds.decide(n, total) for total in k] == expected.tolist()


@pytest.mark.parametrize("problem", [Problem(Beta(2, 200), 0.01), Problem(PRIORS[2], 0.375)])
def test_the_msprt_accepts_a_mean_at_the_threshold_less_often_than_alpha(problem):
    thresholds = thresholds_of(problem, Msprt(), horizon=50_000)
    assert 0.01 < evaluate(problem, thresholds, [problem.threshold]).discovery_probability < 0.05


def test_an_unset_horizon_follows_the_scale_of_the_problem():
    coarse, fine = (
        solve(Problem(Beta.from_mean_sd(0.3, sd), 0.3 + sd), BayesianSequential(), candidate_cost=0)
        for sd in (0.1, 0.01)
    )
    assert fine.thresholds.horizon > 30 * coarse.thresholds.horizon


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Heuristic(lookahead=0), "lookahead"),
        (lambda: Heuristic(beta=1), "beta"),
        (lambda: FixedSample(2.5), r"size must be a whole number .*got 2.5"),
        (lambda: BayesianSequential(float("nan")), "beta"),
        (lambda: solve(Problem(Beta(6, 14), 0.375), Msprt(0.6)), r"mixing_sd .*got 0.6"),
        (lambda: solve(Problem(Beta(6, 14), 0.375), FixedSample(2)), "raise the size"),
        (lambda: solve(Problem(Beta(6, 14), 0.375), BayesianSequential(0.9)), "lower its beta"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(InvalidInput, match=message):
        build()


def test_the_default_mixing_sd_is_the_priors_root_mean_square_distance_from_the_target():
    problem = Problem(Normal(0, 0.3, 1), 0.4)
    default, stated = (
        solve(problem, policy, horizon=200, candidate_cost=0).thresholds
        for policy in (Msprt(), Msprt(mixing_sd=0.5))
    )
    assert default.accept_at == pytest.approx(stated.accept_at)
