"""Telling a totals row from a real row, by its arithmetic and not by its label alone."""

import math
import re
from collections.abc import Sequence

from allocator.files.cells import is_number, proving_cell, to_number
from allocator.files.grid import SAMPLE_ROWS

_LABEL = re.compile(
    r"(grand |overall )?(totals?|sum|summe|gesamt\w*|totale|totaal|average|mean|итого|合計|合计)"
    r"\s*([:(].*| général| general| result)?",
    re.IGNORECASE,
)
_ROUNDING = 0.005


def has_totals_label(row: Sequence[str]) -> bool:
    return any(_LABEL.fullmatch(cell) for cell in row)


def is_totals_row(columns: Sequence[Sequence[str]], index: int) -> bool:
    """Whether the row at `index`, the first or the last, sums up the others."""
    row = [column[index] for column in columns]
    labelled = has_totals_label(row)
    words = [cell for cell in row if cell and not is_number(cell) and cell not in ("-", "--")]
    if len(columns) < 2 or len(columns[0]) < 2 or len(words) > labelled:
        return False
    verdicts = []
    for column, cell in zip(columns, row, strict=True):
        if is_number(cell):
            others = column[1:] if index == 0 else column[:-1]
            verdicts.append(_sums_up(cell, others, labelled))
            if verdicts[-1] is False and not labelled:
                return False
    if labelled:
        # One sum can be chance if another column denies it; two leave room for a maximum.
        return not verdicts or verdicts.count(True) > (False in verdicts)
    # Without a label, chance could make one column of a few rows add up.
    lacks_name = not row[0] and all(columns[0][1:-1])
    return len(columns[0]) > 3 and verdicts.count(True) >= (1 if lacks_name else 2)


def _sums_up(cell: str, others: Sequence[str], labelled: bool) -> bool | None:
    """True if the cell sums up the others, False if it cannot, None if it says nothing."""
    proof = proving_cell([cell, *others[:SAMPLE_ROWS]])
    verdicts = [_agrees(cell, others, mark, labelled) for mark in (proof[1] if proof else ".,")]
    return True if True in verdicts else False if False in verdicts else None


def _agrees(cell: str, others: Sequence[str], decimal: str, labelled: bool) -> bool | None:
    stated = to_number(cell, decimal)
    if not stated:
        return None
    if not labelled:
        # Every file's first and last rows come here, so most must leave before a full pass.
        head = _numbers(others[:SAMPLE_ROWS], decimal)
        if not head or stated <= max(head) or math.fsum(head) > stated * (1 + _ROUNDING):
            return None if stated % 1 else False
    values = _numbers(others, decimal)
    if not values:
        return stated == len(others)
    total = math.fsum(values)
    if all(value.is_integer() for value in values) and stated.is_integer():
        return stated == total
    if math.isclose(stated, total, rel_tol=_ROUNDING if labelled else 1e-9):
        return True
    return (labelled and math.isclose(stated, total / len(values), rel_tol=_ROUNDING)) or None


def _numbers(cells: Sequence[str], decimal: str) -> list[float]:
    read = {cell: to_number(cell, decimal) for cell in set(cells)}
    return [value for value in map(read.get, cells) if value is not None and not math.isnan(value)]
