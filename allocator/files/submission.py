"""A file of candidates, which is either a table under a header or a list with one to a line."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from allocator.errors import InvalidInput
from allocator.files.candidates import FIELDS, candidates_from_lines, read_candidates
from allocator.files.cells import name_key, shown
from allocator.files.decoding import decode, explain_doubt
from allocator.files.delimited import read_delimited
from allocator.files.grid import Grid, filled, is_comment, named
from allocator.files.json_text import holds_records
from allocator.files.packing import ZIP_SIGNATURE, unpack
from allocator.files.payloads import TEXT_TITLES
from allocator.files.reader import PARQUET_SIGNATURE, parse_table, tabulate
from allocator.files.table import Table
from allocator.files.workbook import read_workbook

_TABLE_EXTENSIONS = (".csv", ".tsv", ".tab")
# A header may stand under a few lines of titles.
_TITLE_ROWS = 10


def read_submission(
    data: bytes,
    name: str,
    default: Any,
    notes: list[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[dict[str, Any]]:
    """The file's candidates, for a program with this default payload. It adds to `notes`."""
    keys = list(default) if isinstance(default, dict) else []
    wanted = set(map(name_key, (*FIELDS, *TEXT_TITLES, *keys)))
    data, table = unpack(data, name), None
    if data.startswith(ZIP_SIGNATURE):
        table = _headless_sheet(read_workbook(data, name, sheet, wanted), name, wanted, default)
    elif not data.startswith(PARQUET_SIGNATURE):
        decoded = decode(data, name, encoding)
        if _is_list(decoded.text, name, wanted, default):
            for number, line in enumerate(decoded.text.split("\n"), 1):
                if decoded.doubtful and decoded.doubtful.search(line):
                    raise explain_doubt(line, decoded.text[:20_000], f"{name}, line {number}")
            return _read_list(decoded.text, name, default, notes)
    table = table or parse_table(
        data, name, encoding=encoding, decimal=decimal, sheet=sheet, columns=["id", *keys]
    )
    try:
        return read_candidates(table, default)
    finally:
        notes += table.notes


def _read_list(text: str, name: str, default: Any, notes: list[str]) -> list[dict[str, Any]]:
    own = ["it has no header, so it is read as a list with one candidate to a line"]
    try:
        return candidates_from_lines(text, own, default)
    except InvalidInput as error:
        raise InvalidInput(f"{name}: {error}") from None
    finally:
        notes += [f"{name}: {note}" for note in own]


def _is_list(text: str, name: str, wanted: set[str], default: Any) -> bool:
    if holds_records(text):
        return False
    is_table_file = PurePath(name.lower().removesuffix(".gz")).suffix in _TABLE_EXTENSIONS
    try:
        rows = read_delimited(text, name, wanted).rows
    except InvalidInput:
        if is_table_file:
            raise
        return True
    rows = [row for row in rows[: 20 * _TITLE_ROWS] if filled(row)]
    if _has_header(rows, wanted):
        return False
    if not rows or not is_table_file:
        return bool(rows)
    # Commas in a list split its lines unevenly, or leave a phrase where a name should be.
    if filled(rows[0]) > 1 and len({len(row) for row in rows}) == 1:
        return (
            any(len(cell.split()) > 2 for cell in rows[0])
            or ", " in text.lstrip().partition("\n")[0]
        )
    return (
        not _could_be_name(rows[0], default)
        and 2 * sum(filled(r) > 1 for r in rows) <= len(rows) + 1
    )


def _has_header(rows: Sequence[Sequence[str]], wanted: set[str]) -> bool:
    """Whether a known name heads the rows. Lower in a list, "Title" could be a candidate."""
    rows = [row for row in rows if not is_comment(row, 1)][:_TITLE_ROWS]
    return any(
        named(row, wanted if not place or filled(row) > 1 else {"payload"})
        for place, row in enumerate(rows)
    )


def _could_be_name(row: Sequence[str], default: Any) -> bool:
    """With no default to show what payloads are like, one word in lower case names a column."""
    return default is None and filled(row) == 1 and row[0].isidentifier() and row[0].islower()


def _headless_sheet(grid: Grid, name: str, wanted: set[str], default: Any) -> Table | None:
    """The sheet as a column of payloads, if it has one column and that has no header."""
    used = {place for row in grid.rows for place, cell in enumerate(row) if cell.strip()}
    rows = [row[min(used) :] for row in grid.rows if filled(row)]
    if len(used) != 1 or _has_header(rows, wanted) or _could_be_name(rows[0], default):
        return None
    grid.notes.append(f"{name}: it has no header, so {shown(rows[0][0])} is the first candidate")
    grid.rows = [row[min(used) : min(used) + 1] for row in grid.rows]
    return tabulate(grid, name, ["payload"])
