"""Estimates as they changed: an A/B test's, and an autopilot's gain."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from allocator import units
from allocator.engine.ab.results import Comparison
from allocator.engine.autopilot.results import Gain, GainPoint
from allocator.engine.metrics import Metric
from allocator.web.charts.frame import Chart, short, span
from allocator.web.wording import bounds, moment

Looks = Sequence[tuple[int, Comparison]]

_TEST_VISITORS = "Visitors counted in the whole test"
_UNDRAWN_START = 0.04
# A lift's upper end can be far off, and is drawn up to this many times as far as its lower end.
_MOST_LOPSIDED = 3
_SMALLEST_P_POWER = 4
_FEWEST_DAYS = 2


class _Estimate(NamedTuple):
    x: float
    middle: float
    low: float | None
    high: float | None
    when: str


def _banded(
    titles: tuple[str, str],
    estimates: Sequence[_Estimate],
    show: Callable[[float], str],
    tick: Callable[[float], str],
) -> Chart:
    """An estimate inside its interval. The very first ones swing too wildly to be drawn."""
    estimates = [each for each in estimates if each.x >= _UNDRAWN_START * estimates[-1].x]
    middle = [(each.x, each.middle) for each in estimates]
    low = [(each.x, each.low) for each in estimates if each.low is not None]
    ends = ((each.x, each.high) for each in estimates if each.low is not None)
    high = [(x, math.inf if y is None else y) for x, y in ends]
    right = middle[-1][0] or 1
    heights = [y for x, y in middle if x >= right / 8]
    # Earlier intervals are so wide that they would flatten the line, so only the last must fit.
    if low:
        least, now, most = low[-1][1], middle[-1][1], high[-1][1]
        heights += [least, min(most, now + _MOST_LOPSIDED * abs(now - least))]
    chart = Chart(*titles, right, *span(heights, margin=0.2))
    chart.add_area("interval", high, low)
    chart.add_level("zero", 0)
    chart.add_series(middle)
    for x, y, lower, upper, when in estimates:
        interval = "" if lower is None else f" ({bounds(lower, upper, show)})"
        chart.add_tip((x, y), show(y) + interval, when)
    chart.add_ticks(tick)
    return chart


def _lift_tick(lift: float) -> str:
    return units.estimate(100 * lift, signed=True) + "%"


def _after(visitors: int) -> str:
    return f"after {units.count(visitors, 'visitor')}"


def interval_chart(looks: Looks, metric: Metric) -> Chart | None:
    """Of the lift, unless only the difference is known or has an interval."""
    lifts = [
        _Estimate(x, each.lift, each.lift_low, each.lift_high, _after(x))
        for x, each in looks
        if each.lift is not None
    ]
    last = looks[-1][1]
    if last.lift is not None and (last.lift_low is not None or last.difference_low is None):
        return _banded((_TEST_VISITORS, "Lift over the control"), lifts, units.lift, _lift_tick)
    scale, unit = metric.difference_scale, metric.difference_unit
    differences = [
        _Estimate(x, each.difference, each.difference_low, each.difference_high, _after(x))
        for x, each in looks
        if each.difference is not None
    ]
    if not differences:
        return None
    return _banded(
        (_TEST_VISITORS, f"Difference from the control{unit and f', in {unit}'}"),
        differences,
        lambda y: units.estimate(scale * y, signed=True),
        lambda y: short(scale * y, signed=True),
    )


def significance_chart(looks: Looks, alpha: float) -> Chart | None:
    """On a log scale, with the stronger evidence at the top."""
    needed = -math.log10(alpha)
    most = max(_SMALLEST_P_POWER, math.ceil(needed) + 1)
    values = [(x, each.p_value if each.q_value is None else each.q_value) for x, each in looks]
    known = [(x, q) for x, q in values if q is not None]
    if not known:
        return None
    points = [(x, -math.log10(max(q, 10**-most))) for x, q in known]
    top, right = math.ceil(max(needed + 0.3, *(y for _, y in points))), points[-1][0]
    title = "Evidence (q-value): real in the green"
    chart = Chart(_TEST_VISITORS, title, right, -0.04 * top, 1.04 * top)
    chart.add_area_beyond("accept", [(0, needed), (right, needed)], 1)
    chart.add_level("accept", needed)
    chart.add_series(points)
    for point, (x, q) in zip(points, known, strict=True):
        chart.add_tip(point, f"q-value {units.p_value(q)}", _after(x))
    chart.add_ticks(lambda y: units.estimate(10**-y), range(0, top + 1, math.ceil(top / 3)))
    return chart


def gain_chart(gain: Gain, start: datetime, now: datetime) -> Chart | None:
    """Over days, or over visitors while it is young. An upright line marks each new champion."""
    if gain.lift is None or gain.lift_low is None or gain.lift_high is None:
        return None
    latest = GainPoint(now, gain.visitors, gain.lift, gain.lift_low, gain.lift_high)
    history, day = [*gain.history, latest], timedelta(days=1)
    in_days = now - start >= _FEWEST_DAYS * day

    def across(point: GainPoint) -> float:
        return (point.time - start) / day if in_days else point.visitors

    def when(point: GainPoint) -> str:
        return f"{moment(point.time)}, {_after(point.visitors)}"

    x_title = "Days since the start" if in_days else "Visitors counted"
    lifts = [_Estimate(across(p), p.lift, p.lift_low, p.lift_high, when(p)) for p in history]
    chart = _banded((x_title, "Lift over the first default"), lifts, units.lift, _lift_tick)
    for reign in gain.champions:
        later = (across(point) for point in history if point.time >= reign.start_time)
        x = (reign.start_time - start) / day if in_days else next(later, math.inf)
        if x <= chart.right:
            chart.add_line("change", [(x, chart.bottom), (x, chart.top)])
    return chart
