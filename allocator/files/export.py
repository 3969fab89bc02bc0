"""CSV that a spreadsheet opens without running any of it."""

import csv
import io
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
    )
]
"""Each column of an exported decision log, as the path to its field."""

_FORMULA_OPENERS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def csv_line(cells: Iterable[object]) -> str:
    """One row with its line end. Text that could be a formula gets a leading apostrophe.

    Pass numbers as numbers, so that a negative one stays a number. None is an empty cell.
    """
    line = io.StringIO()
    csv.writer(line).writerow(_inert(cell) if isinstance(cell, str) else cell for cell in cells)
    return line.getvalue()


def _inert(text: str) -> str:
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_OPENERS)
    return "'" + text if risky else text
