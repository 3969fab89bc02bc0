"""What is asked of a recorded A/B test, and what its file says, whatever the file's layout."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator.engine.ab.settings import Goal
from allocator.stats.ab.looks import Moments

Floats = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]

# A long file is summed this many entries at a time, which keeps its memory small.
_BLOCK = 65_536


@dataclass(frozen=True)
class Request:
    """What to analyse. Whatever is left unset is found from the file.

    `ab_test` holds a program's settings, and the file supplies the variants and goals that it
    leaves out. The other fields are the options of `allocator analyze`.
    """

    ab_test: Mapping[str, Any] = field(default_factory=dict)
    test_id: str | None = None
    goal_ids: Sequence[str] = ()
    arm_column: str | None = None
    control: str | None = None
    unit: str | None = None
    trials: str | None = None
    order: str | None = None
    missing: str | None = None
    rate_unit: str | None = None
    cumulative: bool | None = None
    lower_is_better: bool | None = None
    from_program: bool = False
    """Whether a program states the stopping rule, which takes the rows to be in order."""


@dataclass(frozen=True, slots=True)
class Flaw:
    """A row that was left out, and why."""

    test_id: str
    row: int
    cause: str


@dataclass(frozen=True, eq=False)
class Measure:
    """One goal's outcomes, for each entry of the evidence. A total of NaN is left out."""

    goal: Goal
    totals: Floats
    scatter: Floats | None = None
    """The squared deviations of an entry's visitors from their own mean, if it has several."""
    nonzero: Floats | None = None


@dataclass(frozen=True, eq=False)
class Evidence:
    """Entries that are each one visitor or, given `sizes`, that many visitors of one arm."""

    unit: str
    """What an entry is, in words."""
    rows: Indices
    """The row of the table that gives each entry's test, arm and time."""
    measures: list[Measure]
    sizes: Floats | None = None
    flaws: list[Flaw] = field(default_factory=list)

    def cumulate(
        self, measure: Measure, entries: Indices, arms: Indices, looks: Indices, arm_count: int
    ) -> Iterator[list[Moments]]:
        """Every arm's moments at each look, from these entries' arms and first looks."""
        shape = int(looks.max(initial=0)) + 1, arm_count
        sums = np.zeros((5, shape[0] * shape[1]))
        centre = None
        for start in range(0, len(entries), _BLOCK):
            block = slice(start, start + _BLOCK)
            sizes, totals, scatter, nonzero = self._parts(measure, entries[block])
            if centre is None:  # Squares about zero would lose a small scatter beside a large mean.
                centre = totals[sizes.argmax()] / max(sizes.max(), 1)
            offsets = totals - centre * sizes
            squares = scatter + offsets**2 / np.maximum(sizes, 1)
            cells = looks[block] * arm_count + arms[block]
            for row, values in zip(sums, (sizes, totals, offsets, squares, nonzero), strict=True):
                row += np.bincount(cells, values, len(row))
        count, total, offset, squares, nonzero = sums.reshape(-1, *shape).cumsum(axis=1)
        shift = offset / np.maximum(count, 1)
        deviations = squares - offset * shift
        deviations[deviations <= 1e-12 * squares] = 0  # Constant outcomes have no spread.
        for look in np.stack((count, total, (centre or 0) + shift, deviations, nonzero), axis=-1):
            yield list(map(Moments.from_state, look.tolist()))

    def _parts(self, measure: Measure, entries: Indices) -> list[Floats]:
        """These entries' sizes, totals, scatter and counts of nonzero outcomes; 0 if left out."""
        totals, cap = measure.totals[entries], measure.goal.cap
        parts = (
            1.0 if self.sizes is None else self.sizes[entries],
            totals if cap is None else np.minimum(totals, cap),
            0.0 if measure.scatter is None else measure.scatter[entries],
            totals != 0 if measure.nonzero is None else measure.nonzero[entries],
        )
        return [np.where(np.isnan(totals), 0.0, part) for part in parts]
