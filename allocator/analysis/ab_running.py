"""Telling running totals from each period's own, and turning them into the latter."""

import numpy as np

from allocator.analysis.ab_arms import Arms
from allocator.analysis.ab_evidence import Evidence, Floats, Indices, Measure, Request
from allocator.analysis.ab_order import Clock
from allocator.errors import InvalidInput
from allocator.files import Table, names
from allocator.files.cells import shown
from allocator.files.column import combinations
from allocator.files.doubt import Ambiguous


def without_running_totals(
    table: Table,
    request: Request,
    arms: Arms,
    clock: Clock | None,
    evidence: Evidence,
    measured: list[str],
) -> Evidence:
    """The evidence with each visitor in one entry. `measured` starts with the column of trials."""
    series = _series(table, arms, clock, measured, stated=bool(request.cumulative))
    if _is_cumulative(table, request, evidence, series, measured[0]):
        return _as_increments(table, evidence, series, measured[0])
    return evidence


def _series(
    table: Table, arms: Arms, clock: Clock | None, measured: list[str], *, stated: bool
) -> tuple[Indices, Indices]:
    """Each row that has an earlier one for the same arm and segment, and that earlier row."""
    times = clock.times if clock else np.arange(len(table), dtype=np.float64)
    periods = combinations(np.unique(times, return_inverse=True)[1])
    keys = combinations(arms.tests.codes, arms.arms.codes)
    for name, column in zip(table.columns, table.cells, strict=True):
        repeats = combinations(keys, periods).max() + 1 < len(table)
        if clock and repeats and name not in (*measured, clock.title):
            keys = combinations(keys, column.codes)
    order = np.lexsort((times, keys))
    follows = keys[order[1:]] == keys[order[:-1]]
    if not (clock or stated or any(map(names.CUMULATIVE.within, measured))):
        # Two rows with no time, such as two segments, rise by chance half the time.
        follows &= np.bincount(keys).min() > 3
    return order[1:][follows], order[:-1][follows]


def _is_cumulative(
    table: Table, request: Request, evidence: Evidence, series: tuple[Indices, Indices], trials: str
) -> bool:
    later, earlier = series
    if request.cumulative is not None or not len(later):
        return bool(request.cumulative)
    if names.CUMULATIVE.within(trials):
        return True
    assert evidence.sizes is not None
    growth = evidence.sizes[later] - evidence.sizes[earlier]
    primary = evidence.measures[0].nonzero
    assert primary is not None
    # One dip in a long rise is likelier a correction to running totals than a run of daily ones.
    falls = (growth < 0) | (primary[later] < primary[earlier])
    if falls.mean() > 0.1 or not growth.sum() > 0:
        return False
    raise Ambiguous(
        f"the counts in {table.name} keep rising, so they could be running totals",
        [
            ("if each row includes the earlier ones", ["--cumulative"]),
            ("if each row has only its own visitors", ["--no-cumulative"]),
        ],
    )


def _as_increments(
    table: Table, evidence: Evidence, series: tuple[Indices, Indices], trials: str
) -> Evidence:
    """Running totals as differences, whose sums up to any time are the stated totals again."""
    later, earlier = series
    assert evidence.sizes is not None
    sizes = evidence.sizes

    def steps(values: Floats) -> Floats:
        changes = values.copy()
        changes[later] -= values[earlier]
        return changes

    new = steps(sizes)
    measures = []
    for each in evidence.measures:
        assert each.scatter is not None
        assert each.nonzero is not None
        totals = steps(each.totals)
        if len(wrong := np.flatnonzero((new < 0) | np.isnan(totals))):
            cause = "a running total falls or is missing; mend or remove the row"
            raise InvalidInput(f"{table.place(wrong, trials)}: {cause}")
        squares = steps(each.scatter + each.totals**2 / sizes.clip(1))
        measures.append(
            Measure(each.goal, totals, squares - totals**2 / new.clip(1), steps(each.nonzero))
        )
    return Evidence(f"each row as a running total of {shown(trials)}", evidence.rows, measures, new)
