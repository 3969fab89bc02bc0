"""The cells of a file before its header is known, and the search for that header."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from statistics import median_low
from typing import Any

from numpy.typing import NDArray

from allocator.files.cells import SHEET_ERROR, is_number, name_key

SAMPLE_ROWS = 200

_COMMENT = re.compile(r"\s*(#+\s+(?!of\b)|//\s|--\s)")
_DATE = re.compile(r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}")


@dataclass
class Grid:
    rows: list[Sequence[str]]
    row_numbers: Sequence[int]
    delimiter: str | None = None
    from_json: bool = False
    notes: list[str] = field(default_factory=list)
    doubtful: re.Pattern[str] | None = None
    middle: list[Any] = field(default_factory=list)
    """For a long file, the Arrow columns of the rows at `middle_numbers`, which `rows` lacks."""
    middle_numbers: range = range(0)


def filled(row: Sequence[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def listed(items: Sequence[object] | NDArray[Any], separator: str = ", ") -> str:
    """The first few, and how many more there are, for a message."""
    more = f" and {len(items) - 5:,} more" if len(items) > 5 else ""
    return separator.join(map(str, items[:5])) + more


def is_comment(row: Sequence[str], width: int) -> bool:
    """A row like "# exported today" is one; "#1 tip" or "#ff0000" in a whole row is data."""
    if not row or SHEET_ERROR.fullmatch(row[0].strip()):
        return False
    if _COMMENT.match(row[0]):
        return True
    return row[0].startswith("#") and width > 1 and (len(row) < width or filled(row) == 1)


def named(row: Sequence[str], wanted: Collection[str]) -> int:
    """How many of the wanted name keys the row holds."""
    return len({name_key(cell) for cell in row}.intersection(wanted))


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int | None:
    """The index of the header: the row that names the most wanted columns, if any names one.

    Otherwise it is the first row of words that is as wide as the data, which titles are not.
    """
    sample = {index: row for index, row in enumerate(rows[:SAMPLE_ROWS]) if filled(row)}
    if not sample:
        return None
    best = max(
        sample,
        key=lambda index: (
            named(sample[index], wanted),
            not is_comment(sample[index], 1),
            filled(sample[index]) > 1,
        ),
    )
    if named(sample[best], wanted):
        return best

    sample = {index: row for index, row in sample.items() if not is_comment(row, 1)}
    widths = [filled(row) for row in sample.values()]
    several = [width for width in widths if width > 1]
    # One wide row above a single column is a title that happens to contain the delimiter.
    width = median_low(several) if len(several) > 1 or (several and widths[-1] > 1) else 1
    wide = [
        index
        for index, row in sample.items()
        # A data frame's index has no name.
        if filled(row) + (not row[0].strip() and filled(row) > 1) >= width
        and sum(map(is_number, row)) < filled(row)
    ]
    if not wide:
        return None
    # "Exported:,2024-05-01" above a table of two columns is as wide as its header.
    for index in wide[:5]:
        followed_by_gap = index + 1 < len(rows) and not filled(rows[index + 1])
        if not any(map(_is_no_name, sample[index])) and not (width == 1 and followed_by_gap):
            return index
    return wide[0]


def _is_no_name(cell: str) -> bool:
    return is_number(cell) or bool(_DATE.search(cell)) or cell.rstrip().endswith(":")
