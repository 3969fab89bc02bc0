"""A search's candidate, on its way between the thresholds that would decide it.

Only some points of a path are stored, and a straight line between two of them could cut through a
threshold that the real path stayed inside. So the path and the thresholds are drawn at the same
counts, and between its stored points the path is kept inside, as the real one was.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from allocator import units
from allocator.service.charts import Path
from allocator.stats import Thresholds
from allocator.web.charts.frame import Chart, Point, round_up, short, span

_THRESHOLD_POINTS = 48
_FEWEST_OBSERVATIONS = 100
_WIDTHS = (1, 1.5, 2, 3, 5, 7.5, 10)


class _Band(NamedTuple):
    """The highest and the lowest lead with which a candidate goes on, at one count."""

    high: float
    low: float


def path_chart(path: Path) -> Chart:
    policy, early = path.standing.policy, path.standing.provisional
    ahead = (early.conversions + early.control_conversions, early.conversions) if early else None
    thresholds, observer = policy.solution.thresholds, policy.observer
    return draw_path(path.points, ahead, thresholds, observer.problem.threshold, observer.unit)


def draw_path(
    points: Sequence[tuple[int, float]],
    ahead: tuple[int, float] | None,
    thresholds: Thresholds,
    target: float,
    unit: str,
) -> Chart:
    """Totals less what the target would give, so that the band is level and up is always good.

    `points` are counts of observations with their totals, and `ahead` is the provisional one.
    """
    sign = -1 if thresholds.below else 1

    def lead(count: int, total: float) -> float:
        return sign * (total - count * target)

    def band(count: int) -> _Band:
        accept, reject = (lead(count, total) for total in thresholds.bounds(count))
        return _Band(accept - thresholds.binary, reject)

    walk = [(count, lead(count, total)) for count, total in points]
    onward = [walk[-1], (ahead[0], lead(*ahead))] if ahead and ahead[0] > walk[-1][0] else []
    # The axis grows in steps, so that the path moves along it between refreshes.
    reach = max(_FEWEST_OBSERVATIONS, 1.1 * (onward or walk)[-1][0])
    right = min(thresholds.max_observations, int(round_up(reach, _WIDTHS)))
    counts = {right * step // _THRESHOLD_POINTS for step in range(_THRESHOLD_POINTS + 1)}
    counts |= {min(count, right) for count, _ in (*walk, *onward)}
    bands = {count: band(count) for count in sorted(counts)}
    accept, reject = _edges(bands, thresholds)

    heights = [y for _, y in (*accept, *reject, *walk, *onward)]
    titles = f"{unit.capitalize()} counted", "Lead over a candidate that is just on target"
    chart = Chart(*titles, right, *span(heights, margin=0.2))
    for kind, edge, side in (("accept", accept, 1), ("reject", reject, -1)):
        chart.add_area_beyond(kind, edge, side)
        chart.add_line(kind, edge)
    chart.add_level("zero", 0)
    chart.add_series(_kept_inside(walk, bands))
    for count, y in walk:
        chart.add_tip((count, y), f"Lead of {_signed(y)}", f"{titles[0]}: {units.count(count)}")
    if onward:
        count, y = onward[-1]
        chart.add_line("provisional", _kept_inside(onward, bands))
        chart.ring = chart.place(count, y) if count <= right else None
        arrived = f"{unit.capitalize()} arrived: {units.count(count)}"
        chart.add_tip((count, y), f"Provisional lead of {_signed(y)}", arrived)
    chart.add_ticks(lambda y: short(y, signed=True))
    return chart


def _signed(lead: float) -> str:
    return units.estimate(round(lead, 9), signed=True)


def _edges(bands: dict[int, _Band], thresholds: Thresholds) -> tuple[list[Point], list[Point]]:
    """The lines to cross. Between whole totals they run halfway, so a path never rests on one."""
    gap = thresholds.binary / 2
    accept: list[Point] = [(count, each.high + gap) for count, each in bands.items()]
    reject: list[Point] = [(count, each.low - gap) for count, each in bands.items()]
    # At first no total can accept, and the threshold there is only a placeholder.
    first = next((n for n in bands if n and _can_accept(thresholds, n)), 0)
    level = bands[first].high + gap
    accept = [(count, max(y, level) if count < first else y) for count, y in accept]
    if not thresholds.binary:
        # Before any observation the thresholds are infinite.
        accept[0], reject[0] = (0, max(accept[1][1], 0)), (0, min(reject[1][1], 0))
    return accept, reject


def _can_accept(thresholds: Thresholds, count: int) -> bool:
    return not thresholds.binary or 0 <= thresholds.bounds(count)[0] <= count


def _kept_inside(points: Sequence[Point], bands: dict[int, _Band]) -> list[Point]:
    """The line through the points, bent so that it leaves the band only where one of them does."""
    line = [points[0]]
    for (start, first), (stop, last) in pairwise(points):
        end = bands.get(int(stop), bands[max(bands)])
        for count, (high, low) in bands.items():
            if start < count < stop:
                y = first + (last - first) * (count - start) / (stop - start)
                y = y if last > end.high + 1e-9 else min(y, high)
                line.append((count, y if last < end.low - 1e-9 else max(y, low)))
        line.append((stop, last))
    return line
