"""Which mark is the decimal one, in a column where no cell proves it."""

from collections.abc import Iterable

from allocator.files.cells import Typed, proving_cell, to_number
from allocator.files.column import Column
from allocator.files.grid import SAMPLE_ROWS


def doubtful_cells(column: Column) -> list[str]:
    """The distinct cells, such as "1.234", whose value depends on the mark."""
    return [
        cell
        for cell in column.distinct
        if ("." in cell or "," in cell)
        and not isinstance(cell, Typed)
        and to_number(cell, ".") is not None
    ]


def infer_decimal(
    column: Column, others: Iterable[Column], *, whole: bool, points_usual: bool
) -> str | None:
    """The column's mark, or None if nothing in the file says which.

    `whole` says that the column should hold whole numbers. `points_usual` says that the format,
    such as JSON or comma-separated text, is seldom written with decimal commas.
    """
    doubtful = doubtful_cells(column)
    if not doubtful:
        return "."
    mark, other = (".", ",") if "." in doubtful[0] else (",", ".")
    # Fixed decimals would be on every cell; thousands separators are on the large ones only.
    mixed = any(cell.isdigit() and cell != "0" for cell in column.distinct)
    if whole and (mixed or not all(cell.endswith("000") for cell in doubtful)):
        return other
    if elsewhere := _agreed_mark(others):
        return elsewhere
    return "." if points_usual and (whole if mark == "," else not mixed) else None


def _agreed_mark(columns: Iterable[Column]) -> str | None:
    marks = set()
    for column in columns:
        sample = column.head(SAMPLE_ROWS)
        proof = proving_cell(sample)
        if proof and all(to_number(cell, proof[1]) is not None for cell in sample):
            marks.add(proof[1])
    return marks.pop() if len(marks) == 1 else None
