"""The autopilot's mathematics, against sampling, scipy and seeded simulation."""

import numpy as np
import pytest
from scipy import stats

from allocator.stats.autopilot import beliefs, betting
from allocator.stats.autopilot.steering import steer

NONE_RETIRED = np.zeros(1)


def test_chances_of_best_are_thompson_samplings_shares():
    rng = np.random.default_rng(0)
    means = np.append([0.25, 0.24], rng.normal(0, 0.1, 40))
    sds = np.append([0.003, 0.02], rng.uniform(0.02, 0.15, 40))
    sampled = np.bincount(rng.normal(means, sds, (100_000, 42)).argmax(axis=1), minlength=42)
    assert beliefs.chances_of_best(means, sds) == pytest.approx(sampled / 100_000, abs=0.005)


def test_the_likelihood_is_the_negative_binomials():
    conversions, exposures = np.array([0.0, 12, 340]), np.array([3.0, 9.5, 301])
    rates = beliefs._RATES[..., None]
    exact = stats.nbinom.logpmf(
        conversions, beliefs._SHAPES[..., None], rates / (rates + exposures)
    )
    gaps = beliefs.log_likelihood(conversions, exposures) - exact.sum(axis=-1).ravel()
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize(("mean", "spread"), [(0.86, 0.04), (1.0, 0.15), (1.1, 0.4)])
def test_the_prior_is_learned_from_the_candidates(mean, spread):
    rng, exposures = np.random.default_rng(1), np.full(600, 800.0)
    conversions = rng.poisson(exposures * rng.gamma(spread**-2, mean * spread**2, 600))
    shape, rate = beliefs.fit_prior(beliefs.log_likelihood(conversions, exposures))
    assert shape / rate == pytest.approx(mean, rel=0.04)
    assert shape**-0.5 == pytest.approx(spread, rel=0.22)


def test_exposure_cancels_a_baseline_that_moves_with_the_shares():
    ratios, conversions, exposures = np.array([1, 1.2]), np.zeros(2), np.zeros(2)
    for baseline, shares in [(100, [0.9, 0.1]), (500, [0.1, 0.9])] * 150:
        arrived = baseline * np.array(shares) * ratios
        believed = beliefs.Beliefs.of(conversions, exposures, (44, 44), 1).ratios
        exposed, circular = beliefs.expose(arrived.sum(), np.array(shares), believed)
        conversions, exposures = conversions + arrived - circular, exposures + exposed
    assert believed[1] / believed[0] == pytest.approx(1.2, abs=0.02)


@pytest.mark.parametrize("first_shares", [(1, 0.5, 0.1), (0.98, 0.02, 0.02), (0.5, 0.5, 0.5)])
def test_the_doubt_about_a_gap_is_its_error_however_the_shares_move(first_shares):
    rng, ratios, errors = np.random.default_rng(2), np.array([1, 1.3]), []
    for _ in range(100):
        conversions, exposures = np.zeros(2), np.zeros(2)
        believed = beliefs.Beliefs.of(conversions, exposures, (10, 10), 1)
        for first in np.repeat(first_shares, [40, 5, 25]):
            shares = np.array([first, 1 - first])
            arrived = rng.poisson(100 * shares * ratios)
            exposed, circular = beliefs.expose(arrived.sum(), shares, believed.ratios)
            conversions, exposures = conversions + arrived - circular, exposures + exposed
            believed = beliefs.Beliefs.of(conversions, exposures, (10, 10), 1)
        gap = believed.merits[1] - believed.merits[0]
        errors.append((gap - np.log(1.3)) / np.sqrt(believed.variances.sum()))
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.25


def test_a_long_queue_is_explored_no_more_than_a_short_one():
    held = np.array([500.0, 90, 130]), np.array([500.0, 100, 100]), NONE_RETIRED
    few, many = (steer(*held, horizon=72_000, queued=n, kept=[]) for n in (200, 20_000))
    assert 0 < few.taken == many.taken <= 16


def test_it_takes_no_candidate_that_is_worth_less_than_what_it_holds():
    exposures = np.full(41, 600.0)
    conversions = np.append(690, np.full(40, 595.0))
    found = steer(conversions, exposures, NONE_RETIRED, horizon=72_000, queued=100, kept=[])
    assert (found.taken, found.wants_more) == (0, False)
    assert found.resting.tolist() == [False] + [True] * 40


def test_one_great_idea_among_dull_ones_is_a_reason_to_try_more():
    exposures = np.full(22, 3000.0)
    conversions = np.append(np.full(21, 3000.0), 4500)
    assert steer(conversions, exposures, NONE_RETIRED, horizon=72_000, queued=5, kept=[]).taken == 5


def test_little_is_explored_near_the_end():
    held = np.array([500.0, 1200]), np.array([500.0, 1000]), NONE_RETIRED
    assert [steer(*held, horizon=h, queued=9, kept=[]).taken for h in (100, 10**6)] == [0, 9]


def test_all_tests_without_a_win_spend_alpha_between_them():
    levels = [betting.level_of_test(number, 0, 0.05) for number in range(1, 20_000)]
    assert 0.0499 < sum(levels) < 0.05
    assert betting.level_of_test(5, 2, 0.05) == pytest.approx(3 * levels[4])


@pytest.mark.parametrize("chance", [0.1, 0.5, 0.92])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_evidence_between_equal_arms_has_an_expectation_of_at_most_one(chance, sign):
    """By enumeration. Near 1 it is not too timid either."""
    size, expected = 8, 0.0
    for own in range(size + 1):
        contest = betting.Contest()
        for index in range(size):
            contest.add(1, chance, own=index < own)
        lead = sign * (contest.total - contest.rival_total)
        evidence = np.exp(betting.log_e_value(lead, contest.squares))
        expected += stats.binom.pmf(own, size, chance) * evidence
    assert 0.85 < expected <= 1


def test_equal_arms_seldom_win_although_the_shares_chase_the_evidence():
    rng, wins = np.random.default_rng(2), {1.0: 0, 1.5: 0}
    for ratio in wins:
        for _ in range(150):
            contest = betting.Contest()
            for size, draw in zip(rng.random(300).tolist(), rng.random(300).tolist(), strict=True):
                chance = 0.7 if contest.total > contest.rival_total else 0.3
                own = draw < chance * ratio / (chance * ratio + 1 - chance)
                contest.add(0.5 + size / 2, chance, own=own)
                if contest.shows(1, 0.1):
                    wins[ratio] += 1
                    break
    assert wins[1.0] <= 15
    assert wins[1.5] > 75


@pytest.mark.parametrize("squares", [0, 30, 1e6])
def test_the_radius_is_where_the_evidence_reaches_its_level(squares):
    assert betting.log_e_value(betting.radius(squares, 0.01), squares) == pytest.approx(np.log(100))


def test_the_gain_covers_a_lift_that_changes_at_every_look():
    rng, missed, widths = np.random.default_rng(3), 0, []
    usual, ratios = 800 * (1 + 0.5 * np.sin(np.arange(40))), np.linspace(0.8, 1.6, 40)
    truths = np.cumsum(usual * ratios) / np.cumsum(usual) - 1
    for _ in range(60):
        served, held = (
            np.cumsum(rng.poisson(0.98 * usual * ratios)),
            np.cumsum(rng.poisson(0.02 * usual)),
        )
        found = [
            betting.lift_over_holdout(
                betting.Total(0, s, s, s, 1), betting.Total(0, h, 49 * h, 49**2 * h, 49)
            )
            for s, h in zip(served.tolist(), held.tolist(), strict=True)
        ]
        missed += any(
            each and not each[1] <= t <= each[2] for each, t in zip(found, truths, strict=True)
        )
        widths.append(found[-1][2] - found[-1][1])
    assert missed <= 3
    # A fixed-size interval would be 0.19 wide.
    assert 0.25 < np.mean(widths) < 0.42
