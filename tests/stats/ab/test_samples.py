"""Ratios, CUPED, lift intervals and shrinking, against answers worked out another way."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from allocator.stats.ab import shrinking
from allocator.stats.ab.intervals import always_valid_intervals, lift_interval, scaled_look
from allocator.stats.ab.looks import Moments
from allocator.stats.ab.miller_rates import design_miller_at
from allocator.stats.ab.msprt import log_likelihood_ratio
from allocator.stats.ab.samples import Estimates, Sample, as_ratios, without_covariate


def sample_of(values, partners):
    sample = Sample()
    for value, partner in zip(values.tolist(), partners.tolist(), strict=True):
        sample.add_paired(value, None if math.isnan(partner) else partner)
    return Sample.from_state(sample.state())


def rates(visitors, control, variant):
    arms = (Moments.from_summary(visitors, each, each * (1 - each)) for each in (control, variant))
    return Estimates(*arms)


def test_a_ratios_variance_is_the_jackknifes_over_visitors():
    rng = np.random.default_rng(0)
    orders = rng.negative_binomial(0.3, 0.3, 4000).astype(float)
    spend = orders * rng.lognormal(3, 0.6, 4000)
    ratio = as_ratios(*[sample_of(spend, orders)] * 2).control
    without_each = (spend.sum() - spend) / (orders.sum() - orders)
    assert ratio.mean == pytest.approx(spend.sum() / orders.sum())
    variance = ratio.squared_deviations / ratio.count**2
    assert variance == pytest.approx(3999 * without_each.var(), rel=0.02)


@pytest.mark.parametrize(("missing", "offset"), [(0, 0), (0.3, 0), (0.3, 1e9)])
def test_cuped_is_a_regression_in_which_a_missing_covariate_is_the_mean(missing, offset):
    rng = np.random.default_rng(1)
    before = rng.normal(size=900)
    in_variant = rng.random(900) < 0.3
    values = 5 + 2 * before + in_variant + rng.normal(size=900)
    before[rng.random(900) < missing] = np.nan
    centred = np.nan_to_num(before - np.nanmean(before))
    adjusted = values - stats.linregress(centred, values).slope * centred
    arms = [~in_variant, in_variant]
    found = without_covariate(*(sample_of(values[arm], before[arm] + offset) for arm in arms))
    for moments, arm in zip(found, arms, strict=False):
        assert moments.mean == pytest.approx(adjusted[arm].mean(), rel=1e-5)
        assert moments.squared_deviations / arm.sum() == pytest.approx(
            adjusted[arm].var(), rel=1e-5
        )


@pytest.mark.parametrize("estimate", [as_ratios, without_covariate])
def test_rounding_is_no_evidence_when_the_partner_explains_everything(estimate):
    orders = np.random.default_rng(2).poisson(2, (2, 500)).astype(float)
    look = scaled_look(estimate(*(sample_of(9.99 * each, each) for each in orders)))
    assert log_likelihood_ratio(look) < 0


@pytest.mark.parametrize(("control", "variant"), [(0.1, 0.13), (0.1, 0.1), (0.3, 0.2), (0.02, 0.2)])
def test_the_lifts_interval_is_fiellers_and_agrees_with_the_test(control, variant):
    look = scaled_look(rates(2000, control, variant), is_rate=True)
    (low, high), ends = always_valid_intervals([look], 0.05)
    z = (high - low) / 2 / math.sqrt(look.variance)
    parts = control * (1 - control) / 2000, look.variance / 2

    def excess(lift):
        variance = look.variance + ((1 + lift) ** 2 - 1) * (max if lift > 0 else min)(parts)
        return (variant - (1 + lift) * control) ** 2 - z * z * variance

    middle = variant / control - 1
    assert ends[0] == pytest.approx(optimize.brentq(excess, -1, middle))
    assert ends[1] == pytest.approx(
        optimize.brentq(excess, middle, 1e6) if excess(1e6) > 0 else math.inf
    )
    assert (np.sign(ends) == np.sign([low, high])).all()


def test_a_control_that_could_be_zero_leaves_the_lift_without_an_upper_bound():
    look = scaled_look(rates(40, 0.05, 0.6), is_rate=True)
    low, high = lift_interval(look, always_valid_intervals([look], 0.05)[0])
    assert 0 < low < 11 < high == math.inf


@pytest.mark.parametrize(
    ("gain", "error"), [(0.15, 0.05), (-0.02, 0.03), (1.5, 0.3), (0.01, 0.001)]
)
def test_shrinking_gives_the_posterior_mean(gain, error):
    weights = np.random.default_rng(3).dirichlet(np.ones(24))
    widths = np.array(shrinking._WIDTHS)
    truths = np.linspace(gain - 8 * error, gain + 8 * error, 20_001)
    parts = stats.uniform.pdf(truths[:, None] / widths) / abs(widths)
    posterior = parts @ weights * stats.norm.pdf(gain, truths, error)
    expected = integrate.trapezoid(truths * posterior) / integrate.trapezoid(posterior)
    found = shrinking.LiftPrior(tuple(weights)).shrink(gain, error)
    assert found == pytest.approx(expected, abs=0.002 * error)


@pytest.mark.parametrize("spread", [0.01, 0.3])
def test_a_fitted_prior_shrinks_as_the_true_one_would(spread):
    rng = np.random.default_rng(4)
    measured = rng.normal(0, spread * math.sqrt(2), 1500)
    prior = shrinking.fit_lift_prior([(gain, spread) for gain in measured.tolist()])
    assert prior.shrink(2 * spread, spread) == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize(
    ("rate", "conversions", "saves"),
    [(0.01, 632, True), (0.1, 573, True), (0.2, 506, False), (0.5, 307, False)],
)
def test_millers_table_of_fixed_sizes_and_his_rule_of_thumb(rate, conversions, saves):
    design, saving = design_miller_at(rate, 0.2)
    assert (design.max_conversions, design.lead, design.counts_failures) == (808, 56, False)
    assert saving.fixed_visitors * rate == pytest.approx(conversions, abs=1)
    assert saving.saves_time == saves


def test_above_a_half_millers_test_counts_failures():
    # Failures fall from 12% to 10%, so the control has a fifth more: his row for a lift of 20%.
    design, _ = design_miller_at(0.88, 0.9 / 0.88 - 1)
    assert (design.max_conversions, design.lead, design.counts_failures) == (808, 56, True)
