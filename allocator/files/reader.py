"""The one reader of tables: detect the format, find the header, and set aside what is not data."""

import os
import re
from bisect import bisect
from collections.abc import Iterable

import numpy as np

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.cells import DECIMAL_MARKS, name_key
from allocator.files.column import Column
from allocator.files.decoding import decode, read_bytes
from allocator.files.delimited import read_delimited
from allocator.files.grid import Grid
from allocator.files.json_text import holds_records, read_records
from allocator.files.packing import ZIP_SIGNATURE, unpack
from allocator.files.rows import keep_data_rows, take_header
from allocator.files.table import Table
from allocator.files.totals import find_totals
from allocator.files.workbook import read_workbook

PARQUET_SIGNATURE = b"PAR1\x15"

_USUAL_COLUMNS = ("candidate_id", "payload", "visitor_id", "assignment_id", "event_id")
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
    return parse_table(
        read_bytes(path, bounds.TABLE_BYTES),
        str(path),
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        columns=columns,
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
    data = unpack(data, name)
    if data.startswith(PARQUET_SIGNATURE):
        return _without_totals(_read_parquet(data, name, decimal))
    grid = _read_grid(data, name, encoding, sheet, wanted)
    del data  # A long file's bytes would otherwise stay in memory beside its columns.
    return tabulate(grid, name, take_header(grid, name, wanted), decimal)


def tabulate(grid: Grid, name: str, header: list[str], decimal: str | None = None) -> Table:
    """The table of a grid whose header has been taken off."""
    if not grid.from_json:
        keep_data_rows(grid, name, header)
    middle, numbers = grid.middle_numbers, grid.row_numbers
    bounds.require_at_most(bounds.CELLS, (len(numbers) + len(middle)) * len(header), "cells", name)
    seam = bisect(numbers, middle.start)
    before, after = np.split(np.array(numbers, np.int32), [seam])
    lines = np.concatenate([before, np.arange(middle.start, middle.stop, dtype=np.int32), after])
    if not len(lines):
        raise InvalidInput(f"{name} has no rows under its header")
    cells = [_column(grid, position, seam) for position in range(len(header))]
    table = Table(name, header, cells, lines, grid.notes, decimal, grid.delimiter, grid.from_json)
    table.doubtful = grid.doubtful
    return _without_totals(table)


def _read_grid(
    data: bytes, name: str, encoding: str | None, sheet: str | None, wanted: set[str]
) -> Grid:
    if data.startswith(ZIP_SIGNATURE):
        return read_workbook(data, name, sheet, wanted)
    decoded = decode(data, name, encoding)
    with decoded.blaming_code_page():
        if holds_records(decoded.text):
            grid = read_records(decoded.text, name)
        else:
            grid = read_delimited(decoded.text, name, wanted)
    grid.doubtful = decoded.doubtful
    return grid


def _read_parquet(data: bytes, name: str, decimal: str | None) -> Table:
    from allocator.files.arrow import read_parquet

    titles, cells = zip(*read_parquet(data, name), strict=True)
    # pandas stores a data frame's index under such a name.
    names = ["" if title.startswith("__index_level_") else title for title in titles]
    lines = np.arange(1, len(cells[0]) + 1, dtype=np.int32)
    return Table(name, names, list(cells), lines, decimal=decimal, from_json=True)


def _without_totals(table: Table) -> Table:
    """Remove the rows that sum up others, and then the columns that have no name."""
    totals, lookalikes = find_totals(table.cells)
    if lookalikes:
        table.notes.append(
            f"{table.place(lookalikes)}: kept as data, since it is labelled like a totals row but "
            "does not add up the others"
        )
    if totals:
        table.notes.append(f"{table.place(totals)}: skipped as a totals row")
        table.keep(np.delete(np.arange(len(table)), totals))
    if not len(table):
        raise InvalidInput(f"{table.name} has no rows under its header")
    table.cells = [each for each, title in zip(table.cells, table.columns, strict=True) if title]
    table.columns = list(filter(None, table.columns))
    return table


def _column(grid: Grid, position: int, seam: int) -> Column:
    cells = [row[position] if position < len(row) else "" for row in grid.rows]
    if not grid.from_json:
        cells = [cell.strip() if type(cell) is str else cell for cell in cells]
        cells = [_without_formula(cell) if cell[:1] == "=" else cell for cell in cells]
    if not grid.middle:
        return Column.of(cells)
    from allocator.files.arrow import join_column

    return join_column(cells[:seam], grid.middle[position], cells[seam:])


def _without_formula(cell: str) -> str:
    """Exports write ="007" so that a spreadsheet keeps the zeros."""
    match = _TEXT_FORMULA.fullmatch(cell)
    return match[1] if match else cell
