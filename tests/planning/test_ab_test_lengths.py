"""The forecast of an A/B test's length, against tests that are drawn at random."""

import math
from datetime import timedelta

import numpy as np
import pytest

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, design_test
from allocator.planning.ab_test import forecast_lengths
from allocator.stats.ab.looks import Moments

TESTS, LOOKS = 200, 40


def share_ended(test, rate, lift, per_arm):
    rng, sizes = np.random.default_rng(0), np.arange(1, LOOKS + 1) * (per_arm // LOOKS)
    ended = 0
    for _ in range(TESTS):
        monitor = Monitor(test, design_test(test))
        rates = rng.binomial(sizes[0], [[rate], [rate * (1 + lift)]], (2, LOOKS)).cumsum(1) / sizes
        for size, pair in zip(sizes.tolist(), rates.T.tolist(), strict=True):
            arms = tuple(Moments.from_summary(size, each, each * (1 - each)) for each in pair)
            if monitor.observe_summaries({(1, 0): arms}):
                ended += 1
                break
    return ended / TESTS


@pytest.mark.parametrize(("variants", "lower_is_better"), [("b", False), ("bcd", True)])
def test_four_in_five_end_by_the_forecast_and_far_fewer_by_half_of_it(variants, lower_is_better):
    goal = {"goal_id": "signup", "lower_is_better": lower_is_better}
    test = AbTest.parse(
        {"variants": [{"candidate_id": each} for each in variants], "goals": [goal]}
    )
    length = forecast_lengths(test, timedelta(days=2), 70_000, 0.04, math.sqrt(0.04 * 0.96))[2]
    assert length.lift == (-0.1 if lower_is_better else 0.1)
    assert length.days == pytest.approx(length.visitors / 10_000 + 2)
    per_arm = int(length.visitors) // (len(variants) + 1)
    assert 0.78 <= share_ended(test, 0.04, length.lift, per_arm) <= 0.92
    assert share_ended(test, 0.04, length.lift, per_arm // 2) < 0.55


def test_a_lift_that_a_rate_cannot_have_is_left_out():
    test = AbTest.parse({"variants": [{"candidate_id": "b"}]})
    lengths = forecast_lengths(test, timedelta(days=1), 1000, 0.9, 0.3)
    assert [each.lift for each in lengths] == [0.02, 0.05, 0.1]
