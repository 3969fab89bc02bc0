import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from allocator.errors import InvalidInput
from allocator.stats.ab.corrections import Correction, interval_levels, q_values
from allocator.stats.ab.looks import Moments, one_sample_look, two_sample_look
from allocator.stats.ab.mixing import fit_mixing
from allocator.stats.ab.msprt import Msprt, half_width, log_likelihood_ratio
from allocator.stats.ab.sample_ratio import sample_ratio_p_value


def test_the_ratio_is_the_mixture_of_likelihood_ratios():
    values = np.random.default_rng(0).normal(1.5, 2, 12)

    def weighted_ratio(mean):
        ratio = stats.norm.pdf(values, mean, 2) / stats.norm.pdf(values, 1, 2)
        return ratio.prod() * stats.norm.pdf(mean, 1, 0.7)

    look = one_sample_look(Moments.of(values), 1, observation_sd=2, mixing_sd=0.7)
    expected = integrate.quad(weighted_ratio, -5, 7)[0]
    assert math.exp(log_likelihood_ratio(look)) == pytest.approx(expected)


def test_equal_arms_give_the_papers_equation_12():
    pairs, x, y, tau = 20_000, 0.100, 0.108, 0.01
    v = x * (1 - x) + y * (1 - y)
    exponent = (pairs * tau * (y - x)) ** 2 / (2 * v * (v + pairs * tau**2))
    expected = math.sqrt(v / (v + pairs * tau**2)) * math.exp(exponent)
    look = two_sample_look(*(Moments.from_summary(pairs, p, p * (1 - p)) for p in (x, y)), tau)
    assert math.exp(log_likelihood_ratio(look)) == pytest.approx(expected, rel=1e-3)


def test_the_ratio_is_one_over_alpha_at_the_boundary():
    width = half_width((0, 0.3, 2), 0.01)
    assert log_likelihood_ratio((width, 0.3, 2)) == pytest.approx(math.log(100))


def test_p_value_and_interval_are_the_best_so_far():
    looks = [(0.3, 0.04, 0.1), (0.45, 0.01, 0.1), (0.25, 0.008, 0.1), (0.3, 0.02, 0.1)]
    msprt = Msprt()
    assert (msprt.p_value, msprt.interval()) == (None, None)
    assert [msprt.update(look) for look in looks] == [False, True, False, False]
    assert msprt.p_value == pytest.approx(math.exp(-max(map(log_likelihood_ratio, looks))))
    assert msprt.interval() == (
        max(look[0] - half_width(look, 0.05) for look in looks),
        min(look[0] + half_width(look, 0.05) for look in looks),
    )
    assert msprt.interval(msprt.p_value)[0] == pytest.approx(0, abs=1e-12)


def test_an_estimate_that_leaves_the_interval_resets_both():
    msprt = Msprt()
    msprt.update((1, 0.01, 1))
    assert msprt.p_value < 1e-10
    msprt.update((0.01, 0.005, 1))
    low, high = msprt.interval()
    assert msprt.p_value == 1
    assert low < 0 < high


def test_too_few_or_constant_outcomes_give_no_look():
    assert two_sample_look(Moments.of([0, 1] * 50), Moments.of([1] * 19)) is None
    assert two_sample_look(Moments.of([0] * 999), Moments.of([0] * 99 + [5] * 9)) is None
    for value in (0, 1, 0.1, 1e15):
        assert two_sample_look(Moments.of([value] * 333), Moments.of([value] * 77)) is None
    assert one_sample_look(Moments.of([0.1] * 100), 3) is None
    assert one_sample_look(Moments(), 0, observation_sd=1) is None


def test_huge_counts_at_a_tiny_rate_stay_finite_and_monotone():
    ratios = []
    for count in (10**9, 10**12, 10**15, 2**62):
        look = two_sample_look(*(Moments.from_summary(count, p, p * (1 - p)) for p in (1e-7, 1e-5)))
        ratios.append(log_likelihood_ratio(look))
        assert 0 < half_width(look, 0.05) < 1e-5
    assert ratios == sorted(ratios)
    assert math.isfinite(ratios[-1])


@pytest.mark.parametrize("rate", [0.01, 0.3])
def test_one_sample_binary_test_holds_its_level_exactly(rate):
    alive, rejected = np.ones(1), 0.0
    for count in range(1, 501):
        alive = np.convolve(alive, [1 - rate, rate])
        for total in np.flatnonzero(alive > 1e-9).tolist():
            sample = Moments.from_summary(count, total / count, total / count * (1 - total / count))
            look = one_sample_look(sample, rate, binary=True, mixing_sd=rate)
            if look and log_likelihood_ratio(look) >= math.log(20):
                rejected, alive[total] = rejected + alive[total], 0
    assert 0 < rejected < 0.05


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30))
def test_q_values_equal_scipys(p_values):
    for correction, method in (("benjamini_hochberg", "bh"), ("benjamini_yekutieli", "by")):
        expected = stats.false_discovery_control(p_values, method=method)
        assert q_values(p_values, Correction(correction)) == pytest.approx(expected, rel=1e-12)
    expected = np.minimum(1, len(p_values) * np.array(p_values))
    assert q_values(p_values, Correction.BONFERRONI) == pytest.approx(expected)


def test_interval_levels_follow_the_stats_engine():
    family = [0.01, 0.5, 0.04, 1]
    levels = interval_levels(family, 0.1, Correction.BENJAMINI_HOCHBERG)
    assert levels == pytest.approx([0.05, 0.075, 0.05, 0.075])
    assert interval_levels(family, 0.1, Correction.BONFERRONI) == [0.025] * 4


def test_nan_is_refused():
    with pytest.raises(InvalidInput, match="p_values"):
        q_values([0.1, math.nan], Correction.BONFERRONI)
    with pytest.raises(InvalidInput, match="values"):
        Moments.of([1, math.nan])
    with pytest.raises(InvalidInput, match="expected_share"):
        sample_ratio_p_value(1, 1, math.nan)


def test_equal_variances_give_james_and_steins_estimator():
    differences = np.array([3.0, -1, 0.5, 2, -4])
    shrunk = (1 - 3 * 2.0 / (differences**2).sum()) * differences
    assert fit_mixing(differences, [2.0] * 5).shrunk_differences == pytest.approx(shrunk)


def test_the_fit_sees_through_noise_of_unequal_sizes():
    rng = np.random.default_rng(0)
    variances = rng.uniform(0.001, 0.02, 3000) ** 2
    differences = rng.normal(0, 0.005, 3000) + rng.normal(0, np.sqrt(variances))
    assert differences.std() > 0.012
    assert fit_mixing(differences, variances).mixing_sd == pytest.approx(0.005, rel=0.1)
    with pytest.raises(InvalidInput, match="no larger than their noise"):
        fit_mixing([0.1, -0.1, 0.2], [1, 1, 1])


@pytest.mark.parametrize("share", [0.5, 0.95])
def test_sample_ratio_holds_its_level_at_every_look(share):
    alive, alarms = np.ones(1), 0.0
    for count in range(1, 601):
        alive = np.convolve(alive, [1 - share, share])
        for first in np.flatnonzero(alive > 1e-9).tolist():
            if sample_ratio_p_value(first, count - first, share) <= 0.05:
                alarms, alive[first] = alarms + alive[first], 0
    assert 0.005 < alarms < 0.05


def test_sample_ratio_tells_a_deliberate_split_from_a_mismatch():
    assert sample_ratio_p_value(0, 0, 0.5) == 1
    assert sample_ratio_p_value(95 * 10**9, 5 * 10**9, 0.95) == 1
    assert sample_ratio_p_value(94_500, 5_500, 0.95) < 0.001
    assert sample_ratio_p_value(51_000, 49_000, 0.5) < 0.001


@pytest.mark.parametrize("conversions", [0, 10])
def test_a_small_arm_gets_the_larger_of_the_two_textbook_variances(conversions):
    control, variant = [1] * 20 + [0] * 1980, [1] * conversions + [0] * (50 - conversions)
    apart = np.var(control) / 2000 + np.var(variant) / 50
    pooled = np.var(control + variant) * (1 / 2000 + 1 / 50)
    _, variance, _ = two_sample_look(Moments.of(control), Moments.of(variant))
    assert variance == pytest.approx(apart if conversions else pooled)
    assert variance > 2 * min(apart, pooled)


def test_one_numeric_sample_takes_its_spread_about_the_baseline():
    values = np.random.default_rng(0).normal(3, 1, 40)
    _, variance, _ = one_sample_look(Moments.of(values), 1)
    assert variance == pytest.approx(np.mean((values - 1) ** 2) / 40)
