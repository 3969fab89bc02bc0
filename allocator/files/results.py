"""Past results, one candidate to a row."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from allocator.errors import InvalidInput
from allocator.files.table import Table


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
) -> Results:
    """Read a table with a row for each past candidate, and return each one's rate and counts.

    Name the columns of `successes` and `trials`, or the column of each `rate` with or without
    `trials`. Rows with fewer than `min_trials` trials are dropped, and counted in `table.notes`.
    Without a `label` column, rows are labelled by their number, as in "row 12". `numeric` says
    that `rate` holds means in the metric's own units, which are never rescaled as percentages.

    >>> from allocator.files import parse_table
    >>> table = parse_table(b"ad,views,clicks\\na,200,5\\nb,10,1\\n", "ads.csv")
    >>> results = read_results(table, successes="clicks", trials="views", min_trials=100)
    >>> results.labels, results.rates.tolist()
    (['row 2'], [0.025])
    """
    if successes is not None and rate is not None:
        raise InvalidInput("give --successes or --rate, not both")
    if min_trials and trials is None:
        raise InvalidInput("--min-trials needs --trials, the column that it applies to")

    trial_counts = None if trials is None else table.counts(trials)
    kept = np.arange(len(table))
    if trial_counts is not None:
        kept = np.flatnonzero(trial_counts >= max(min_trials, 1))

    success_counts = None
    if rate is not None:
        # A row without trials has no rate, and need not have one if it is dropped.
        rates = (table.numbers(rate, allow_missing=True) if numeric else table.rates(rate))[kept]
        table.require_within(rate, rates, -np.inf, np.inf, kept)
    elif successes is not None and trial_counts is not None:
        success_counts = table.counts(successes)
        if (excess := success_counts > trial_counts).any():
            index = int(excess.argmax())
            cause = f"{success_counts[index]:,} successes exceed {trial_counts[index]:,} trials"
            raise table.error(index, successes, cause)
        rates = success_counts[kept] / trial_counts[kept]
    else:
        raise InvalidInput(
            "name the columns with --successes and --trials, or with --rate; "
            f"{table.name} has {', '.join(map(repr, table.columns))}"
        )

    if len(kept) < len(table):
        enough = f"at least {min_trials:,} trials" if min_trials > 1 else "any trials"
        if not len(kept):
            raise InvalidInput(f"no row of {table.name} has {enough}")
        dropped = len(table) - len(kept)
        table.notes.append(
            f"{table.name}: dropped {dropped:,} of {len(table):,} rows without {enough}"
        )
    names = table.labels(label) if label else [f"row {number}" for number in table.row_numbers]
    return Results(
        rates=rates,
        successes=None if success_counts is None else success_counts[kept],
        trials=None if trial_counts is None else trial_counts[kept],
        labels=[names[index] for index in kept.tolist()],
        indices=kept,
    )
