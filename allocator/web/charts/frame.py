"""A chart's axes, and the placing of lines on them.

Places are percentages of the plot, so a chart fills any width while its text keeps its size.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from allocator import units

Point = tuple[float, float]


@dataclass(slots=True)
class Chart:
    x_title: str
    y_title: str
    right: float
    bottom: float
    top: float
    areas: list[tuple[str, str]] = field(default_factory=list)
    lines: list[tuple[str, str]] = field(default_factory=list)
    """Like `areas`, each a CSS class and SVG points."""
    x_ticks: list[tuple[float, str]] = field(default_factory=list)
    y_ticks: list[tuple[float, str]] = field(default_factory=list)
    tips: list[tuple[float, float, str]] = field(default_factory=list)
    """The places of the data, from left to right, each with the text of its tooltip."""
    dot: Point | None = None
    ring: Point | None = None
    """Where the provisional line ends."""

    def place(self, x: float, y: float) -> Point:
        """What lies far outside, an infinite threshold included, is kept just out of sight."""
        height = min(2.0, max(-1.0, (y - self.bottom) / (self.top - self.bottom)))
        return round(100 * x / self.right, 2), round(100 - 100 * height, 2)

    def add_line(self, kind: str, points: Iterable[Point]) -> None:
        self.lines.append((kind, self._trace(points)))

    def add_area(self, kind: str, edge: Sequence[Point], other_edge: Sequence[Point]) -> None:
        self.areas.append((kind, self._trace([*edge, *reversed(other_edge)])))

    def add_area_beyond(self, kind: str, edge: Sequence[Point], side: float) -> None:
        """Shade all that is above the edge if `side` is positive, or else all that is below."""
        self.add_area(kind, edge, [(0, side * math.inf), (self.right, side * math.inf)])

    def add_level(self, kind: str, y: float) -> None:
        self.add_line(kind, [(0, y), (self.right, y)])

    def add_series(self, points: Sequence[Point]) -> None:
        self.add_line("series", points)
        x, y = self.place(*points[-1])
        self.dot = x, min(max(y, 0), 100)

    def add_tip(self, point: Point, *lines: str) -> None:
        x, y = self.place(*point)
        self.tips.append((min(x, 100), min(max(y, 0), 100), "\n".join(filter(None, lines))))

    def add_ticks(self, name: Callable[[float], str], heights: Iterable[float] = ()) -> None:
        across = _round_values(0, self.right, least_step=1)
        self.x_ticks = [(self.place(x, 0)[0], short(x)) for x in across]
        heights = heights or _round_values(self.bottom, self.top)
        self.y_ticks = [(self.place(0, y)[1], name(y)) for y in heights]

    def _trace(self, points: Iterable[Point]) -> str:
        return " ".join("{:g},{:g}".format(*self.place(*point)) for point in points)


def span(heights: Iterable[float], margin: float = 0.08) -> Point:
    """The bottom and the top of a chart that shows 0 and these heights."""
    finite = [0.0, *filter(math.isfinite, heights)]
    room = margin * (max(finite) - min(finite)) or 1
    return min(finite) - room, max(finite) + room


def round_up(value: float, steps: Sequence[float]) -> float:
    power = 10.0 ** math.floor(math.log10(value))
    return next((step * power for step in steps if step * power >= value), 10 * power)


def _round_values(low: float, high: float, least_step: float = 0) -> list[float]:
    step = max(round_up((high - low) / 6, (1, 2, 5)), least_step)
    return [step * index for index in range(math.ceil(low / step), math.floor(high / step) + 1)]


def short(value: float, *, signed: bool = False) -> str:
    """A tick's value, such as "1.5k"."""
    for size, letter in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return units.estimate(value / size, signed=signed) + letter
    return units.estimate(value, signed=signed)
