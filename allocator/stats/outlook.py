"""How many more observations a running candidate is expected to need."""

from bisect import bisect
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator.stats.priors import Floats
from allocator.stats.thresholds import Totals

COLUMNS = 48


def knots(horizon: int) -> NDArray[np.int64]:
    """Counts from 0 to the horizon: each one near either end, and 2% apart in between."""
    counts = [0]
    while (n := counts[-1]) < horizon:
        counts.append(n + max(1, min(n // 48, (horizon - n) // 8)))
    return np.array(counts, dtype=np.int64)


def columns(
    counts: NDArray[np.int64], accept: Totals, reject: Totals, threshold: float, sd: float
) -> Floats:
    """For each count, the evenly spaced totals to tabulate: those between the thresholds, or
    the part of them near the target if the band is wide. `sd` is that of one observation."""
    binary = accept.dtype.kind == "i"
    rows = np.maximum(counts - 1, 0)
    bottom = np.where(counts > 0, reject[rows], 0)
    top = np.where(counts > 0, np.maximum(accept[rows] - binary, bottom), 0)
    centre = np.clip(counts * threshold, bottom, top)
    reach = 6 * sd * np.sqrt(counts)
    if binary:
        centre, reach = np.round(centre), np.maximum(np.ceil(reach), COLUMNS)
    first, last = np.maximum(bottom, centre - reach), np.minimum(top, centre + reach)
    step = (last - first) / (COLUMNS - 1)
    if binary:
        step = np.ceil(step)
    return np.asarray(
        np.minimum(first[:, None] + step[:, None] * np.arange(COLUMNS), last[:, None])
    )


@dataclass(frozen=True, slots=True, eq=False)
class Outlook:
    """A table of how many more observations a running candidate is expected to need.

    `solve` makes one for each solution. It is coarse: `table[i, j]` holds for `counts[i]`
    observations and a total of `first[i] + j * step[i]`, mirrored as `Thresholds` are. Other counts
    use the nearest row, with the total moved along the `threshold`.

    >>> from allocator.stats import Beta, Problem, solve
    >>> outlook = solve(Problem(Beta(50, 150), 0.27), horizon=500).outlook
    >>> round(outlook.remaining(n=100, total=35))
    224
    """

    counts: NDArray[np.int64]
    first: Floats
    step: Floats
    table: NDArray[np.float32]
    threshold: float
    binary: bool
    below: bool
    _midpoints: list[float] = field(init=False, repr=False)
    _rows: list[tuple[float, float, memoryview]] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        origins = self.first - self.counts * self.threshold
        scales = np.divide(1, self.step, out=np.zeros(len(self.step)), where=self.step > 0)
        rows = zip(origins.tolist(), scales.tolist(), (row.data for row in self.table), strict=True)
        object.__setattr__(self, "_midpoints", ((self.counts[1:] + self.counts[:-1]) / 2).tolist())
        object.__setattr__(self, "_rows", list(rows))

    def remaining(self, n: int, total: float) -> float:
        """Return the further observations, at least 1, expected after `n` that sum to `total`."""
        if self.below:
            total = n - total if self.binary else -total
        origin, scale, values = self._rows[bisect(self._midpoints, n)]
        position = (total - n * self.threshold - origin) * scale
        if position <= 0:
            return values[0]
        if position >= len(values) - 1:
            return values[-1]
        column = int(position)
        value = values[column]
        return value + (values[column + 1] - value) * (position - column)

    def __reduce__(self) -> tuple[Any, ...]:
        # A memoryview cannot be copied or sent to another process.
        arrays = (self.counts, self.first, self.step, self.table)
        return Outlook, (*arrays, self.threshold, self.binary, self.below)
