"""Priors learnt from a search's own results, and carried to uneven splits."""

import math

import numpy as np
import pytest
from scipy import stats

from allocator.errors import InvalidInput
from allocator.stats import Beta, BetaMixture, Normal, Problem, solve
from allocator.stats.learning import at_odds, learn_lift_prior, reachable_threshold, refit_prior
from allocator.stats.prior_check import Misfit, check_prior


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def stopped_early(rng, means, neutral, observation_sd=None, batch=100):
    """Results of candidates that are dropped once they trail the neutral point after a batch."""
    n, total = np.zeros((2, len(means)))
    for _ in range(20):
        going = total >= n * neutral
        if observation_sd:
            drawn = rng.normal(batch * means, observation_sd * math.sqrt(batch))
        else:
            drawn = rng.binomial(batch, means)
        n, total = n + going * batch, total + going * drawn
    return n, total


def share_of(lift, odds=1):
    return (1 + lift) * odds / (1 + (1 + lift) * odds)


@pytest.mark.parametrize("odds", [1 / 16, 0.8, 3])
@pytest.mark.parametrize("shapes", [(90, 90), (0.5, 2), (3, 40), (5000, 5200)])
def test_a_carried_prior_has_the_moments_of_the_uneven_share(shapes, odds):
    def share(q):
        return q * odds / (q * odds + 1 - q)

    even = stats.beta(*shapes)
    ends = {
        "lb": max(even.mean() - 20 * even.std(), 0),
        "ub": min(even.mean() + 20 * even.std(), 1),
    }
    mean = even.expect(share, **ends)
    sd = math.sqrt(even.expect(lambda q: (share(q) - mean) ** 2, **ends))
    carried = at_odds(Beta(*shapes), odds)
    assert (carried.mean, carried.sd) == pytest.approx((mean, sd), rel=1e-4)


def test_a_mixture_is_carried_part_by_part_and_even_odds_change_nothing():
    mixture = BetaMixture((0.9, 0.1), (Beta(900, 950), Beta(50, 40)))
    assert at_odds(mixture, 1) == mixture
    parts = tuple(at_odds(beta, 1 / 8) for beta in mixture.components)
    assert at_odds(mixture, 1 / 8) == BetaMixture(mixture.weights, parts)


@pytest.mark.parametrize("odds", [0, -1, math.nan, math.inf])
def test_odds_must_be_positive(odds):
    with pytest.raises(InvalidInput, match="odds"):
        at_odds(Beta(9, 9), odds)


# Priors that expect a change of 20% +/- 15%, each with its neutral point and the hoped direction.
HOPEFUL = [
    (Beta.from_mean_sd(0.048, 0.006), 0.04, 1),
    (Beta.from_mean_sd(0.032, 0.006), 0.04, -1),
    (Beta.from_mean_sd(0.545, 0.031), 0.5, 1),
    (BetaMixture((1, 1), (Beta(80, 100), Beta(90, 110))), 0.5, -1),
    (Normal(48, 6, 100), 40, 1),
    (Normal(-8, 6, 100), 0, -1),
]


def alike(rng, prior, neutral, count):
    means = rng.normal(neutral, prior.sd * 2 / 15, count)
    # A rate of 4% needs more visitors to say as much.
    batch = 500 if neutral == 0.04 else 100
    return stopped_early(rng, means, neutral, getattr(prior, "observation_sd", None), batch)


@pytest.mark.parametrize(("prior", "neutral", "sign"), HOPEFUL)
def test_a_neutral_point_exposes_a_hopeful_prior_sooner(rng, prior, neutral, sign):
    n, total = alike(rng, prior, neutral, 40)
    plain, told = (check_prior(prior, n, total, neutral=each) for each in (None, neutral))
    assert told.log_e_value > plain.log_e_value + 1
    assert told.misfit == (Misfit.TOO_HIGH if sign > 0 else Misfit.TOO_LOW)


def test_the_e_value_has_mean_one_with_a_neutral_point():
    totals = np.arange(31)
    checks = [check_prior(Beta(12, 9), 30, total, neutral=0.5) for total in totals]
    e_values = np.exp([check.log_e_value for check in checks])
    assert stats.betabinom.pmf(totals, 30, 12, 9) @ e_values == pytest.approx(1)


def test_a_shared_controls_luck_raises_no_alarm(rng):
    prior, alarms, naive_alarms = Beta(800, 800), 0, 0
    for _ in range(100):
        shares = prior.sample(rng, 64)
        own = rng.poisson(50 * shares / (1 - shares))
        n = own + rng.poisson(8 * 50)
        alarms += bool(check_prior(prior, n, own, odds=1 / 8, alpha=0.05).misfit)
        naive_alarms += bool(check_prior(at_odds(prior, 1 / 8), n, own, alpha=0.05).misfit)
    assert alarms <= 5 < naive_alarms


def test_a_wrong_prior_is_found_out_at_mixed_odds(rng):
    odds = rng.choice([1, 1 / 4, 1 / 16], 600)
    total = rng.binomial(1000, share_of(rng.normal(0, 0.1, 600), odds))
    assert check_prior(Beta.from_mean_sd(0.5, 0.025), 1000, total, odds=odds).misfit is None
    hopeful = Beta.from_mean_sd(0.53, 0.025)
    assert check_prior(hopeful, 1000, total, odds=odds).misfit == Misfit.TOO_HIGH


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(("prior", "neutral", "sign"), HOPEFUL)
def test_a_refit_to_alike_candidates_says_that_few_reach_far(rng, prior, neutral, sign, told):
    refit = refit_prior(prior, *alike(rng, prior, neutral, 1000), neutral=neutral if told else None)
    assert refit.mean == pytest.approx(neutral, abs=prior.sd / 10)
    reach = sign * (reachable_threshold(refit, below=sign < 0) - neutral)
    assert 0 < reach < prior.sd / 2


@pytest.mark.parametrize(
    ("stated", "truth"),
    [
        (Beta(1, 1), Beta.from_mean_sd(0.04, 0.01)),
        (Beta(9e6, 1e6), Beta.from_mean_sd(0.3, 0.05)),
        (Normal(0, 0.1, 20), Normal(500, 3, 20)),
        (Normal(1e6, 50, 20), Normal(1e6, 3, 20)),
    ],
)
def test_a_refit_recovers_the_truth_from_a_wild_guess(rng, stated, truth):
    sd = getattr(truth, "observation_sd", None)
    refit = refit_prior(stated, *stopped_early(rng, truth.sample(rng, 2000), truth.mean, sd))
    for level in (0.05, 0.5, 0.95):
        assert refit.quantile(level) == pytest.approx(truth.quantile(level), abs=truth.sd / 4)


@pytest.mark.parametrize("prior", [Beta(30, 970), Beta(0.01, 0.01), Normal(0.03, 0.01, 1)])
@pytest.mark.parametrize("rows", [(1, 0), (1, 1), (10**9, 0), (10**9, 10**8, 10**6), (100, 3, 50)])
def test_a_refit_answers_however_few_or_alike_the_results(prior, rows):
    assert refit_prior(prior, [], []) == prior
    refit = refit_prior(prior, *rows)
    seen = rows[1] / rows[0]
    assert abs(refit.mean - seen) <= abs(prior.mean - seen) + prior.sd / 4


def test_lifts_are_learnt_from_results_at_mixed_odds(rng):
    odds, lifts = rng.choice([1, 1 / 4, 1 / 16], 3000), rng.lognormal(-0.05, 0.15, 3000) - 1
    total = rng.binomial(500, share_of(lifts, odds))
    learnt = learn_lift_prior(500, total, 1, odds, target_lift=0.05)
    for level in (0.05, 0.5, 0.95):
        assert learnt.quantile(level) == pytest.approx(
            share_of(np.quantile(lifts, level)), abs=5e-3
        )


def test_a_shared_controls_bad_luck_is_not_taken_for_a_typical_lift():
    # The control is two standard errors short of 400 conversions, so all 64 seem 11% better.
    shared = learn_lift_prior(410, 50, 64, 1 / 8, target_lift=0.05)
    # Controls of their own give each candidate the same precision, and 64 separate errors.
    separate = learn_lift_prior(176, 176 * share_of(1 / 9), 64, target_lift=0.2)
    assert shared.mean < share_of(0.05)
    assert separate.mean > share_of(0.09)


@pytest.mark.parametrize(("target", "lower"), [(0.05, False), (0.1, True), (0, False), (2, False)])
@pytest.mark.parametrize("lift", [None, -0.8, -0.02, 4])
def test_a_learnt_prior_can_always_be_solved(target, lower, lift):
    rows = () if lift is None else (10**4, round(10**4 * share_of(lift, 1 / 8)), 10**4, 1 / 8)
    prior = learn_lift_prior(*rows, target_lift=target, lower_is_better=lower)
    threshold = share_of(-target if lower else target, 1 / 8)
    problem = Problem(at_odds(prior, 1 / 8), threshold, below=lower)
    assert 3e-4 < problem.probability(0, 0) < 0.52
    assert solve(problem, horizon=2000).performance.discovery_probability > 1e-5


@pytest.mark.parametrize(
    ("call", "field"),
    [
        (lambda: learn_lift_prior(10, 11, target_lift=0.05), "total"),
        (lambda: learn_lift_prior(10, 5, 1, 0, target_lift=0.05), "odds"),
        (lambda: learn_lift_prior(target_lift=1, lower_is_better=True), "target_lift"),
        (lambda: refit_prior(Normal(0, 1, 1), 10, 5, 1, 0.5), "odds"),
        (lambda: check_prior(Beta(9, 9), 10, 5, neutral=0), "neutral"),
        (lambda: reachable_threshold(Beta(9, 9), share=math.nan), "share"),
    ],
)
def test_bad_input_is_named(call, field):
    with pytest.raises(InvalidInput, match=field):
        call()
