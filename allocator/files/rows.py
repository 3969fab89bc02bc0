"""Which rows of a grid are data: not titles, comments, footers or a further table."""

import re
from collections.abc import Sequence

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.cells import is_number, name_key, shown, to_number
from allocator.files.grid import SAMPLE_ROWS, Grid, filled, find_header, is_comment, listed
from allocator.files.totals import is_total_label

_ROW_COUNT = re.compile(
    r"\(\d+ rows?( affected)?\)|\d+ rows? (in set|selected|returned)\b.*|Time: [\d.]+ ms.*"
    r"|Completion time: .*"
)
_RULE = re.compile(r"[-=+: ]{3,}")
_SIGN_OFF = re.compile(
    r"\W*(((report )?(exported|generated|downloaded|created|printed) (by|on|at|from|with)"
    r"|end of (the )?(report|file|data|export)|copyright)\b|(source|notes?):|(end|eof)\W*$|©)",
    re.IGNORECASE,
)


def take_header(grid: Grid, name: str, wanted: set[str]) -> list[str]:
    """Remove the header and all above it from the grid, and return the names."""
    index = 0 if grid.from_json else find_header(grid.rows, wanted)
    if index is None:
        if not any(map(filled, grid.rows)):
            raise InvalidInput(f"{name} is empty")
        raise InvalidInput(f"{name} has no header; add a first row that names the columns")
    header = [" ".join(cell.split()) for cell in grid.rows[index]]
    if not grid.delimiter:  # A sheet pads its rows out to the last formatted cell.
        while header and not header[-1]:
            header.pop()
    bounds.require_at_most(bounds.COLUMNS, len(header), "columns", name)
    if any(map(filled, grid.rows[:index])):
        grid.notes.append(
            f"{name}: took row {grid.row_numbers[index]} as the header and skipped those above it"
        )
    grid.rows, grid.row_numbers = grid.rows[index + 1 :], grid.row_numbers[index + 1 :]
    return header


def keep_data_rows(grid: Grid, name: str, header: Sequence[str]) -> None:
    """Remove blank rows, comments, repeats of the header and a footer; refuse overlong rows."""
    width = len(header)
    named_width = max(position for position, title in enumerate(header, 1) if title)
    footer = _footer_start(grid.rows, width)
    rows: list[Sequence[str]] = []
    row_numbers, skipped = [], []
    after_gap = False
    for index, (number, row) in enumerate(zip(grid.row_numbers, grid.rows, strict=True)):
        first = row[0].strip() if row else ""
        plain = first[:1].isalnum() and first != header[0]
        if after_gap or not (plain and len(row) == width and index < footer):
            if not filled(row):
                after_gap = bool(rows)
                continue
            repeats_header = [cell.strip() for cell in row[:width]] == header
            is_rule = (index == 0 or width > 1) and _RULE.fullmatch("".join(row))
            # Google Analytics labels its totals in a cell beyond the last column.
            is_total = filled(row[named_width:]) == 1 and is_total_label(row[-1]) and not first
            if index >= footer or repeats_header or is_rule or is_total or is_comment(row, width):
                skipped.append(number)
                continue
            if after_gap and _starts_a_table(row, rows[-1], grid.rows[index + 1 : index + 2]):
                _leave_further_table(grid, f"{name}, row {number}", row, header)
                break
            after_gap = False
            # Cells of a sheet cannot slip sideways, so there a stray one is only a remark.
            if grid.delimiter and len(row) > width and filled(row[named_width:]):
                raise InvalidInput(
                    f"{name}, row {number}: it has {len(row)} cells but the header has {width}; "
                    f"put quotes around a value that contains {shown(grid.delimiter)}"
                )
            if not filled(row[:named_width]):
                skipped.append(number)
                continue
        rows.append(row)
        row_numbers.append(number)
    grid.rows, grid.row_numbers = rows, row_numbers
    if skipped:
        place = f"{name}, row{'s' * (len(skipped) > 1)} {listed(skipped)}"
        grid.notes.append(f"{place}: skipped as a comment, footer, total or repeated header")


def _starts_a_table(row: Sequence[str], above: Sequence[str], below: list[Sequence[str]]) -> bool:
    """Whether this is a row of new words, where the rows above and below it have numbers."""
    words = [cell for cell in row if cell.strip()]
    if len(words) < 2 or not below or any(to_number(cell, ".") is not None for cell in words):
        return False
    if any(map(is_number, words)) or set(words) & {*above, *below[0]}:
        return False
    pairs = zip(row, below[0], strict=False)
    return any(map(is_number, above)) and any(title and is_number(cell) for title, cell in pairs)


def _leave_further_table(grid: Grid, place: str, row: Sequence[str], header: Sequence[str]) -> None:
    if set(map(name_key, row)) == set(map(name_key, header)):
        raise InvalidInput(f"{place}: the header comes again in another order; split the file here")
    grid.notes.append(f"{place}: another table starts here, and only the first was read")


def _footer_start(rows: Sequence[Sequence[str]], width: int) -> int:
    """Where the closing remarks begin: a row count, or phrases that are alone in their rows."""
    # Where the first column holds phrases, a lone one may be a row whose other cells are empty.
    firsts = [row[0].strip() for row in rows[:SAMPLE_ROWS] if filled(row) > 1]
    among_phrases = 2 * sum(" " in cell for cell in firsts) >= len(firsts)
    start = len(rows)
    for index in reversed(range(len(rows))):
        text = " ".join("".join(rows[index]).split())
        if not text or _ROW_COUNT.fullmatch(text):
            start = index
        elif width == 1 or filled(rows[index]) > 1:
            return start
        elif _SIGN_OFF.match(text) or (" " in text and rows[index][0] and not among_phrases):
            start = index
        elif " " not in text:
            return start
    return len(rows)
