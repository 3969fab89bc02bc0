"""Charts tell the truth: a path about its thresholds, however thinned, and a gain of its size."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from allocator.engine.autopilot.results import Gain, GainPoint
from allocator.stats import Thresholds
from allocator.web.charts import gain_chart
from allocator.web.charts.paths import draw_path

# The drawing is rounded to a hundredth of a percent of the plot.
ROUNDING = 0.011


def jagged_thresholds(rng, horizon, target, binary, below):
    """A band of uneven width around the target, which closes at the horizon."""
    n = np.arange(1, horizon + 1)
    middle = n * (((1 - target) if binary else -target) if below else target)
    accept = middle + 2 + np.sqrt(n) * rng.uniform(0.3, 1, horizon)
    reject = middle - 1 - np.sqrt(n) * rng.uniform(0, 0.6, horizon)
    if binary:
        accept = np.minimum(np.ceil(accept), n + 1).astype(int)
        reject = np.maximum(np.floor(reject), 0).astype(int)
    reject[-1] = accept[-1]
    return Thresholds(accept, reject, below)


def walk(rng, thresholds, target, most):
    """A path that keeps close to the thresholds, since it seldom takes a step that would end it."""
    points, drift = [(0, 0.0)], rng.choice([0.15, 0.85])
    while (n := points[-1][0] + 1) <= most and not thresholds.decide(*points[-1]):
        up = rng.random() < drift
        steps = (up, not up) if thresholds.binary else np.array([1, -1]) * (up - 0.5) + target
        total, other = (float(points[-1][1] + step) for step in steps)
        dodges = thresholds.decide(n, total) and rng.random() < 0.99
        points.append((n, other if dodges else total))
    return points


def sides_reached(chart, kind):
    """Which thresholds the drawn line passes: 1 for the upper and -1 for the lower."""
    lines = {
        name: np.array([point.split(",") for point in points.split()], float).T
        for name, points in chart.lines
    }
    own = lines[kind]
    # Between two corners of any of the lines, all of them are straight.
    x = np.concatenate([own[0], lines["accept"][0], lines["reject"][0]])
    x = x[(own[0][0] <= x) & (x <= own[0][-1])]
    down, accept, reject = (np.interp(x, *lines[name]) for name in (kind, "accept", "reject"))
    passes = {1: down < accept - ROUNDING, -1: down > reject + ROUNDING}
    return {side for side, beyond in passes.items() if beyond.any()}


@settings(max_examples=120)
@pytest.mark.parametrize("binary", [True, False])
@given(
    seed=st.integers(0, 2**32),
    horizon=st.integers(2, 500),
    target=st.floats(0.2, 0.8),
    below=st.booleans(),
    kept=st.sampled_from([0, 0.02, 0.2, 1]),
)
def test_a_thinned_path_crosses_only_the_threshold_that_the_real_one_did(
    binary, seed, horizon, target, below, kept
):
    rng = np.random.default_rng(seed)
    thresholds = jagged_thresholds(rng, horizon, target, binary, below)
    real = walk(rng, thresholds, target, rng.integers(1, 2 * horizon))
    stored = [real[0], *(point for point in real[1:-1] if rng.random() < kept), real[-1]]
    crossed = {thresholds.decide(*real[-1])} - {0}

    drawn = sides_reached(draw_path(stored, None, thresholds, target, "visitors"), "series")
    # A numeric total may end too close to its threshold for the drawing to show the gap.
    assert drawn == crossed if binary else drawn <= crossed

    counted = stored[: rng.integers(1, len(stored))]
    early = draw_path(counted, real[-1], thresholds, target, "visitors")
    assert sides_reached(early, "series") == set()
    assert sides_reached(early, "provisional") <= crossed


def test_a_gains_first_wide_interval_does_not_flatten_its_line():
    start = datetime(2027, 1, 1, tzinfo=UTC)
    wide = GainPoint(start + timedelta(days=9), 900, 0.4, -0.9, 100)
    gain = Gain(lift=0.5, lift_low=0.1, lift_high=1.2, visitors=1000, history=[wide])
    chart = gain_chart(gain, start, start + timedelta(days=10))
    assert chart.bottom < 0 < 1.2 < chart.top < 2
