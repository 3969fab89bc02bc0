"""What the text of a cell means: a name, a number, a truth value or nothing."""

import math
import re
import unicodedata
from collections.abc import Iterable

from allocator import units

DECIMAL_MARKS = (".", ",")
SQL_NULLS = ("NULL", "\\N", "[NULL]", "(null)", "<null>")
"""How databases and their clients write a cell that has no value."""

_MISSING = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "none"}
    | set(map(str.lower, SQL_NULLS))
)
_TRUTHS = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero", "sí"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"], 0.0),
}
SHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|SPILL!|CALC!|ERROR!)")


class Typed(str):
    """A cell that its file stores as a number or other JSON value, so no locale applies to it."""

    __slots__ = ()


class Formatted(Typed):
    """A number that a sheet shows otherwise, as 0.2 is shown as 20%."""

    remark: str
    """What the sheet shows, or nothing if its format is too intricate to follow."""


class Faulty(str):
    """A cell of a sheet that has no value: an error, or a formula that was never worked out."""

    remark: str
    """Which cell it is, and what is wrong."""


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def name_key(name: str) -> str:
    """The form in which "Visitor ID", "visitor_id" and "visitorId" are equal."""
    return re.sub(r"[\s_\-\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def shown(cell: str) -> str:
    """A cell as a message quotes it."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value under a decimal mark: NaN if it is missing, None if it is no number."""
    if isinstance(cell, Typed):
        decimal = "."
    text = units.plain_text(cell)
    if text in _MISSING:
        return math.nan
    if text in _TRUTHS:
        return _TRUTHS[text]
    return units.number_in(text, decimal)


def is_number(cell: str) -> bool:
    """Whether the cell is a number written with digits, under either decimal mark."""
    return any(map(str.isdigit, cell)) and any(
        to_number(cell, mark) is not None for mark in DECIMAL_MARKS
    )


def proving_cell(cells: Iterable[str]) -> tuple[str, str] | None:
    """The first cell that is a number under only one decimal mark, and that mark."""
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, Typed):
            marks = [mark for mark in DECIMAL_MARKS if to_number(cell, mark) is not None]
            if len(marks) == 1:
                return cell, marks[0]
    return None
