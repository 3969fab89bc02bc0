"""Past results, one candidate to a row."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from allocator.errors import InvalidInput
from allocator.files import names
from allocator.files.cells import shown
from allocator.files.doubt import Ambiguous
from allocator.files.gaps import fill_gaps
from allocator.files.measures import find_counts, holds_numbers, read_successes
from allocator.files.rates import read_rates
from allocator.files.table import Table
from allocator.files.times import holds_times


@dataclass(frozen=True, eq=False)
class Results:
    """Past candidates, with one entry for each in every field.

    `rates` holds their rates, or their means on a numeric metric. `successes` and `trials` are
    None where the table has no such column. `indices` gives each one's place among its rows.
    """

    rates: NDArray[np.float64]
    successes: NDArray[np.int64] | None
    trials: NDArray[np.int64] | None
    labels: list[str]
    indices: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.rates)


def read_results(
    table: Table,
    *,
    successes: str | None = None,
    trials: str | None = None,
    rate: str | None = None,
    min_trials: int = 0,
    label: str | None = None,
    numeric: bool = False,
    candidate: str | None = None,
    missing: str | None = None,
    rate_unit: str | None = None,
) -> Results:
    """Read a table with a row for each past candidate, and return each one's rate and counts.

    `successes` and `trials` name the columns of counts, and are found if they are left out. Or
    `rate` names a column of rates, whose `rate_unit` is "percent" or "fraction" where the values
    leave that in doubt; `numeric` says that it holds means, which are never rescaled. Rows that
    agree in the column `candidate` are summed. Those with fewer than `min_trials` trials are then
    dropped. An empty cell is refused, unless `missing` is "skip" or "zero". Without a `label`
    column, rows are labelled by their number. `table.notes` says what was chosen and dropped.

    >>> from allocator.files import parse_table
    >>> table = parse_table(b"ad,views,clicks\\na,200,5\\nb,10,1\\n", "ads.csv")
    >>> results = read_results(table, successes="clicks", trials="views", min_trials=100)
    >>> results.labels, results.rates.tolist()
    (['row 2'], [0.025])
    """
    if successes is not None and rate is not None:
        raise InvalidInput("give --successes or --rate, not both")
    if rate is None and not (successes and trials):
        successes, trials, rate = find_counts(table, successes, trials)
    if (min_trials or candidate) and trials is None:
        option = "--min-trials" if min_trials else "--candidate"
        raise InvalidInput(f"{option} needs --trials, the column that it applies to")

    # Only the rows that are kept have to make sense.
    rows, n, total = np.arange(len(table)), None, None
    groups = table.groups(candidate).codes if candidate else rows
    if trials:
        rows, values = fill_gaps(
            table, trials, rows, table.numbers(trials, True, whole=True), missing
        )
        n = table.require_counts(trials, values, rows)
        enough = (n > 0) & (np.bincount(groups[rows], n)[groups[rows]] >= min_trials)
        _note_dropped(table, int((~enough).sum()), len(rows), min_trials)
        rows, n = rows[enough], n[enough]
    name = rate or successes or ""
    if rate and not numeric:
        values = read_rates(table, rate, rate_unit, rows)
    else:
        values = table.numbers(name, True, whole=not rate, rows=rows)
    kept, values = fill_gaps(table, name, rows, values, missing)
    rows, n = kept, None if n is None else n[np.isin(rows, kept)]
    if successes and n is not None:
        total = read_successes(table, successes, values, rows)
        _require_possible(table, successes, total, n, rows)
        values = total / n

    if candidate and n is not None:
        _, firsts, members = np.unique(groups[rows], return_index=True, return_inverse=True)
        table.notes.append(f"{table.name}: summed {len(rows):,} rows by {shown(candidate)}")
        sums = np.bincount(members, values * n)
        rows, n = rows[firsts], np.bincount(members, n).astype(np.int64)
        values, total = sums / n, None if total is None else sums.round().astype(np.int64)
    if named := label or candidate:
        labels = table.groups(named).take(rows).cells()
    else:
        labels = [f"row {number}" for number in table.lines[rows].tolist()]
    return Results(values, total, n, labels, rows)


def repeated_names(table: Table, results: Results) -> tuple[str, int] | None:
    """The column that names the candidates and how many it names, if some have several rows."""
    texts = [
        (name, column)
        for name, column in zip(table.columns, table.cells, strict=True)
        if names.ID.matches(name) or not (holds_numbers(column) or holds_times(column))
    ]
    sizes = {name: len(np.unique(column.codes[results.indices])) for name, column in texts}
    varied = [name for name, size in sizes.items() if size > 1]
    named = (list(filter(hint.matches, varied)) for hint in names.LABELS)
    best = max(next(filter(None, named), varied), key=sizes.__getitem__, default=None)
    return (best, sizes[best]) if best and sizes[best] < len(results) else None


def _note_dropped(table: Table, dropped: int, rows: int, min_trials: int) -> None:
    enough = f"at least {min_trials:,} trials" if min_trials > 1 else "any trials"
    if dropped == rows:
        raise InvalidInput(f"no row of {table.name} has {enough}")
    if dropped:
        table.notes.append(f"{table.name}: dropped {dropped:,} of {rows:,} rows without {enough}")


def _require_possible(
    table: Table, name: str, total: NDArray[np.int64], n: NDArray[np.int64], rows: NDArray[np.intp]
) -> None:
    if (excess := total > n).any():
        first, floor = int(excess.argmax()), int(n[excess].max()) + 1
        cause = f"{total[first]:,} successes exceed {n[first]:,} trials"
        choices = [("to drop rows as small as that", ["--min-trials", str(floor)])]
        message = f"{table.place(rows[excess], name)}: {cause}"
        raise Ambiguous(message, choices if floor <= n.max() else [], field=name)
