"""The summary of earlier visitors, and how a metric's settings are read."""

import json

import numpy as np
import pytest
from scipy import stats

from allocator.engine.metrics.outcomes import Caps, Outcomes
from allocator.engine.metrics.settings import MetricSettings
from allocator.errors import InvalidInput


def summarise(values):
    outcomes = Outcomes()
    for value in values:
        outcomes.add(float(value))
    return outcomes


def spend(size=20_000, seed=1):
    rng = np.random.default_rng(seed)
    return (
        (rng.random(size) < 0.1) * rng.lognormal(3.5, 1, size) * rng.choice([1] * 19 + [-1], size)
    )


def metric(**settings):
    return MetricSettings.parse(settings).build()


def test_moments_under_a_learned_cap_are_those_of_the_clipped_values():
    values = spend()
    outcomes = summarise(values)
    caps = metric(aggregation="sum", cap_percentile=95).caps(outcomes)
    exact = np.percentile(abs(values[values != 0]), 95)
    assert exact <= caps.cap == -caps.floor <= 1.25 * exact
    clipped, found = np.clip(values, *caps), outcomes.within(caps)
    assert (found.mean, found.sd) == pytest.approx((clipped.mean(), clipped.std(ddof=1)))
    assert found.share_cut == pytest.approx(abs(values - clipped).sum() / abs(values).sum())
    assert found.skew == pytest.approx(stats.skew(clipped), rel=0.01)
    assert len(outcomes.bins) < 70


def test_the_error_of_the_sd_is_what_repeated_samples_show():
    found = [summarise(spend(2000, seed)).within(Caps(-128, 128)) for seed in range(100)]
    sds = np.array([each.sd for each in found])
    assert np.mean([each.sd_error for each in found]) == pytest.approx(sds.std() / sds.mean(), 0.2)


def test_by_default_only_a_wild_value_is_cut():
    values = spend()
    outcomes = summarise([-100_000, *values])
    floor, cap = metric(event="purchase", aggregation="AGGREGATION_SUM").caps(outcomes)
    assert -10_000 < floor < values.min() < values.max() < cap
    assert metric(aggregation="sum", cap_percentile=100).caps(outcomes) == Caps()
    assert metric(aggregation="sum", cap=50, floor=0).caps(outcomes) == Caps(0, 50)
    assert metric(aggregation="sum", cap=50).caps(Outcomes()) == Caps(-50, 50)
    assert MetricSettings().build(numeric=True).caps(outcomes) == Caps()


def test_nothing_is_learned_from_too_little():
    assert summarise([]).within() is summarise([3]).within() is None
    assert summarise([0.1] * 50).within() is None
    assert summarise(range(1, 100)).size_at(99) is None
    assert summarise([1] * 90 + [3] * 9 + [50]).size_at(99) == 3


def test_a_narrow_spread_far_from_zero_is_kept():
    values = np.random.default_rng(2).normal(1e9, 5, 1000)
    assert summarise(values).within().sd == pytest.approx(values.std(ddof=1), rel=1e-6)


def test_summaries_add_and_survive_storage():
    values = spend(3000)
    whole, part = summarise(values), summarise(values[:1000])
    part.merge(summarise(values[1000:]))
    assert part.within().sd == pytest.approx(whole.within().sd)
    assert Outcomes.from_state(json.loads(json.dumps(whole.state()))) == whole


@pytest.mark.parametrize(
    ("aggregation", "outcome", "of_a_refund"),
    [(None, 1, None), ("any", 1, None), ("count", 3, None), ("AGGREGATION_SUM", 70, -5)],
)
def test_events_add_up(aggregation, outcome, of_a_refund):
    measured, so_far = metric(event="purchase", aggregation=aggregation), None
    for value in (20, 35, -5, 20):
        so_far = measured.add(so_far, value)
    assert (so_far, measured.add(None, -5)) == (outcome, of_a_refund)
    assert measured.accumulates == (outcome > 1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"aggregation": "mean"}, "aggregation must be one of"),
        ({"aggregation": "sum", "cap_percentile": 0.99}, "such as 99"),
        ({"aggregation": "sum", "cap": 1, "floor": 2}, "floor below its cap"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(InvalidInput, match=words):
        MetricSettings.parse(settings)
