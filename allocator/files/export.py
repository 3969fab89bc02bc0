"""CSV that a spreadsheet opens without running any of it."""

import re
from collections.abc import Iterable

DECISION_COLUMNS = [
    column.split(".")
    for column in (
        *("sequence", "decide_time", "candidate_id", "verdict", "cause", "visitors"),
        *("observations", "total", "threshold", "posterior.mean", "posterior.lower"),
        *("posterior.upper", "posterior.probability", "posterior.lift", "posterior.lift_lower"),
        *("posterior.lift_upper", "comparison.goal_id", "comparison.mean"),
        *("comparison.control_mean", "comparison.lift", "comparison.p_value", "comparison.q_value"),
        *("policy.number", "policy.name", "policy.alpha", "confirms_sequence", "summary"),
        "policy.control_ratio",
    )
]
"""Each column of an exported decision log, as the path to its field."""

_OPENERS = "=+@\uff1d\uff0b\uff0d\uff20-"
_FORMULA = re.compile(rf"[\t\r\n]|\s*[{_OPENERS}]")
# A spreadsheet that splits on another mark than the comma does not see a quote that opens in the
# middle of its cell. For it, a new cell starts after each of these marks.
_FORMULA_INSIDE = re.compile(rf'(?<=[;|\t\r\n])(?=[ "]*[{_OPENERS}])')
_NEEDS_QUOTES = re.compile(r'[,;|\t\r\n"]')


def csv_line(cells: Iterable[object]) -> str:
    """Return the cells as one row of CSV, with its line end, in which no text is a formula.

    Text gets an apostrophe wherever a spreadsheet could take it for the start of a formula,
    whichever delimiter it splits on. Pass numbers as numbers, so that a negative one stays a
    number. None is an empty cell.

    >>> print(csv_line(["=1+1", -2, None, "a;=3+3;b"]).strip())
    '=1+1,-2,,"a;'=3+3;b"
    """
    return (",".join(map(_written, cells)) or '""') + "\r\n"


def never_a_formula(text: str) -> str:
    """The text, with an apostrophe wherever a spreadsheet could take it for a formula's start."""
    return ("'" if _FORMULA.match(text) else "") + _FORMULA_INSIDE.sub("'", text)


def _written(cell: object) -> str:
    text = "" if cell is None else str(cell)
    if isinstance(cell, str):
        text = never_a_formula(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
