"""Past results in the shapes that only the fitting of priors needs."""

import shlex
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from allocator import limits
from allocator.files.cells import shown
from allocator.files.gaps import fill_gaps
from allocator.files.results import Results, repeated_names
from allocator.files.table import Table

_LARGEST = limits.OUTCOME_MAGNITUDE


@dataclass(frozen=True, eq=False)
class Summaries:
    """Each candidate's count, mean, and sum of squared deviations from that mean."""

    n: NDArray[np.int64]
    means: NDArray[np.float64]
    scatter: NDArray[np.float64]


def summarise_visitors(
    table: Table, *, candidate: str, value: str, missing: str | None = None
) -> Summaries:
    """From a row for each visitor. `missing` is as in `read_results`."""
    rows, values = fill_gaps(
        table, value, np.arange(len(table)), table.numbers(value, True), missing
    )
    table.require_within(value, values, -_LARGEST, _LARGEST, rows)
    groups = np.unique(_groups(table, candidate)[rows], return_inverse=True)[1]
    n = np.bincount(groups)
    means = np.bincount(groups, values) / n
    scatter = np.bincount(groups, (values - means[groups]) ** 2)
    return Summaries(n, means, scatter.astype(np.float64))


def read_summaries(table: Table, results: Results, *, mean: str, sd: str) -> Summaries:
    """From the results' rows, with a column of sample sds. One visitor needs no sd."""
    n = results.trials
    assert n is not None
    sds = np.where(n > 1, table.numbers(sd, True, rows=results.indices), 0.0)
    table.require_within(sd, sds, 0, _LARGEST, results.indices)
    table.require_within(mean, results.rates, -_LARGEST, _LARGEST, results.indices)
    return Summaries(n, results.rates, (n - 1) * sds**2)


def pair_with_controls(
    table: Table, results: Results, *, test: str
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The positions in `results` of each candidate and of its control, its test's first row.

    A test whose control was dropped for too few trials is left out.
    """
    groups = _groups(table, test)
    first_rows = np.unique(groups, return_index=True)[1]
    position_of_row = np.full(len(table), -1)
    position_of_row[results.indices] = np.arange(len(results))
    controls = position_of_row[first_rows[groups[results.indices]]]
    if orphans := int((controls < 0).sum()):
        table.notes.append(f"{table.name}: dropped {orphans:,} rows whose control was dropped")
    candidates = np.flatnonzero((controls >= 0) & (controls != np.arange(len(results))))
    return candidates, controls[candidates]


def _groups(table: Table, column: str) -> NDArray[np.intp]:
    groups = table.groups(column)
    if (blank := groups.among([""])).any():
        raise table.error(int(blank.argmax()), column, "the id is missing")
    return groups.codes.astype(np.intp)


def warn_of_repeats(table: Table, results: Results) -> None:
    """Rows for each of an ad's days or age groups would pass for several candidates."""
    if repeated := repeated_names(table, results):
        name, count = repeated
        table.notes.append(
            f"{table.name}: names repeat in {shown(name)}, which has {count:,} in {len(results):,} "
            "rows, and each row was taken as a candidate of its own; if those with one name are "
            f"one candidate, sum them with --candidate {shlex.quote(name)}"
        )
