"""Telling a totals row from a real row, by its arithmetic and not by its label alone."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import compress

from allocator.files.cells import is_number, proving_cell, to_number
from allocator.files.grid import SAMPLE_ROWS, listed

Columns = Sequence[Sequence[str]]

_AVERAGE = re.compile(r"(overall )?(average|avg|mean)\s*([:(].*)?", re.IGNORECASE)
_TOTAL = re.compile(
    r"((grand |overall )?(totals?|sum|suma|summe|gesamt\w*|totale|totaal|toplam|razem)|overall"
    r"|итого|合計|合计|总计|합계)\s*([:(].*| général| general| result)?",
    re.IGNORECASE,
)
_SUBTOTAL = re.compile(r"(sub-?|\b)total\b", re.IGNORECASE)
_ROUNDING = 0.005
_MOST_AT_FOOT = 4
# Each headline with the word "total" costs a pass over the rows above it.
_MOST_MISSES = 10


def drop_totals(columns: list[list[str]], row_numbers: list[int], name: str) -> list[str]:
    """Remove the rows that sum up others, and return notes that say what was done."""
    if len(columns) < 2 or len(row_numbers) < 2:
        return []
    last = len(row_numbers) - 1
    # "Total" and "Average" may stand one below the other.
    foot = last
    while foot > max(1, last + 1 - _MOST_AT_FOOT) and _labelled(columns, foot - 1, foot):
        foot -= 1
    totals = _subtotals(columns, foot) if _labelled(columns, last) else []
    body = _without(columns, [*totals, *range(foot, last + 1)])
    totals += [i for i in range(foot, last + 1) if _is_totals_row(_row(columns, i), body)]
    if _is_totals_row(_row(columns, 0), _without(columns, [0, *totals])):
        totals.insert(0, 0)

    notes = [
        f"{name}, row {row_numbers[index]}: kept as data, since it is labelled like a totals row "
        "but does not add up the others"
        for index in (0, *range(foot, last + 1))
        if index not in totals and _labelled(columns, index)
    ]
    if totals:
        skipped = listed([row_numbers[index] for index in totals])
        notes.append(f"{name}, row {skipped}: skipped as a totals row")
        columns[:] = _without(columns, totals)
        for index in reversed(totals):
            del row_numbers[index]
    return notes


def _row(columns: Columns, index: int) -> list[str]:
    return [column[index] for column in columns]


def _without(columns: Columns, indices: Iterable[int]) -> list[list[str]]:
    kept = [True] * len(columns[0])
    for index in indices:
        kept[index] = False
    return [list(compress(column, kept)) for column in columns]


def _is_label(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell) or _AVERAGE.fullmatch(cell))


def _labelled(columns: Columns, *indices: int) -> bool:
    return all(any(map(_is_label, _row(columns, index))) for index in indices)


def _subtotals(columns: Columns, end: int) -> list[int]:
    """Rows such as "March Total" that add up their group, as a pivot table writes them."""
    found, start, misses = [], 0, 0
    for index in range(1, end):
        row = _row(columns, index)
        if start < index and any(map(_SUBTOTAL.search, row)):
            if len(_words(row)) > 1 or misses == _MOST_MISSES:
                continue
            verdicts = _verdicts(row, [column[start:index] for column in columns])
            if True in verdicts and False not in verdicts:
                found.append(index)
                start = index + 1
            else:
                misses += 1
    return found


def _words(row: Sequence[str]) -> list[str]:
    return [cell for cell in row if cell and not is_number(cell) and cell not in ("-", "--")]


def _is_totals_row(row: Sequence[str], others: Columns) -> bool:
    words = _words(row)
    if len(words) > 1 or not others[0]:
        return False
    if words and _is_label(words[0]):
        verdicts = _verdicts(row, others, label=words[0])
        # One sum can be chance if another column denies it; two leave room for a maximum.
        return False not in verdicts or verdicts.count(True) > 1
    # Without a label, chance could make a few rows add up, above all in one column.
    if len(others[0]) < (5 if words or row[0] else 3):
        return False
    # Every file's first and last rows come here, so most must leave before a full pass.
    if not any(_exceeds_head(cell, column) for cell, column in zip(row, others, strict=True)):
        return False
    verdicts = _verdicts(row, others)
    lacks_name = not row[0] and not words and all(others[0])
    return False not in verdicts and verdicts.count(True) >= (1 if lacks_name else 2)


def _exceeds_head(cell: str, column: Sequence[str]) -> bool:
    """Whether the cell could be the sum of a column that starts like this one."""
    for mark in _marks(cell, column):
        stated, head = to_number(cell, mark), _numbers(column[:SAMPLE_ROWS], mark)
        if stated and head and stated > max(head) and stated * (1 + _ROUNDING) >= math.fsum(head):
            return True
    return False


def _verdicts(row: Sequence[str], others: Columns, label: str = "") -> list[bool | None]:
    """For each number: True if it sums up its column, False if it cannot, None if it may."""
    verdicts = []
    for cell, column in zip(row, others, strict=True):
        if is_number(cell):
            found = [_agrees(cell, column, mark, label) for mark in _marks(cell, column)]
            verdicts.append(True if True in found else False if False in found else None)
    return verdicts


def _marks(cell: str, column: Sequence[str]) -> str:
    sample = [cell, *column[:SAMPLE_ROWS]]
    if proof := proving_cell(sample):
        return proof[1]
    return ".," if any("." in each or "," in each for each in sample) else "."


def _agrees(cell: str, column: Sequence[str], decimal: str, label: str) -> bool | None:
    stated, values = to_number(cell, decimal), _numbers(column, decimal)
    if stated is None:
        return None
    if not values:
        return stated == len(column)
    total = math.fsum(values)
    if stated == total == 0:
        return None
    if _AVERAGE.fullmatch(label):
        rounding = 0.5 if stated.is_integer() else 0.05
        return math.isclose(stated, total / len(values), rel_tol=_ROUNDING, abs_tol=rounding)
    if stated.is_integer() and all(value.is_integer() for value in values):
        # The total of a filtered report covers rows that the file leaves out.
        return None if label and stated > total else stated == total
    # The total of a column of rates is a pooled rate, which cannot be checked.
    return math.isclose(stated, total, rel_tol=_ROUNDING if label else 1e-9) or None


def _numbers(cells: Sequence[str], decimal: str) -> list[float]:
    read = {cell: to_number(cell, decimal) for cell in set(cells)}
    return [value for value in map(read.get, cells) if value is not None and not math.isnan(value)]
