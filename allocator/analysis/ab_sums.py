"""A recorded test's evidence, added up into the moments that the monitor has at each look."""

from collections.abc import Iterator, Sequence

import numpy as np

from allocator.analysis.ab_evidence import Evidence, Floats, Indices, Measure
from allocator.engine.ab.recorder import capping_metric
from allocator.engine.metrics.outcomes import Caps, Outcomes
from allocator.stats.ab.looks import Moments
from allocator.stats.ab.samples import Sample

# A long file is summed this many entries at a time, which keeps its memory small.
_BLOCK = 65_536
# Doubles that differ only in these last bits belong in one bin of `Outcomes`.
_FINE_BITS = 46


class Sums:
    """One test's entries, each with its arm and the first look that includes it."""

    def __init__(
        self, evidence: Evidence, entries: Indices, arms: Indices, looks: Indices, arm_count: int
    ) -> None:
        self._evidence, self._entries, self._arms, self._looks = evidence, entries, arms, looks
        self._shape = int(looks.max(initial=0)) + 1, arm_count
        self._measures = {each.goal.goal_id: each for each in evidence.measures}
        self.caps = {name: self._learn_caps(each) for name, each in self._measures.items()}
        """By goal. They are learned from all of the test's visitors, whatever their arm."""

    def at_each_look(self, measure: Measure) -> Iterator[list[Moments]]:
        """Every arm's moments on this goal, from the start up to each look."""
        detailed = self._evidence.sizes is None and not measure.goal.is_plain_rate
        sums = np.zeros((14 if detailed else 5, self._shape[0] * self._shape[1]))
        # Squares about zero would lose a small scatter beside a large mean.
        centre = origin = None
        for start in range(0, len(self._entries), _BLOCK):
            block = slice(start, start + _BLOCK)
            entries = self._entries[block]
            raw, totals, partners = self._values(measure, entries)
            sizes, scatter, nonzero = self._groups(measure, entries, totals)
            centre = _typical(totals, sizes) if centre is None else centre
            terms = _terms(totals, sizes, scatter, nonzero, centre or 0.0)
            if detailed:
                known = ~np.isnan(partners + totals)
                origin = _typical(partners, 1.0 * known) if origin is None else origin
                paired, offsets = totals * known, partners - (origin or 0.0)
                terms += [abs(raw - totals), np.maximum(-totals, 0), paired * offsets, paired]
                terms += _terms(partners, 1.0 * known, 0.0, known & (partners != 0), origin or 0.0)
            cells = self._looks[block] * self._shape[1] + self._arms[block]
            for row, values in zip(sums, terms, strict=True):
                row += np.bincount(cells, np.nan_to_num(values), len(row))
        running = sums.reshape(-1, *self._shape).cumsum(axis=1)
        columns = _moments(running[:5], centre or 0.0)
        if detailed:
            origins = np.full(self._shape, origin or 0.0)
            columns += [*running[5:7], origins, *running[7:9]]
            columns += _moments(running[9:], origin or 0.0)
        restore = Sample.from_state if detailed else Moments.from_state
        for look in np.stack(columns, axis=-1):
            yield list(map(restore, look.tolist()))

    def _values(self, measure: Measure, entries: Indices) -> tuple[Floats, Floats, Floats]:
        """These entries' totals as read and as they count, and their partners. NaN is unknown."""
        goal, raw = measure.goal, measure.totals[entries]
        partners = np.full(len(entries), np.nan)
        if goal.denominator:
            partners = self._measures[goal.denominator].totals[entries]
            partners = _clip(partners, self.caps[goal.denominator])
            raw = np.where(np.isnan(partners), np.nan, raw)
        elif measure.covariates is not None:
            partners = measure.covariates[entries]
        return raw, _clip(raw, self.caps[goal.goal_id]), partners

    def _groups(self, measure: Measure, entries: Indices, totals: Floats) -> list[Floats]:
        """These entries' sizes, scatter and counts of nonzero outcomes; 0 if they are left out."""
        parts = (
            1.0 if self._evidence.sizes is None else self._evidence.sizes[entries],
            0.0 if measure.scatter is None else measure.scatter[entries],
            totals != 0 if measure.nonzero is None else measure.nonzero[entries],
        )
        return [np.where(np.isnan(totals), 0.0, part) for part in parts]

    def _learn_caps(self, measure: Measure) -> Caps:
        if self._evidence.sizes is not None or not measure.goal.metric.learns_caps:
            return Caps()
        values, outcomes = measure.totals[self._entries], Outcomes()
        values = np.sort(values[np.abs(values) > 0])
        # A bin includes its upper edge, so each value is grouped with the double just inside it.
        keys = (values.view(np.int64) - 1) >> _FINE_BITS
        starts = np.flatnonzero(np.r_[len(values) > 0, keys[1:] != keys[:-1]])
        counts = np.diff(starts, append=len(values))
        for count, value in zip(counts.tolist(), values[starts].tolist(), strict=True):
            outcomes.add_group(count, value, 0.0)
        return capping_metric(measure.goal).caps(outcomes)


def _clip(values: Floats, caps: Caps) -> Floats:
    return values if caps == Caps() else np.clip(values, caps.floor, caps.cap)


def _typical(totals: Floats, sizes: Floats) -> float | None:
    """The mean of the largest entry, or None if all are empty."""
    largest = sizes.argmax()
    return float(totals[largest] / sizes[largest]) if sizes[largest] else None


def _terms(
    totals: Floats, sizes: Floats, scatter: Floats | float, nonzero: Floats, centre: float
) -> list[Floats]:
    """What each entry adds to the five sums from which `_moments` works."""
    totals = np.where(sizes > 0, totals, 0.0)
    offsets = totals - centre * sizes
    return [sizes, totals, offsets, scatter + offsets**2 / np.maximum(sizes, 1), nonzero]


def _moments(sums: Sequence[Floats] | Floats, centre: float) -> list[Floats]:
    """The numbers of `Moments.state`."""
    count, total, offset, squares, nonzero = sums
    shift = offset / np.maximum(count, 1)
    deviations = squares - offset * shift
    deviations[deviations <= 1e-12 * squares] = 0  # Constant outcomes have no spread.
    return [count, total, centre + shift, deviations, nonzero]
