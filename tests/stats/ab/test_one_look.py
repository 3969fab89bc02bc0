import numpy as np
import pytest
from scipy import stats

from allocator.stats.ab import one_look
from allocator.stats.ab.looks import Moments


def arm(conversions, visitors):
    rate = conversions / visitors
    return Moments.from_summary(visitors, rate, rate * (1 - rate))


@pytest.mark.parametrize(
    "counts",
    [(4, 40, 24, 40), (0, 9, 5, 7), (38, 40, 25, 30), (3, 10**7, 19, 10**7), (900, 10**5, 4, 50)],
)
def test_small_counts_get_fishers_test(counts):
    k0, n0, k1, n1 = counts
    expected = stats.fisher_exact([[k0, n0 - k0], [k1, n1 - k1]]).pvalue
    assert one_look.compare_rates(arm(k0, n0), arm(k1, n1)).p_value == pytest.approx(expected)


def test_large_counts_get_the_chi_squared_test():
    expected = stats.chi2_contingency([[482, 11558], [611, 11376]], correction=False).pvalue
    found = one_look.compare_rates(arm(482, 12040), arm(611, 11987))
    assert found.p_value == pytest.approx(expected)


def test_the_interval_is_that_of_newcombes_first_example():
    interval = one_look.compare_rates(arm(48, 80), arm(56, 70)).interval(0.05)
    assert interval == pytest.approx((0.0524, 0.3339), abs=5e-5)


def test_numbers_get_welchs_test():
    rng = np.random.default_rng(0)
    control, variant = rng.normal(10, 1, 30), rng.normal(11, 3, 12)
    expected = stats.ttest_ind(variant, control, equal_var=False)
    found = one_look.compare_means(Moments.of(control), Moments.of(variant))
    assert found.p_value == pytest.approx(expected.pvalue)
    assert found.interval(0.1) == pytest.approx(tuple(expected.confidence_interval(0.9)))
    alone = one_look.compare_mean_with(10, Moments.of(variant))
    assert alone.p_value == pytest.approx(stats.ttest_1samp(variant, 10).pvalue)


def test_one_rate_gets_the_binomial_test():
    found, expected = one_look.compare_rate_with(0.1, arm(9, 40)), stats.binomtest(9, 40, 0.1)
    assert found.p_value == pytest.approx(2 * stats.binom.sf(8, 40, 0.1))
    assert np.add(found.interval(0.05), 0.1) == pytest.approx(tuple(expected.proportion_ci()))


def test_what_does_not_vary_has_no_test():
    assert one_look.compare_rates(arm(0, 50), arm(0, 50)) is None
    assert one_look.compare_means(Moments.of([2] * 20), Moments.of([3] * 20)) is None
