from functools import cache

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from allocator.errors import InvalidInput
from allocator.files import read_results, read_table
from allocator.stats import Beta, BetaMixture, Normal, Problem, evaluate, solve
from allocator.stats.fitting import NotEnoughData, fit_counts, fit_normal, fit_rates, fit_shares
from allocator.stats.likelihoods import Shares
from allocator.stats.prior_check import Misfit, check_prior

BETA = Beta.from_mean_sd(0.25, 0.03)
MIXTURE = BetaMixture((0.7, 0.3), (Beta.from_mean_sd(0.23, 0.02), Beta.from_mean_sd(0.3, 0.02)))
NORMAL = Normal(0.25, 0.03, 0.4)


@cache
def thresholds_for(prior):
    return solve(Problem(prior, 0.27), horizon=500, candidate_cost=50).thresholds


def run_search(prior, truths, rng):
    """Each candidate's n, total and sum of squares where the optimal thresholds stop it."""
    thresholds = thresholds_for(prior)
    n, total, squares = np.zeros((3, len(truths)))
    running = np.arange(len(truths))
    for accept, reject in zip(thresholds.accept_at, thresholds.reject_below, strict=True):
        if isinstance(prior, Normal):
            outcomes = rng.normal(truths[running], prior.observation_sd)
        else:
            outcomes = rng.random(len(running)) < truths[running]
        n[running] += 1
        total[running] += outcomes
        squares[running] += outcomes**2
        running = running[(total[running] < accept) & (total[running] >= reject)]
    return n, total, squares


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_one_beta_from_rates_is_scipys(rng):
    rates = rng.beta(3, 90, 500)
    fitted = fit_rates(rates, components=1)
    assert (fitted.a, fitted.b) == pytest.approx(stats.beta.fit(rates, floc=0, fscale=1)[:2], 1e-3)


@pytest.mark.parametrize(("a", "b", "largest_n"), [(2, 5, 30), (3, 3000, 10**5), (50, 150, 10**8)])
def test_one_beta_from_counts_maximises_scipys_likelihood(rng, a, b, largest_n):
    n = rng.integers(1, largest_n, 300)
    total = rng.binomial(n, rng.beta(a, b, 300))
    best = optimize.minimize(
        lambda logs: -stats.betabinom.logpmf(total, n, *np.exp(logs)).sum(),
        np.log([a, b]),
        method="Nelder-Mead",
    )
    fitted = fit_counts(n, total, components=1)
    assert (fitted.a, fitted.b) == pytest.approx(np.exp(best.x), rel=2e-3)


@pytest.mark.parametrize(
    "truth",
    [BETA, MIXTURE, BetaMixture((6, 3, 1), (Beta(20, 980), Beta(40, 760), Beta(30, 270)))],
)
def test_the_number_of_components_is_found(rng, truth):
    rates = truth.sample(rng, 3000)
    for fitted in (fit_rates(rates), fit_counts(5000, rng.binomial(5000, rates))):
        assert len(BetaMixture.of(fitted).parts) == len(BetaMixture.of(truth).parts)
        for level in (0.05, 0.5, 0.95):
            assert fitted.cdf(truth.quantile(level)) == pytest.approx(level, abs=0.02)


def test_a_component_narrower_than_the_noise_is_not_widened_to_it(rng):
    """Most candidates change nothing. Spreading them out would turn them into discoveries."""
    rates = np.r_[np.full(2400, 0.03), rng.beta(9, 291, 600)]
    fitted = fit_counts(5000, rng.binomial(5000, rates))
    noise = np.sqrt(0.03 * 0.97 / 5000)
    assert min(beta.sd for _, beta in fitted.parts) < noise / 2


def test_order_and_grouping_of_rows_change_nothing(rng):
    total = rng.binomial(200, MIXTURE.sample(rng, 500))
    distinct, repeats = np.unique(total, return_counts=True)
    assert fit_counts(200, total, components=2) == fit_counts(200, distinct, repeats, components=2)


def test_sequential_stopping_does_not_bias_a_fit(rng):
    n, total, _ = run_search(BETA, BETA.sample(rng, 100_000), rng)
    assert (total / n).mean() < 0.2  # The observed rates are far off.
    fitted = fit_counts(n, total)
    assert (fitted.mean, fitted.sd) == pytest.approx((BETA.mean, BETA.sd), abs=0.002)

    fitted = fit_normal(*run_search(NORMAL, NORMAL.sample(rng, 30_000), rng))
    assert (fitted.mean, fitted.sd, fitted.observation_sd) == pytest.approx(
        (0.25, 0.03, 0.4), abs=0.003
    )


def test_balanced_normal_data_give_the_textbook_estimates(rng):
    values = rng.normal(rng.normal(10, 2, (40, 1)), 5, (40, 25))
    fitted = fit_normal(25, values.sum(axis=1), (values**2).sum(axis=1))
    within = values.var(axis=1, ddof=1).mean()
    expected = values.mean(), values.mean(axis=1).var() - within / 25, within
    assert (fitted.mean, fitted.sd**2, fitted.observation_sd**2) == pytest.approx(expected, 1e-4)


def test_rates_at_the_ends_and_ties_make_no_spikes(rng):
    rates = np.r_[rng.beta(2, 60, 2000).round(2), 1.0]
    assert (rates == 0).sum() > 50
    fitted = fit_rates(rates)
    assert fitted.quantile(0.9) == pytest.approx(np.quantile(rates, 0.9), abs=0.01)
    assert min(beta.sd for _, beta in BetaMixture.of(fitted).parts) > 0.002


@pytest.mark.parametrize(("n", "total", "exposure"), [(40, 25, 1), (3, 0, 0.1), (900, 800, 9)])
def test_the_likelihood_of_a_share_matches_integration(n, total, exposure):
    def density(share):
        seen = share * exposure / (share * exposure + 1 - share)
        return stats.beta.pdf(share, 20, 22) * seen**total * (1 - seen) ** (n - total)

    exact = np.log(integrate.quad(density, 0, 1, epsabs=0)[0]) - total * np.log(exposure)
    found = Shares(*np.array([[n], [total], [exposure]], float)).evaluate(20, 22)[0]
    assert found == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(("baseline", "visitors"), [(0.01, 3000), (0.4, 100)])
def test_lifts_are_recovered_from_uneven_splits(rng, baseline, visitors):
    shares = Beta.from_mean_sd(0.49, 0.03).sample(rng, 6000)
    n, control_n = rng.integers(visitors, 2 * visitors, 6000), 5 * visitors
    total = rng.binomial(n, baseline * shares / (1 - shares))
    fitted = fit_shares(n, total, control_n, rng.binomial(control_n, baseline, 6000), components=1)
    assert (fitted.mean, fitted.sd) == pytest.approx((0.49, 0.03), abs=0.003)


@pytest.mark.parametrize(
    ("fit", "data"),
    [
        (fit_counts, ([], [])),
        (fit_counts, ([100, 100], [3, 60])),
        (fit_counts, (100, [0] * 50)),
        (fit_counts, (1, [0, 1] * 50)),
        (fit_counts, (100, [9, 10, 11] * 50)),
        (fit_rates, ([0.1] * 50,)),
        (fit_rates, ([0, 1] * 50,)),
        (fit_shares, (1000, [19, 20, 21] * 50, 1000, 20)),
        (fit_shares, (1000, [0] * 50, 1000, 20)),
        (fit_normal, (1, range(9), np.arange(9) ** 2)),
        (fit_normal, (10, [20] * 9, 40)),
        (fit_normal, (10, [19, 20, 21] * 9, 400)),
    ],
)
def test_too_little_gives_no_prior(fit, data):
    with pytest.raises(NotEnoughData, match="not enough data"):
        fit(*data)


@pytest.mark.parametrize(
    ("fit", "data", "message"),
    [
        (fit_counts, (10, [1, 11]), r"total\[1\] must be from 0 to its n \(got 11\)"),
        (fit_counts, ([1, 2, 3], [1, 2]), "as many of each"),
        (fit_rates, ([0.1, np.nan],), r"rate\[1\] must be finite"),
        (fit_rates, ([0.1, 3],), "from 0 to 1"),
        (fit_normal, (10, [20] * 9, 1), "sum_squares"),
    ],
)
def test_impossible_results_are_refused(fit, data, message):
    with pytest.raises(InvalidInput, match=message):
        fit(*data)


@pytest.mark.parametrize("threshold", [0.25, 0.27, 0.3])
def test_the_fit_to_batting_averages_keeps_alpha(shared_data, threshold):
    table = read_table(shared_data / "batting.csv")
    rates = read_results(table, successes="H", trials="AB", min_trials=201).rates
    problem = Problem(fit_rates(rates), threshold)
    thresholds = solve(problem, horizon=5000, candidate_cost=0).thresholds
    assert evaluate(problem, thresholds, rates).false_discovery_proportion <= 0.05


@pytest.mark.parametrize("prior", [BETA, MIXTURE, NORMAL])
def test_a_right_prior_is_seldom_doubted_however_often_it_is_checked(rng, prior):
    n, total, _ = run_search(prior, prior.sample(rng, 30 * 800), rng)
    alarms = sum(
        any(
            check_prior(prior, counts[:look], totals[:look], alpha=0.1).misfit
            for look in (10, 50, 200, 800)
        )
        for counts, totals in zip(n.reshape(30, -1), total.reshape(30, -1), strict=True)
    )
    assert alarms <= 3


@pytest.mark.parametrize("prior", [Beta(2, 9), MIXTURE])
def test_the_e_value_has_mean_one_under_the_prior(prior):
    totals = np.arange(31)
    parts = BetaMixture.of(prior).parts
    chances = sum(weight * stats.betabinom.pmf(totals, 30, b.a, b.b) for weight, b in parts)
    e_values = np.exp([check_prior(prior, 30, total).log_e_value for total in totals])
    assert chances @ e_values == pytest.approx(1)


@pytest.mark.parametrize("prior", [BETA, MIXTURE, NORMAL])
@pytest.mark.parametrize(
    ("shift", "scale", "misfit"),
    [
        (-1, 1, Misfit.TOO_HIGH),
        (1, 1, Misfit.TOO_LOW),
        (12, 1, Misfit.TOO_LOW),
        (0, 0.3, Misfit.TOO_WIDE),
        (0, 2, Misfit.TOO_NARROW),
    ],
)
def test_a_wrong_prior_is_found_out_with_its_direction(rng, prior, shift, scale, misfit):
    truths = prior.mean + shift * prior.sd + scale * (prior.sample(rng, 2000) - prior.mean)
    n, total, _ = run_search(prior, truths, rng)
    assert check_prior(prior, n, total).misfit == misfit


@pytest.mark.parametrize("prior", [BETA, Beta(0.01, 0.01), Beta(1e14, 3e14), NORMAL])
def test_no_results_are_no_evidence(prior):
    assert check_prior(prior, [], []).log_e_value == pytest.approx(0)
    assert np.isfinite(check_prior(prior, [0, 10**9], [0, 10**8], [5, 2]).log_e_value)
