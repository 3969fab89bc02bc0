"""What a pair of visitors says about a numeric lift, when the control is not the usual one."""

from dataclasses import replace

import pytest

from allocator.engine.metrics.numeric import Pairs
from allocator.engine.settings import Program

SEARCH = {
    "prior": {"lift": {"typical": 0.1, "spread": 0.2, "observation_sd": 15}},
    "target": {"lift": 0.25},
    "baseline": 10,
}


@pytest.fixture
def pairs():
    return Program.parse({"search": SEARCH}).search.observer


@pytest.mark.parametrize("control", [3, 10, 30])
def test_a_lift_at_the_target_sits_on_the_threshold_whatever_the_baseline_does(pairs, control):
    at_target = pairs.mean_observation(1.25 * control, control)
    assert at_target == pytest.approx(pairs.problem.threshold)


def test_after_a_promotion_the_prior_sets_the_same_ideas_against_the_new_control(pairs):
    promoted = Pairs(replace(pairs.question, control_gain=2))
    # A typical idea still earns 11, and the control now earns 12.
    assert promoted.problem.prior.mean == pytest.approx(pairs.mean_observation(11, 12))
