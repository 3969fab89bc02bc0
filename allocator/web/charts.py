"""The geometry of the charts. `templates/chart.html` turns it into SVG.

Places are percentages of the plot, so a chart fills any width while its text keeps its size.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from allocator.engine.ab.results import Comparison
from allocator.engine.metrics import Metric
from allocator.service.charts import Path, Standing
from allocator.web.wording import figure, lifts

Point = tuple[float, float]
Looks = Sequence[tuple[int, Comparison]]

_THRESHOLD_POINTS = 48
_FEWEST_OBSERVATIONS = 100
_SMALLEST_P_POWER = 6


@dataclass(slots=True)
class Chart:
    right: float
    bottom: float
    top: float
    areas: list[tuple[str, str]] = field(default_factory=list)
    lines: list[tuple[str, str]] = field(default_factory=list)
    """Like `areas`, each a CSS class and SVG points."""
    x_ticks: list[tuple[float, str]] = field(default_factory=list)
    y_ticks: list[tuple[float, str]] = field(default_factory=list)
    dot: Point | None = None
    ring: Point | None = None
    """Where the provisional line ends."""

    def place(self, x: float, y: float) -> Point:
        """What lies far outside, an infinite threshold included, is kept just out of sight."""
        height = min(2.0, max(-1.0, (y - self.bottom) / (self.top - self.bottom)))
        return round(100 * x / self.right, 1), round(100 - 100 * height, 1)

    def add_line(self, kind: str, points: Iterable[Point]) -> None:
        self.lines.append((kind, self._trace(points)))

    def add_area(self, kind: str, edge: Sequence[Point], other_edge: Sequence[Point]) -> None:
        self.areas.append((kind, self._trace([*edge, *reversed(other_edge)])))

    def add_level(self, kind: str, y: float) -> None:
        self.add_line(kind, [(0, y), (self.right, y)])

    def add_series(self, points: Sequence[Point]) -> None:
        self.add_line("series", points)
        self.dot = self.place(*points[-1])

    def add_ticks(self, name: Callable[[float], str], heights: Iterable[float] = ()) -> None:
        self.x_ticks = [(self.place(x, 0)[0], _short(x)) for x in _round_values(0, self.right)]
        heights = heights or _round_values(self.bottom, self.top)
        self.y_ticks = [(self.place(0, y)[1], name(y)) for y in heights]

    def _trace(self, points: Iterable[Point]) -> str:
        return " ".join("{:g},{:g}".format(*self.place(*point)) for point in points)


def path_chart(path: Path) -> Chart:
    """Totals less what the target would give, so that the band is level and up is always good."""
    policy, early = path.standing.policy, path.standing.provisional
    thresholds, problem = policy.solution.thresholds, policy.observer.problem
    ahead = path.points[-1]
    if early:
        ahead = early.conversions + early.control_conversions, early.conversions
    sign = -1 if problem.below else 1

    def lead(count: int, total: float) -> Point:
        return count, sign * (total - count * problem.threshold)

    # The axis grows in steps, so that the path moves along it between refreshes.
    reach = max(_FEWEST_OBSERVATIONS, 1.1 * ahead[0])
    right = min(thresholds.max_observations, int(_round_up(reach, (1, 1.5, 2, 3, 5, 7.5, 10))))
    counts = {max(1, right * step // _THRESHOLD_POINTS) for step in range(_THRESHOLD_POINTS + 1)}
    counts |= {min(max(1, count), right) for count, _ in (path.points[-1], ahead)}
    bounds = [(count, *thresholds.bounds(count)) for count in sorted(counts)]
    # At first no total can accept, and the threshold there is only a placeholder.
    reachable = [each for each in bounds if not thresholds.binary or 0 <= each[1] <= each[0]]
    accept = [lead(count, total) for count, total, _ in reachable or bounds]
    reject = [lead(count, total) for count, _, total in bounds]
    for edge in (accept, reject):
        edge.insert(0, (0, edge[0][1]))
    walk = [lead(*point) for point in path.points]
    onward = [walk[-1], lead(*ahead)]

    chart = Chart(right, *_span([y for _, y in (*accept, *reject, *walk, *onward)], margin=0.2))
    chart.add_area("accept", accept, [(0, math.inf), (right, math.inf)])
    chart.add_area("reject", reject, [(0, -math.inf), (right, -math.inf)])
    chart.add_line("accept", accept)
    chart.add_line("reject", reject)
    chart.add_level("zero", 0)
    chart.add_series(walk)
    if ahead != path.points[-1]:
        chart.add_line("provisional", onward)
        chart.ring = chart.place(*onward[-1]) if ahead[0] <= right else None
    chart.add_ticks(_signed)
    return chart


class Bar(NamedTuple):
    """A candidate's interval and its target, in percentages of the way across a table's cell."""

    lower: float
    middle: float
    upper: float
    target: float


def interval_bars(rows: Sequence[Standing]) -> list[Bar | None]:
    """One for each row that has an estimate, all on one scale."""
    bars = [_unscaled_bar(row) for row in rows]
    ends = [value for bar in bars if bar for value in bar]
    low = min(ends, default=0)
    width = max(ends, default=0) - low or 1
    return [bar and Bar(*(round(100 * (x - low) / width, 1) for x in bar)) for bar in bars]


def _unscaled_bar(row: Standing) -> Bar | None:
    posterior, observer = row.posterior, row.policy.observer
    if posterior is None:
        return None
    threshold = observer.problem.threshold
    if known := lifts(posterior):
        return Bar(known[1], known[0], known[2], observer.lift_at(threshold) or 0)
    return Bar(posterior.lower, posterior.mean, posterior.upper, observer.as_stated(threshold))


def interval_chart(looks: Looks, metric: Metric) -> Chart | None:
    scale = metric.difference_scale
    middle = [(x, scale * each.difference) for x, each in looks if each.difference is not None]
    if not middle:
        return None
    low = [(x, scale * c.difference_low) for x, c in looks if c.difference_low is not None]
    high = [(x, scale * c.difference_high) for x, c in looks if c.difference_high is not None]
    # The first intervals are so wide that they would flatten all the rest.
    right = middle[-1][0]
    chart = Chart(right, *_span([y for x, y in (*low, *middle, *high) if x >= right / 5]))
    chart.add_area("interval", high, low)
    chart.add_level("zero", 0)
    chart.add_series(middle)
    chart.add_ticks(_signed)
    return chart


def significance_chart(looks: Looks, alpha: float) -> Chart | None:
    """On a log scale, with the stronger evidence at the top."""
    known = [(x, each.p_value if each.q_value is None else each.q_value) for x, each in looks]
    needed = -math.log10(alpha)
    most = max(_SMALLEST_P_POWER, math.ceil(needed) + 1)
    points = [(x, -math.log10(max(p, 10**-most))) for x, p in known if p is not None]
    if not points:
        return None
    top = math.ceil(max(needed + 0.3, *(y for _, y in points)))
    right = points[-1][0]
    chart = Chart(right, -0.04 * top, 1.04 * top)
    chart.add_area("interval", [(0, needed), (right, needed)], [(0, math.inf), (right, math.inf)])
    chart.add_level("zero", needed)
    chart.add_series(points)
    chart.add_ticks(lambda y: f"{10**-y:g}", range(0, top + 1, math.ceil(top / 3)))
    return chart


def _span(heights: Iterable[float], margin: float = 0.08) -> Point:
    finite = [0.0, *filter(math.isfinite, heights)]
    room = margin * (max(finite) - min(finite)) or 1
    return min(finite) - room, max(finite) + room


def _round_up(value: float, steps: Sequence[float]) -> float:
    power = 10.0 ** math.floor(math.log10(value))
    return next((step * power for step in steps if step * power >= value), 10 * power)


def _round_values(low: float, high: float) -> list[float]:
    step = _round_up((high - low) / 5, (1, 2, 5))
    return [step * index for index in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _short(value: float, sign: str = "") -> str:
    for size, letter in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return figure(value / size, sign=sign) + letter
    return figure(value, sign=sign)


def _signed(value: float) -> str:
    return _short(value, "+") if value else "0"
