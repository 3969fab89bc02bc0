"""One sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Sequence
from datetime import date, datetime, time
from decimal import ROUND_HALF_UP, Decimal, localcontext
from functools import lru_cache, partial
from itertools import islice
from typing import Any

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.cells import Faulty, Formatted, Typed, name_key, shown
from allocator.files.doubt import Ambiguous
from allocator.files.grid import SAMPLE_ROWS, Grid, filled, named

_LEADING_ZEROS = re.compile("00+")
_EXACT_DIGITS = 15
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_ESCAPE = re.compile(r"_x(00[01][0-9A-F]|005F)_", re.IGNORECASE)
_LITERAL = r'(?:"[^"]*"|\\.|\[\$[^]]*\]|[$€£¥ ])*'
_SIMPLE_FORMAT = re.compile(rf"({_LITERAL})(#,##)?0(?:\.(0+))?(%?)({_LITERAL})")


def read_workbook(data: bytes, name: str, sheet: str | None, wanted: Collection[str]) -> Grid:
    import openpyxl  # It takes a quarter of a second, and most files are not workbooks.

    def load(*, values: bool) -> Any:
        file = io.BytesIO(data)
        return openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never yields more than a member's stated size, so this bound holds.
            unpacked = sum(member.file_size for member in archive.infolist())
            bounds.require_at_most(bounds.UNPACKED_WORKBOOK_BYTES, unpacked, "bytes unpacked", name)
            parts = [part for part in archive.namelist() if part.endswith(".xml")]
            has_formulas = any(_FORMULA.search(archive.read(p)) for p in parts if "sheets/" in p)
            stale = any(b'CalcOnLoad="1"' in archive.read(p) for p in parts if "workbook" in p)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
            book = load(values=True)
            chosen = _choose(book.worksheets, name, sheet, wanted)
            formulas = _formulas(load(values=False)[chosen.title], name) if has_formulas else {}
            rows = _rows(chosen, name, bounds.ROWS + 1, partial(_value, formulas, stale))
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
        rows = _rows(sheet, name, SAMPLE_ROWS, _text)
        names = max((named(row, wanted) for row in rows), default=0)
        return names, sum(filled(row) > 1 for row in rows) > 1, any(map(filled, rows))

    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    promises = [promise(sheet) for sheet in visible]
    best = max(promises)
    if any(best) and promises.count(best) > 1:
        tied = [each.title for each, its in zip(visible, promises, strict=True) if its == best]
        raise Ambiguous(
            f"{name} has several sheets with data ({titles}); choose one with --sheet",
            [(f"for {each!r}", ["--sheet", each]) for each in tied],
            field="sheet",
        )
    return visible[promises.index(best)]


def _rows(sheet: Any, name: str, limit: int, read: Callable[[Any], str]) -> list[Sequence[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the sheet short.
    rows: list[Sequence[str]] = []
    cells = 0
    for row in islice(sheet.iter_rows(), limit):
        cells += len(row)
        bounds.require_at_most(bounds.CELLS, cells, "cells", name)
        rows.append(tuple(map(read, row)))
    return rows


def _formulas(sheet: Any, name: str) -> dict[str, str]:
    """Each formula of a sheet that was loaded without its values, by its cell's address."""
    found = {}

    def keep(cell: Any) -> str:
        if cell.data_type == "f":
            found[cell.coordinate] = cell.value if isinstance(cell.value, str) else "=..."
        return ""

    _rows(sheet, name, bounds.ROWS + 1, keep)
    return found


def _value(formulas: dict[str, str], stale: bool, cell: Any) -> str:
    """A program that writes a formula without working it out saves no value for it, or else a 0
    in a workbook that is marked as `stale`. A formula whose value is empty text has the type "str".
    """
    unsaved = (cell.value is None and cell.data_type != "str") or (stale and cell.value == 0)
    if unsaved and (formula := formulas.get(getattr(cell, "coordinate", ""))):
        faulty = Faulty(formula)
        faulty.remark = (
            f"cell {cell.coordinate} holds the formula {shown(formula)} with no saved value "
            "(open the workbook in a spreadsheet and save it again)"
        )
        return faulty
    if cell.data_type == "e" and cell.value:
        faulty = Faulty(cell.value)
        faulty.remark = f"cell {cell.coordinate} holds the error {cell.value}"
        return faulty
    return _text(cell)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | float):
        return _number(value, cell.number_format or "General")
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, date | time):
        return _formatted(value.isoformat(), "")
    # The format writes a control character, such as a carriage return, as _x000D_.
    text = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(value))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _number(value: float, form: str) -> str:
    if abs(value) >= 10**_EXACT_DIGITS:
        return Typed(f"{value:.16E}")  # Excel has rounded it, so it must not pass for an id.
    text = str(int(value) if value == int(value) else value)
    if _LEADING_ZEROS.fullmatch(form) and text.isdigit():
        return Typed(text.zfill(len(form)))
    return Typed(text) if form in ("General", "@") else _formatted(text, _as_shown(text, form))


def _formatted(text: str, as_shown: str) -> str:
    cell = Formatted(text)
    cell.remark = as_shown
    return cell


@lru_cache(maxsize=1024)
def _as_shown(number: str, form: str) -> str:
    """What an English spreadsheet shows under a format such as 0%, 0.00 or "$"#,##0, if simple."""
    match = _SIMPLE_FORMAT.fullmatch(re.sub("_.", "", form.split(";")[0]))
    if not match or (number.startswith("-") and (";" in form or match[1])):
        return ""
    before, grouped, decimals, percent, after = (part or "" for part in match.groups())
    scaled = Decimal(number) * (100 if percent else 1)
    with localcontext(rounding=ROUND_HALF_UP):
        digits = format(scaled, f"{',' if grouped else ''}.{len(decimals)}f")
    before, after = (re.sub(r'\[\$|-\w+\]|["\\\]]', "", part) for part in (before, after))
    return before + digits + percent + after
