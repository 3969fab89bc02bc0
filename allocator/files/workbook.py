"""One sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Sequence
from datetime import date, datetime, time
from itertools import islice
from typing import Any

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.cells import Typed, name_key
from allocator.files.grid import SAMPLE_ROWS, Grid, filled, named

ZIP_SIGNATURE = b"PK\x03\x04"

_LEADING_ZEROS = re.compile("00+")
_EXACT_DIGITS = 15


def read_workbook(data: bytes, name: str, sheet: str | None, wanted: Collection[str]) -> Grid:
    import openpyxl  # It takes a quarter of a second, and most files are not workbooks.

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never yields more than a member's stated size, so this bound holds.
            unpacked = sum(member.file_size for member in archive.infolist())
        bounds.require_at_most(bounds.UNPACKED_WORKBOOK_BYTES, unpacked, "bytes unpacked", name)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            chosen = _choose(book.worksheets, name, sheet, wanted)
            rows = _rows(chosen, name, bounds.ROWS + 1)
    except InvalidInput:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise.
        raise InvalidInput(
            f"{name} is a zip archive but not a readable xlsx workbook ({error}); "
            "unpack it, or save it again as xlsx or CSV"
        ) from None
    bounds.require_at_most(bounds.ROWS, len(rows), "rows", name)
    grid = Grid(rows, range(1, len(rows) + 1))
    if sheet is None and len(book.worksheets) > 1:
        grid.notes.append(f"{name}: read the sheet {chosen.title!r}; --sheet chooses another")
    return grid


def _choose(sheets: Sequence[Any], name: str, title: str | None, wanted: Collection[str]) -> Any:
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if title is not None:
        matches = [sheet for sheet in sheets if sheet.title == title] or [
            sheet for sheet in sheets if name_key(sheet.title) == name_key(title)
        ]
        if not matches:
            raise InvalidInput(f"{name} has no sheet {title!r}; it has {titles}", field="sheet")
        return matches[0]

    def promise(sheet: Any) -> tuple[int, bool, bool]:
        rows = _rows(sheet, name, SAMPLE_ROWS)
        names = max((named(row, wanted) for row in rows), default=0)
        return names, sum(filled(row) > 1 for row in rows) > 1, any(map(filled, rows))

    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    promises = [promise(sheet) for sheet in visible]
    best = max(promises)
    if any(best) and promises.count(best) > 1:
        raise InvalidInput(
            f"{name} has several sheets with data ({titles}); choose one with --sheet",
            field="sheet",
        )
    return visible[promises.index(best)]


def _rows(sheet: Any, name: str, limit: int) -> list[Sequence[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the sheet short.
    rows: list[Sequence[str]] = []
    cells = 0
    for row in islice(sheet.iter_rows(), limit):
        cells += len(row)
        bounds.require_at_most(bounds.CELLS, cells, "cells", name)
        rows.append(tuple(map(_text, row)))
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | float):
        if abs(value) >= 10**_EXACT_DIGITS:
            return Typed(f"{value:.16E}")  # Excel has rounded it, so it must not pass for an id.
        if value != int(value):
            return Typed(value)
        width = len(cell.number_format) if _LEADING_ZEROS.fullmatch(cell.number_format) else 0
        return Typed(str(int(value)).zfill(width))
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    return value.isoformat() if isinstance(value, date | time) else str(value)
