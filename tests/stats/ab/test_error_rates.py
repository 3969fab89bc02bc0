"""Error rates of the mSPRT, with small, seeded runs of `benchmarks/ab_error_rates.py`.

On a site's data the mSPRT errs far less often than alpha, so a bound of alpha there would let a
ratio that is too large pass. The first tests therefore watch for so long that the bound is tight.
"""

from collections import Counter

import numpy as np
import pytest
from scipy.stats import false_discovery_control

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, Design
from allocator.stats.ab.corrections import Correction, q_values
from allocator.stats.ab.msprt import Msprt
from benchmarks import ab_error_rates
from benchmarks.ab_twin import OUTCOMES, draw_test, look_after_every_visitor

CASES = [(outcome, share) for outcome in OUTCOMES for share in (0.5, 0.05)]


@pytest.fixture(scope="module")
def null_p_values():
    """The least p-value of each of 3,000 A/A tests, watched over a 10^7-fold growth in size."""
    sizes = np.geomspace(0.1, 1e6, 250)
    steps = np.random.default_rng(0).normal(size=(3000, sizes.size))
    means = (steps * np.sqrt(np.diff(sizes, prepend=0))).cumsum(axis=1) / sizes
    variances, least = (1 / sizes).tolist(), []
    for path in means.tolist():
        test, p_value = Msprt(), 1.0
        for mean, variance in zip(path, variances, strict=True):
            test.update((mean, variance, 1.0))
            p_value = min(p_value, test.p_value)
        least.append(p_value)
    return np.array(least)


@pytest.mark.parametrize("alpha", [0.05, 0.2, 0.5])
def test_endless_peeking_spends_most_of_alpha_and_no_more(null_p_values, alpha):
    """Ville's inequality is an equality but for the overshoot between one look and the next."""
    assert 0.6 * alpha < np.mean(null_p_values <= alpha) <= alpha


@pytest.mark.parametrize("correction", Correction)
def test_a_family_of_equal_arms_has_a_discovery_with_chance_below_alpha(null_p_values, correction):
    families = null_p_values.reshape(-1, 10)
    corrected = np.array([q_values(family.tolist(), correction) for family in families])
    assert np.mean(corrected.min(axis=1) <= 0.2) <= 0.2 < np.mean(families.min(axis=1) <= 0.2)


def test_a_live_test_stops_on_q_values_and_not_on_p_values(server):
    variants = [{"candidate_id": f"v{arm}"} for arm in range(20)]
    goals = [{"goal_id": "conversion", "mixing_sd": 0.2}]
    server.create(ab_test={"variants": variants, "goals": goals, "alpha": 0.4})
    # Each arm converts at exactly its rate: v0 is far better than the rest, and v1 a little.
    percents, seen = {"v0": 95, "v1": 65}, Counter()
    for batch in range(4):
        visitor_ids, values = [f"{batch}-{index}" for index in range(1000)], {}
        for visitor_id, shown in zip(visitor_ids, server.assign_all(visitor_ids), strict=True):
            arm = "control" if shown.control else shown.candidate_id
            seen[arm] += 1
            percent = percents.get(arm, 50)
            values[visitor_id] = int(seen[arm] * percent % 100 < percent)
        server.report_all(values)
    results = server.send("GetAbTestResults", program_id="p")
    p_values = [each.p_value for each in results.comparisons]
    expected = false_discovery_control(p_values, method="by")
    assert [each.q_value for each in results.comparisons] == pytest.approx(expected)
    assert p_values[1] < 0.4 < expected[1]
    assert [each["candidate_id"] for each in server.decisions()] == ["v0"]


@pytest.mark.parametrize("tuned", [False, True])
@pytest.mark.parametrize(("outcome", "share"), CASES)
def test_the_twin_agrees_with_the_monitor(outcome, share, tuned):
    draw, mean = OUTCOMES[outcome]
    lift = 4 if outcome in ("1% rate", "spend") else 0.4
    mixing_sd = lift * mean if tuned else None
    in_variant, values = draw_test(np.random.default_rng(0), draw, 60_000, share, lift)
    looks = look_after_every_visitor(in_variant, values, mixing_sd)
    goal = {"goal_id": "goal", "numeric": True, "mixing_sd": mixing_sd}
    monitor = Monitor(
        AbTest.parse({"variants": [{"candidate_id": "b"}], "goals": [goal]}), Design()
    )
    visitors = zip(in_variant.astype(int).tolist(), values.tolist(), strict=True)
    end = next(end for arm, value in visitors for end in monitor.observe(arm, [value]))
    stop = end.comparison.observations + end.comparison.control_observations
    assert stop == looks.stop(0.05)
    [log_ratio] = looks.log_ratio()[looks.visitors == stop]
    assert end.comparison.p_value == pytest.approx(np.exp(-log_ratio))
    # The monitor's interval is what the intervals of all its looks have in common.
    lows, _ = looks.intervals(0.05)
    assert end.comparison.difference_low == pytest.approx(lows[looks.visitors <= stop].max())


@pytest.mark.parametrize(("outcome", "share"), CASES)
def test_peeking_inflates_the_z_test_but_not_the_msprt(outcome, share):
    msprt, mistuned, _, z_test = ab_error_rates.false_positives(outcome, share, 300, 6000)
    assert max(msprt, mistuned) <= 0.05
    assert z_test > 0.15 or share < 0.5


def test_the_papers_variance_would_fail_on_a_small_arm_with_rare_conversions():
    msprt, _, papers, _ = ab_error_rates.false_positives("1% rate", 0.05, 200, 6000)
    assert msprt <= 0.05 < 0.3 < papers


@pytest.mark.parametrize(("outcome", "share"), CASES)
def test_intervals_cover_at_every_look(outcome, share):
    assert min(ab_error_rates.coverage(outcome, share, 0.2, 200, 6000)) >= 0.95


def test_false_discoveries_and_false_coverage_stay_below_alpha():
    rates = ab_error_rates.discoveries("benjamini_hochberg", 60, 5000, lifts=(0, 0, 0.5))
    false_discoveries, _, false_coverage, power = rates
    assert max(false_discoveries, false_coverage) <= 0.05
    assert power > 0.9


def test_the_truncated_msprt_is_shorter_on_average_at_high_power():
    [(_, cutoff, mean_length, fixed_size, fixed_power)] = ab_error_rates.truncated(
        500, [0.8], mixing_sd=0.08, limit=48_000
    )
    assert fixed_power == pytest.approx(0.8, abs=0.05)
    assert mean_length < fixed_size < cutoff
