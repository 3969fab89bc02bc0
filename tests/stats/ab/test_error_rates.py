"""Small, seeded runs of the simulations in `benchmarks/ab_error_rates.py`."""

import numpy as np
import pytest

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, Design
from benchmarks import ab_error_rates
from benchmarks.ab_twin import OUTCOMES, draw_test, look_after_every_visitor

CASES = [(outcome, share) for outcome in OUTCOMES for share in (0.5, 0.05)]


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
    # The twin judges coverage by the ratio against the truth, which is 1 / alpha at a bound.
    highest = looks.log_ratio(end.comparison.difference_low)[looks.visitors <= stop].max()
    assert highest == pytest.approx(np.log(20))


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
    assert ab_error_rates.coverage(outcome, share, 0.2, 200, 6000) >= 0.95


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
