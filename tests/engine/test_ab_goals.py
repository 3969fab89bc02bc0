"""The monitor on spend, ratios and covariates, and what it says of a lift."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, Design, design_test
from allocator.errors import InvalidInput
from benchmarks import ab_error_rates, ab_lifts

SPEND = {"goal_id": "spend", "event": "buy", "aggregation": "sum"}
ORDERS = {"goal_id": "orders", "event": "buy", "aggregation": "count"}
GOALS = [
    SPEND | {"covariate": "before"},
    ORDERS,
    SPEND | {"goal_id": "size", "denominator": "orders"},
]
FIRST_FORMAT = Design.from_dict({"paired": False})


def ab_test(**more):
    return AbTest.parse({"variants": [{"candidate_id": "b"}]} | more)


def feed(monitor, arms, *goals):
    rows = np.column_stack(goals).astype(float).tolist()
    for arm, values in zip(np.asarray(arms, int).tolist(), rows, strict=True):
        monitor.observe(arm, values)
    return monitor.results()


def shop(visitors, lift, seed=0):
    rng = np.random.default_rng(seed)
    arms = np.arange(visitors) % 2
    buys = np.arange(visitors) // 2 % 10 == 0
    return arms, buys * rng.lognormal(4, 0.5, visitors) * (1 + lift * arms)


@pytest.mark.parametrize("goal", [SPEND, {"goal_id": "spend", "numeric": True, "cap": 500}])
@pytest.mark.parametrize(("position", "wild"), [(3, -100_000), (9003, -100_000), (2, 100_000)])
def test_one_wild_value_does_not_turn_a_clear_lift(goal, position, wild):
    arms, spend = shop(20_000, 0.2)
    spend[position] = wild
    monitor = Monitor(ab_test(goals=[goal]), Design(), keep_watching=True)
    results = feed(monitor, arms, spend)
    assert results.comparisons[0].lift == pytest.approx(0.2, abs=0.07)
    hit, other = (results.arms[(position + each) % 2].goals[0] for each in (0, 1))
    sizes = abs(spend[arms == position % 2]).sum()
    assert (hit.share_cut, other.share_cut) == (pytest.approx(100_000 / sizes, rel=0.05), 0)


def test_ordinary_spend_is_not_cut_and_a_percentile_cuts_the_first_orders_too():
    arms, spend = shop(1000, 0)
    goals = [SPEND, SPEND | {"goal_id": "capped", "cap_percentile": 90}]
    whole, capped = feed(Monitor(ab_test(goals=goals), Design()), arms, spend, spend).arms[0].goals
    assert (whole.total, whole.share_cut) == (pytest.approx(spend[::2].sum()), 0)
    assert whole.sd == pytest.approx(spend[::2].std(ddof=1))
    assert 1 <= capped.cap / np.quantile(spend[spend > 0], 0.9, method="inverted_cdf") <= 1.25
    assert capped.total == pytest.approx(spend[::2].clip(max=capped.cap).sum())
    assert capped.share_cut == pytest.approx(1 - capped.total / whole.total)


def test_a_test_in_the_first_format_is_judged_as_it_was():
    arms, spend = shop(4000, 0.2)
    spend[3001] = -100_000
    monitor = Monitor(ab_test(goals=[{"goal_id": "spend", "numeric": True}]), FIRST_FORMAT)
    [row] = feed(monitor, arms, spend).comparisons
    assert row.mean == pytest.approx(spend[1::2].mean())
    assert (row.lift_low, row.shrunk_lift, monitor.state()["version"]) == (None, None, 1)


def test_a_stated_mixing_sd_gives_the_same_p_values_in_both_formats():
    numbers = np.arange(1, 4001).repeat(2)
    arms = np.arange(8000) % 2
    test = ab_test(goals=[{"goal_id": "click", "mixing_sd": 0.03}])
    new, old = (
        feed(Monitor(test, design), arms, numbers % (10 - 2 * arms) == 0).comparisons[0]
        for design in (Design(), FIRST_FORMAT)
    )
    assert (new.p_value, new.observations) == (old.p_value, old.observations)
    assert (new.difference_low, new.difference_high) == (old.difference_low, old.difference_high)
    assert 0 < new.lift_low < new.lift < new.lift_high
    # The stated mixing is also the prior, and this is a normal prior's posterior mean.
    rate = (new.mean + new.control_mean) / 2
    variance = 2 * rate * (1 - rate) / new.observations
    assert new.shrunk_lift == pytest.approx(new.lift * 0.03**2 / (0.03**2 + variance), rel=1e-3)


def test_the_default_mixing_suits_80_visitors():
    arms, turns = np.arange(80) % 2, np.arange(80) // 2
    converts = turns % 5 < 1 + 2.5 * arms
    new, old = (feed(Monitor(ab_test(), each), arms, converts) for each in (Design(), FIRST_FORMAT))
    assert (new.arms[1].cause, old.arms[1].cause) == ("better", None)


def test_a_prior_from_past_tests_takes_most_of_the_luck_out_of_winners():
    rng = np.random.default_rng(0)
    found = ab_lifts.winners(rng, lambda rng: rng.normal(0, 0.07), 300, 700, looks=8)
    true, raw, shrunk = np.mean(found, axis=0)
    assert abs(shrunk - true) < (raw - true) / 3


def test_a_monitor_with_partners_and_caps_resumes_exactly_from_json():
    rng = np.random.default_rng(1)
    test = ab_test(variants=[{"candidate_id": "b"}, {"candidate_id": "c"}], goals=GOALS)
    steady, resumed = Monitor(test, Design()), Monitor(test, Design())
    for number in range(1500):
        arm, before = int(rng.integers(3)), float(rng.exponential())
        orders = float(rng.poisson(before))
        spend = orders * float(rng.lognormal(3)) * (1 + 3 * (arm == 1)) - 1e6 * (number == 5)
        visitor = arm, [spend, orders, spend], [before if number % 7 else None]
        assert steady.observe(*visitor) == resumed.observe(*visitor)
        if number % 37 == 0:
            resumed = Monitor(test, Design(), json.loads(json.dumps(resumed.state())))
    assert (resumed.state(), resumed.results()) == (steady.state(), steady.results())
    assert steady.open_arms == (0, 2)


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.integers(0, 1), *[st.floats(-1e15, 1e15)] * 3, st.integers(1, 30)), max_size=10
    )
)
def test_results_with_partners_are_finite_or_absent(runs):
    monitor = Monitor(ab_test(goals=[GOALS[0], SPEND | {"goal_id": "orders"}, GOALS[2]]), Design())
    for arm, spend, orders, before, repeats in runs:
        for _ in range(repeats):
            monitor.observe(arm, [spend, orders, spend], [before])
    json.dumps([asdict(monitor.results()), monitor.state()], allow_nan=False)


def test_above_a_half_millers_rule_stops_on_failures():
    test = ab_test(miller={"baseline": 0.88, "lift": 0.9 / 0.88 - 1})
    arms = np.arange(2000) % 2
    fails = np.arange(2000) // 2 % (5 + 5 * arms) == 0
    results = feed(Monitor(test, design_test(test)), arms, ~fails)
    control, variant = (arm.goals[0].observations - arm.goals[0].total for arm in results.arms)
    assert (results.arms[1].cause, results.arms[1].lead, control - variant) == ("better", 56, 56)
    assert results.comparisons[0].lift_low < 0.125 < results.comparisons[0].lift_high


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"goals": [SPEND | {"denominator": "orders"}]}, "not another of its goals"),
        ({"goals": [SPEND | {"denominator": "spend"}]}, "not another of its goals"),
        ({"goals": [GOALS[2] | {"covariate": "x"}, ORDERS]}, "only one of denominator, covariate"),
        ({"goals": [{"goal_id": "a", "covariate": "x"}], "miller": {"lift": 1}}, "use msprt"),
        ({"miller": {"lift": 0.2, "baseline": 0.9}}, "choose a smaller lift"),
    ],
)
def test_goals_that_cannot_work_say_what_to_change(change, message):
    with pytest.raises(InvalidInput, match=message):
        design_test(ab_test(**change))


def test_intervals_cover_a_doubling_of_long_tailed_spend():
    assert min(ab_error_rates.coverage("spend", 0.5, 1, 250, 12_000)) >= 0.93
