"""Small bars: intervals side by side in the cells of a table, and a test's progress."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from allocator.service.results import Result


class Bar(NamedTuple):
    """An interval and the value to beat, in percentages of the way across a cell."""

    lower: float
    middle: float
    upper: float
    target: float


def interval_bars(results: Sequence[Result], targets: Sequence[float] = ()) -> list[Bar | None]:
    """One for each result that has an interval, all on one scale. The targets default to 0."""
    pairs = zip(results, targets or [0.0] * len(results), strict=True)
    bars = [_unscaled(*pair) for pair in pairs]
    ends = [value for bar in bars if bar for value in bar]
    low = min(ends, default=0)
    width = max(ends, default=0) - low or 1
    return [bar and Bar(*(round(100 * (x - low) / width, 1) for x in bar)) for bar in bars]


def _unscaled(result: Result, target: float) -> Bar | None:
    if result.low is None or result.estimate is None or result.high is None:
        return None
    return Bar(result.low, result.estimate, result.high, target)


def progress_of(p_value: float, alpha: float) -> float:
    """The share of the evidence that a test needs, which grows as the logarithm of its p-value."""
    return abs(math.log(min(max(p_value, alpha), 1)) / math.log(alpha))
