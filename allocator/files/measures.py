"""Which columns of a report hold its trials, successes and rates."""

import math

import numpy as np
from numpy.typing import NDArray

from allocator.errors import InvalidInput
from allocator.files import names
from allocator.files.cells import DECIMAL_MARKS, is_missing, shown, to_number
from allocator.files.column import Column
from allocator.files.doubt import Ambiguous
from allocator.files.grid import SAMPLE_ROWS
from allocator.files.table import Table
from allocator.files.times import holds_times


def holds_numbers(column: Column) -> bool:
    """Whether most cells that are not empty are numbers, so that any others are mistakes."""
    cells = [cell for cell in column.head(SAMPLE_ROWS) if not is_missing(cell)]
    cells = cells or [cell for cell in column.sample() if not is_missing(cell)]
    numbers = sum(any(to_number(c, mark) is not None for mark in DECIMAL_MARKS) for c in cells)
    return 2 * numbers >= len(cells) > 0


def measured_columns(table: Table) -> list[str]:
    """The columns of numbers, apart from ids and dates."""
    return [
        name
        for name, column in zip(table.columns, table.cells, strict=True)
        if holds_numbers(column) and not holds_times(column)
        if not (names.ID.matches(name) or names.PERSON.matches(name))
    ]


def trials_columns(columns: list[str]) -> list[str]:
    """Those that are named as counts of trials, with the nearest to a count of people first."""
    ranks = {name: rank for name in columns if (rank := names.trials_rank(name)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def nested_counts(table: Table, columns: list[str]) -> tuple[str, str] | None:
    """Successes and trials, if these are two columns of counts and one is always the smaller."""
    if len(columns) != 2:
        return None
    for successes, trials in (columns, columns[::-1]):
        few, many = (_leniently(table, name) for name in (successes, trials))
        if not ((few > many) | (few < 0) | (few % 1 > 0) | (many % 1 > 0)).any():
            return successes, trials
    return None


def find_counts(
    table: Table, successes: str | None, trials: str | None
) -> tuple[str | None, str | None, str | None]:
    """Fill in the columns of successes and trials, or else find one of rates, and say which."""
    measured = measured_columns(table)
    rates = [name for name in measured if names.RATE.within(name)]
    counts = [name for name in measured if name not in rates]
    tops = [successes] if successes else list(filter(names.counts_successes, counts))
    clicks = [name for name in counts if names.CLICK.within(name) and names.counts_successes(name)]
    bottoms = [trials] if trials else trials_columns(counts) + clicks
    pairs = [
        (top, bottom)
        for top in tops
        for bottom in bottoms
        if table.title(top) != table.title(bottom) and _mostly_within(table, top, bottom)
        if trials or bottom not in clicks or names.outcome_rank(top) == 0
    ]
    nested = (
        None if pairs or any(map(names.FAILURES.matches, counts)) else nested_counts(table, counts)
    )
    stated = zip((successes, trials), nested or (), strict=False)
    if nested and all(table.title(name or found) == found for name, found in stated):
        pairs = [nested]
    # A report that shows a rate has said which of its counts belong together.
    shown_rates = [pair for pair in pairs if any(_is_ratio(table, r, *pair) for r in rates)]
    if len(pairs) == 1 or len(shown_rates) == 1:
        top, bottom = (shown_rates or pairs)[0]
        table.notes.append(f"{table.name}: took {shown(top)} out of {shown(bottom)} as each rate")
        return top, bottom, None
    if len(rates) == 1 and not pairs and not successes:
        table.notes.append(f"{table.name}: took {shown(rates[0])} as each rate")
        return None, trials, rates[0]
    choices = [
        (f"for {shown(top)} out of {shown(bottom)}", ["--successes", top, "--trials", bottom])
        for top, bottom in shown_rates or pairs
    ] or [(f"for {shown(rate)}", ["--rate", rate]) for rate in rates if not successes]
    message = (
        "name the columns with --successes and --trials, or with --rate; "
        f"{table.name} has {', '.join(map(repr, table.columns))}"
    )
    if len(choices) > 1:
        raise Ambiguous(f"the file holds several rates; {message}", choices)
    raise InvalidInput(message)


def read_successes(
    table: Table, name: str, values: NDArray[np.float64], rows: NDArray[np.intp]
) -> NDArray[np.int64]:
    """Counts, from numbers read at these rows. Ad platforms credit parts of a conversion."""
    if (values % 1 != 0).any() and names.counts_successes(name) and names.outcome_rank(name) == 0:
        table.notes.append(f"{table.name}, column {name!r}: rounded its parts of conversions")
        # Rounding the running total loses nothing, where rounding each row would lose every 0.3.
        values = np.diff(np.floor(np.cumsum(values) + 0.5), prepend=0)
    return table.require_counts(name, values, rows)


def _leniently(table: Table, name: str, *, whole: bool = True) -> NDArray[np.float64]:
    """The column's numbers for a guess. Its faults are reported if it is then chosen."""
    try:
        return table.numbers(name, True, whole=whole)
    except InvalidInput:
        return table.column(name).numbers(table.decimal or ".")


def _mostly_within(table: Table, successes: str, trials: str) -> bool:
    return bool((_leniently(table, successes) > _leniently(table, trials)).mean() < 0.5)


def _is_ratio(table: Table, rate: str, successes: str, trials: str) -> bool:
    """Whether the rate, as a fraction or a percentage, is close to successes over trials."""
    with np.errstate(all="ignore"):
        exact = _leniently(table, successes) / _leniently(table, trials)
        ratios = _leniently(table, rate, whole=False) / exact
    ratios = ratios[np.isfinite(ratios)]
    return any(
        len(ratios) and math.isclose(np.median(ratios), scale, rel_tol=0.005) for scale in (1, 100)
    )
