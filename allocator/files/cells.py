"""What the text of a cell means: a name, a number, a truth value or nothing."""

import math
import re
import unicodedata
from collections.abc import Iterable

DECIMAL_MARKS = (".", ",")

_MISSING = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
)
_TRUTHS = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero", "sí"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"], 0.0),
}
SHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|SPILL!|CALC!|ERROR!)")
_CURRENCY = "[$€£¥₹]"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    separator = f"[{thousands} '\u2019]"
    # Groups of two before the last are India's lakh and crore.
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+]?)(?:{_CURRENCY} ?(?P<inner_sign>-?))?(?=[{decimal}]?\d)"
        rf"(?P<whole>{grouped}|\d*)(?:[{decimal}](?P<fraction>\d*))?"
        rf"(?:e(?P<exponent>[-+]?\d{{1,4}}))? ?(?:(?P<percent>%)|{_CURRENCY})?",
        re.ASCII,
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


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
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("\u2212", "-")
    if text in _MISSING:
        return math.nan
    if text in _TRUTHS:
        return _TRUTHS[text]
    # Accountants put a negative number in brackets, and their software puts its sign last.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-") and not text.endswith((",-", ".-")):  # "20,-" is a round price.
        text = "-" + text[:-1]
    match = _NUMBERS[decimal].fullmatch(text.removeprefix("'"))
    if match is None:
        return None
    sign = match["sign"] or match["inner_sign"] or ""
    whole = re.sub(r"\D", "", match["whole"])
    if match["exponent"] and whole != match["whole"]:
        return None  # Exponent notation has no thousands separators: 1.200E+03 is 1,200.
    # Moving the exponent, unlike dividing by 100, gives 2.7% the very same double as 0.027.
    exponent = int(match["exponent"] or 0) - (2 if match["percent"] else 0)
    value = float(f"{sign}{whole}.{match['fraction'] or 0}e{exponent}")
    return value if math.isfinite(value) else None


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
