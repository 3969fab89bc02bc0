"""The one reader of tables: detect the format, find the header, and set aside what is not data."""

import os
import re
from collections.abc import Iterable, Sequence

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.cells import DECIMAL_MARKS, Typed, name_key, shown
from allocator.files.decoding import decode, read_bytes
from allocator.files.delimited import read_delimited
from allocator.files.grid import Grid, filled, find_header, is_comment, listed
from allocator.files.json_text import holds_records, read_records
from allocator.files.table import Table
from allocator.files.totals import drop_totals
from allocator.files.workbook import ZIP_SIGNATURE, read_workbook

_USUAL_COLUMNS = ("candidate_id", "payload", "visitor_id", "assignment_id")
_ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)")
_RULE = re.compile(r"[-=+: ]{3,}")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Iterable[str | None] = (),
) -> Table:
    """Read the file at `path`, in any of the formats of `docs/files.md`, and return its table.

    The format is found from the content. `encoding` names a legacy code page, `decimal` is "." or
    ",", and `sheet` is the title of a workbook's sheet; each is needed only where the file leaves
    it in doubt. `columns` are names that the caller will ask for, which help to find the header
    and the sheet. A file that cannot be read raises `InvalidInput`, which names the cause.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ads.csv")
    ...     _ = path.write_text("Ad;Clicks\\nSpring;1.200\\nSummer;85\\n")
    ...     read_table(path).counts("clicks").tolist()
    [1200, 85]
    """
    data = read_bytes(path, bounds.TABLE_BYTES)
    return parse_table(
        data, str(path), encoding=encoding, decimal=decimal, sheet=sheet, columns=columns
    )


def parse_table(
    data: bytes,
    name: str,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Iterable[str | None] = (),
) -> Table:
    """Read a file's bytes, such as an upload's, and return its table.

    Messages call the file `name`. The other arguments are those of `read_table`.

    >>> table = parse_table(b"Weekly report\\n\\nAd,CTR\\nSpring,2.5%\\nSummer,4%\\n", "ads.csv")
    >>> table.columns, table.numbers("ctr").tolist(), list(table.row_numbers)
    (['Ad', 'CTR'], [0.025, 0.04], [4, 5])
    """
    if decimal is not None and decimal not in DECIMAL_MARKS:
        raise InvalidInput(f"decimal must be '.' or ',' (got {decimal!r})", field="decimal")
    bounds.require_at_most(bounds.TABLE_BYTES, len(data), "bytes", name)
    wanted = {name_key(column) for column in (*columns, *_USUAL_COLUMNS) if column}
    doubtful = None
    if data.startswith(ZIP_SIGNATURE):
        grid = read_workbook(data, name, sheet, wanted)
    else:
        decoded = decode(data, name, encoding)
        doubtful = decoded.doubtful
        with decoded.blaming_code_page():
            if holds_records(decoded.text):
                grid = read_records(decoded.text, name)
            else:
                grid = read_delimited(decoded.text, name, wanted)

    header = _take_header(grid, name, wanted)
    if not grid.from_json:
        _keep_data_rows(grid, name, header)
    bounds.require_at_most(bounds.CELLS, len(grid.rows) * len(header), "cells", name)
    cells = [_column(grid, position) for position in range(len(header))]
    row_numbers = list(grid.row_numbers)
    grid.notes += drop_totals(cells, row_numbers, name)
    if not row_numbers:
        raise InvalidInput(f"{name} has no rows under its header")
    return Table(
        name,
        [(title, column) for title, column in zip(header, cells, strict=True) if title],
        row_numbers,
        notes=grid.notes,
        decimal=decimal,
        delimiter=grid.delimiter,
        from_json=grid.from_json,
        doubtful=doubtful,
    )


def _take_header(grid: Grid, name: str, wanted: set[str]) -> list[str]:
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


def _keep_data_rows(grid: Grid, name: str, header: Sequence[str]) -> None:
    """Remove blank rows, comments, repeats of the header and a footer; refuse overlong rows."""
    width = len(header)
    named_width = max(position for position, title in enumerate(header, 1) if title)
    footer = _footer_start(grid.rows, width)
    rows, row_numbers, skipped = [], [], []
    for index, (number, row) in enumerate(zip(grid.row_numbers, grid.rows, strict=True)):
        first = row[0].strip() if row else ""
        plain = first[:1].isalnum() and first != header[0]
        if not (plain and len(row) == width and index < footer):
            if not filled(row):
                continue
            repeats_header = [cell.strip() for cell in row[:width]] == header
            is_rule = (index == 0 or width > 1) and _RULE.fullmatch("".join(row))
            if index >= footer or repeats_header or is_rule or is_comment(row, width):
                skipped.append(number)
                continue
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
        grid.notes.append(
            f"{name}, row {listed(skipped)}: skipped as a comment, footer or repeated header"
        )


def _footer_start(rows: Sequence[Sequence[str]], width: int) -> int:
    """Where the closing remarks begin: a row count, or lone phrases below a blank row."""
    start = len(rows)
    for index in reversed(range(len(rows))):
        text = "".join(rows[index]).strip()
        if not text or _ROW_COUNT.fullmatch(text):
            start = index
        elif width == 1 or filled(rows[index]) > 1 or " " not in text:
            return start
    return len(rows)


def _column(grid: Grid, position: int) -> list[str]:
    cells = [row[position] if position < len(row) else "" for row in grid.rows]
    if grid.from_json:
        return cells
    cells = [cell if type(cell) is Typed else cell.strip() for cell in cells]
    # Exports write ="007" so that a spreadsheet keeps the zeros.
    return [
        match[1] if cell[:1] == "=" and (match := _TEXT_FORMULA.fullmatch(cell)) else cell
        for cell in cells
    ]
