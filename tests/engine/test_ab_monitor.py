import json
from dataclasses import asdict
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, Design, design_test
from allocator.errors import FailedPrecondition, InvalidInput

RULES = [
    {},
    {"msprt": {"correction": "bonferroni", "max_visitors": 900}},
    {"miller": {"lift": 0.5, "two_sided": True}},
    {"girshick": {"baseline": 0.2, "lift": 0.2}},
    {"fixed_horizon": {"visitors_per_arm": 300}},
]
CLICK = {"goal_id": "click"}
SPEND = {"goal_id": "spend", "numeric": True}
ERRORS = {"goal_id": "errors", "lower_is_better": True, "guardrail": True}


def settings_for(variants=1, **more):
    return AbTest.parse({"variants": [{"candidate_id": f"v{i}"} for i in range(variants)]} | more)


def monitor_for(variants=1, **more):
    settings = settings_for(variants, **more)
    return Monitor(settings, design_test(settings))


def traffic(rates, visitors, seed=0):
    """`rates` has a row for each arm and a column for each goal."""
    rng, rates = np.random.default_rng(seed), np.array(rates).reshape(len(rates), -1)
    arms = rng.integers(len(rates), size=visitors)
    values = (rng.random((visitors, rates.shape[1])) < rates[arms]).astype(float)
    return list(zip(arms.tolist(), values.tolist(), strict=True))


def run(monitor, visitors):
    return [end for arm, values in visitors for end in monitor.observe(arm, values)]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("rate", "lower_is_better", "cause"),
    [
        (0.45, False, "better"),
        (0.04, False, "worse"),
        (0.04, True, "better"),
        (0.45, True, "worse"),
    ],
)
def test_every_rule_finds_a_clear_difference(rule, rate, lower_is_better, cause):
    monitor = monitor_for(goals=[CLICK | {"lower_is_better": lower_is_better}], **rule)
    visitors = traffic([0.2, rate], 2000)
    [end] = run(monitor, visitors)
    assert (end.arm, end.cause, end.comparison.significant) == (1, cause, True)
    seen = [values[0] for arm, values in visitors if arm == 1][: end.observations]
    assert end.total == sum(seen)
    results = monitor.results()
    assert (monitor.open_arms, results.finished) == ((), True)
    assert results.comparisons == (end.comparison,)
    assert results.arms[0].goals[0].observations == end.comparison.control_observations


@pytest.mark.parametrize("rule", RULES)
def test_a_monitor_rebuilt_from_json_behaves_identically(rule):
    settings = settings_for(3, goals=[CLICK, SPEND, ERRORS], **rule)
    design = design_test(settings)
    steady, rebuilt = Monitor(settings, design), Monitor(settings, design)
    visitors = traffic([[0.2, 0.5, 0.1], [0.6, 0.5, 0.1], [0.2, 0.5, 0.6], [0.2, 0.7, 0.1]], 1500)
    ended = []
    for start in range(0, len(visitors), 7):
        stored = json.loads(json.dumps([design.to_dict(), rebuilt.state()], allow_nan=False))
        rebuilt = Monitor(AbTest.parse(settings.to_dict()), Design.from_dict(stored[0]), stored[1])
        batch = run(steady, visitors[start : start + 7])
        assert run(rebuilt, visitors[start : start + 7]) == batch
        assert (rebuilt.state(), rebuilt.open_arms) == (steady.state(), steady.open_arms)
        ended += batch
    assert rebuilt.results() == steady.results()
    assert ended


def test_the_first_stored_format_is_still_read():
    looks = [[0.04, 0.00025, 0.0004], [0.04, 0.00025, 0.0004], [0.01, 0.0002, 0.0004]]
    variant = {"moments": [[2000, 460.0, 0.23, 354.2, 460]], "looks": [looks]}
    state = {"version": 1, "control": [[2000, 400.0, 0.2, 320.0, 400]], "variants": [variant]}
    design = Design.from_dict({"paired": False})
    monitor = Monitor(settings_for(), design, state)
    assert monitor.state() == state
    assert monitor.results().comparisons[0].p_value == pytest.approx(0.225, abs=0.001)
    with pytest.raises(FailedPrecondition, match="newer release"):
        Monitor(settings_for(), design, state | {"version": 3})


@pytest.mark.parametrize("rule", RULES)
def test_a_guardrail_stops_only_the_harmful_variant(rule):
    monitor = monitor_for(2, goals=[CLICK, ERRORS], **rule)
    [end] = run(monitor, traffic([[0, 0.3], [0, 0.8], [0, 0]], 800))
    assert (end.arm, end.cause, end.comparison.goal_id) == (1, "guardrail", "errors")
    assert monitor.open_arms == (0, 2)


def test_a_guardrail_overrules_a_win_at_the_same_look():
    ends = run(monitor_for(goals=[CLICK, ERRORS]), [(0, [0, 0]), (1, [1, 1])] * 200)
    assert [end.cause for end in ends] == ["guardrail"]


def test_a_withdrawn_variant_keeps_its_concurrent_control():
    monitor = monitor_for(2)
    run(monitor, traffic([0.2] * 3, 600))
    end = monitor.conclude(1)
    run(monitor, traffic([0.5] * 3, 600))
    results = monitor.results()
    assert (end.cause, results.arms[1].cause, monitor.open_arms) == ("withdrawn", end.cause, (0, 2))
    assert results.comparisons[0].difference == end.comparison.difference
    assert results.comparisons[1].control_observations > end.comparison.control_observations
    for arm in (0, 1):
        with pytest.raises(FailedPrecondition):
            monitor.conclude(arm)


def test_the_primary_goal_is_corrected_apart_from_the_others():
    monitor = monitor_for(3, goals=[CLICK, {"goal_id": "a"}, {"goal_id": "b"}])
    rates = [[0.3, 0.3, 0.3], [0.33, 0.4, 0.3], [0.36, 0.35, 0.2], [0.3, 0.3, 0.34]]
    run(monitor, traffic(rates, 8000))
    rows = monitor.results().comparisons
    for primary in (True, False):
        family = [row for row in rows if (row.goal_id == "click") == primary]
        expected = stats.false_discovery_control([row.p_value for row in family], method="by")
        assert [row.q_value for row in family] == pytest.approx(expected)
    assert {row.significant for row in rows} == {True, False}
    for row in rows:
        assert row.difference_low < row.difference < row.difference_high
        assert row.significant == (not row.difference_low < 0 < row.difference_high)


def test_the_fixed_horizon_shows_nothing_before_its_size():
    monitor = monitor_for(fixed_horizon={"visitors_per_arm": 100})
    assert not run(monitor, [(0, [0])] * 500 + [(1, [1])] * 99)
    results = monitor.results()
    [row] = results.comparisons
    assert (row.p_value, row.q_value, row.difference_low, row.significant) == (*[None] * 3, False)
    assert results.arms[1].progress == 0.99
    [end] = monitor.observe(1, [1])
    assert end.comparison.p_value < 1e-10


@pytest.mark.parametrize(
    ("rule", "length"), [(RULES[1], 900), ({"miller": {"lift": 0.5}}, 170), (RULES[4], 600)]
)
def test_a_tie_ends_inconclusive_at_the_rules_length(rule, length):
    monitor = monitor_for(**rule)
    [end] = run(monitor, [(0, [1]), (1, [1])] * 1000)
    assert (end.cause, end.comparison.p_value) == ("inconclusive", None)
    assert end.observations + end.comparison.control_observations == length
    assert monitor.results().arms[1].progress == 1


@pytest.mark.parametrize(
    ("rule", "rate", "chance"),
    [
        ({"miller": {"lift": 1}}, 0.3, "alpha"),
        ({"miller": {"lift": 1}}, 0.6, "power"),
        ({"girshick": {"baseline": 0.3, "lift": 0.5}}, 0.3, "win_probability_if_equal"),
        ({"girshick": {"baseline": 0.3, "lift": 0.5}}, 0.45, "power"),
    ],
)
def test_unpaired_traffic_gives_the_designed_chance_of_a_win(rule, rate, chance):
    settings = settings_for(**rule)
    design = design_test(settings)
    visitors = (visitor for seed in count() for visitor in traffic([0.3, rate], 5000, seed))
    wins = 0
    for _ in range(600):
        monitor = Monitor(settings, design)
        wins += next(end for v in visitors for end in monitor.observe(*v)).cause == "better"
    expected = getattr(design.miller or design.girshick, chance)
    assert stats.binomtest(wins, 600, expected).pvalue > 0.01


def test_an_early_interval_for_a_rate_holds_only_possible_differences():
    monitor = monitor_for(goals=[CLICK | {"mixing_sd": 0.025}])
    run(monitor, traffic([0.5, 0.5], 60))
    [row] = monitor.results().comparisons
    assert (row.difference_low, row.difference_high) == (-1, 1)


def test_a_cap_limits_each_outcome():
    monitor = monitor_for(goals=[SPEND | {"cap": 100}])
    run(monitor, [(1, [1e9]), (1, [-20])])
    assert monitor.results().arms[1].goals[0].total == 80


@given(
    st.lists(st.tuples(st.integers(0, 2), st.floats(-1e15, 1e15), st.integers(1, 30)), max_size=12),
    st.sampled_from([None, 1e-15, 1e15]),
)
def test_results_are_finite_or_absent(runs, mixing_sd):
    monitor = monitor_for(2, goals=[SPEND | {"mixing_sd": mixing_sd}])
    run(monitor, [(arm, [value]) for arm, value, repeats in runs for _ in range(repeats)])
    json.dumps([asdict(monitor.results()), monitor.state()], allow_nan=False)
    for row in monitor.results().comparisons:
        assert row.p_value is None or 0 <= row.p_value <= row.q_value <= 1


def test_designs_divide_alpha_among_the_variants():
    design = design_test(settings_for(5, miller={"lift": 0.5})).miller
    assert (design.max_conversions, design.lead) == (262, 42)
    rule = {"baseline": 0.1, "lift": 0.2}
    assert design_test(settings_for(girshick=rule)).paired
    uneven = design_test(settings_for(fixed_horizon=rule, control_weight=3)).fixed_horizon
    assert uneven.visitors_per_arm == pytest.approx(3532 * 2 / 3, abs=1)


@pytest.mark.parametrize("spelling", ["bonferroni", "CORRECTION_BONFERRONI"])
def test_a_correction_takes_either_spelling(spelling):
    assert settings_for(msprt={"correction": spelling}).rule.correction == "bonferroni"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variants": []}, "from 1 to 20 variants"),
        ({"variants": [{"candidate_id": "a"}] * 2}, "2 variants with the id 'a'"),
        ({"variants": [{"candidate_id": "control"}]}, "reserves the id"),
        ({"goals": [CLICK, CLICK]}, "2 goals with the id"),
        ({"goals": [CLICK | {"cap": 3}]}, "set numeric"),
        ({"goals": [CLICK | {"silence_value": 2}]}, "0 or 1"),
        ({"alpha": float("nan")}, "alpha"),
        ({"control_weight": 0}, "control_weight"),
        (RULES[1] | RULES[2], "only one of"),
        (RULES[2] | {"control_weight": 2}, "equal weights under miller"),
        (RULES[3] | {"goals": [SPEND]}, "binary first goal under girshick"),
        (RULES[3] | {"goals": [ERRORS]}, "further goal"),
        ({"miller": {"lift": 1}, "goals": [CLICK | {"lower_is_better": True}]}, "below 1"),
        ({"fixed_horizon": {"lift": 0.1}}, "needs one of visitors_per_arm, baseline"),
        ({"fixed_horizon": {"lift": 0.1, "baseline": 9}, "goals": [SPEND]}, "observation_sd"),
    ],
)
def test_settings_that_cannot_work_say_what_to_change(change, message):
    with pytest.raises(InvalidInput, match=message):
        AbTest.parse({"variants": [{"candidate_id": "a"}]} | change)
