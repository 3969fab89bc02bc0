"""Empty cells where numbers are needed. One is never taken as 0 unless its user says so."""

import numpy as np
from numpy.typing import NDArray

from allocator.errors import InvalidInput
from allocator.files.doubt import Ambiguous
from allocator.files.table import Table


def settle_gaps(
    table: Table,
    name: str,
    gaps: NDArray[np.intp],
    missing: str | None,
    *,
    filler: float = 0.0,
    remark: str = "",
) -> float:
    """What stands in for the empty cells at the rows `gaps`: `filler`, or NaN to skip them.

    `missing` is the user's choice, "zero" or "skip". Without it, any gap is refused, and both are
    offered. The `remark` follows the refusal or the note.
    """
    if missing not in (None, "skip", "zero"):
        raise InvalidInput(f"missing must be 'skip' or 'zero' (got {missing!r})", field="missing")
    if not len(gaps):
        return filler
    place = table.place(gaps, name)
    if missing is None:
        raise Ambiguous(
            f"{place}: the number is missing{remark}",
            [
                (
                    f"to leave {'those rows' if len(gaps) > 1 else 'that row'} out",
                    ["--missing", "skip"],
                ),
                (f"to read blanks as {filler:g}", ["--missing", "zero"]),
            ],
            field=name,
        )
    done = "left out" if missing == "skip" else f"read as {filler:g}"
    table.notes.append(f"{place}: {len(gaps):,} missing, and {done}{remark}")
    return np.nan if missing == "skip" else filler


def fill_gaps(
    table: Table,
    name: str,
    rows: NDArray[np.intp],
    values: NDArray[np.float64],
    missing: str | None,
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The rows that remain and their values, once those that are NaN are skipped or made 0."""
    empty = np.isnan(values)
    values = np.where(empty, settle_gaps(table, name, rows[empty], missing), values)
    kept = ~np.isnan(values)
    if not kept.any():
        raise InvalidInput(f"{table.name}, column {name!r}: every number is missing", field=name)
    return rows[kept], values[kept]
