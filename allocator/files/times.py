"""Dates and times as exports write them. Only their order is used, so time zones may be absent."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from allocator.files.cells import is_missing
from allocator.files.column import Column

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?:[ ,t]+(?:at )?(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?(?: ?[a-z]{1,4})?)?"
_DIGITS = re.compile(r"(\d{4}|\d\d?)[-./] ?(\d\d?)[-./] ?(\d{4}|\d\d?)" + _CLOCK)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_MONTH_FIRST = re.compile(_WEEKDAY + r"([a-z]{3})[a-z]*\.? (\d\d?),? (\d{4})" + _CLOCK)
_DAY_FIRST = re.compile(_WEEKDAY + r"(\d\d?)[ -]([a-z]{3})[a-z]*[ ,-]+(\d{4}|\d\d)" + _CLOCK)
_ISO = re.compile(r"\d{4}-\d\d-\d\d|20\d{6}$")
_SPACED_ZONE = re.compile(r" UTC$| (?=[+-]\d\d(:?\d\d)?$)")


def holds_times(column: Column) -> bool:
    """Whether a sample of the column's cells, apart from empty ones, are dates or times."""
    cells = [cell for cell in column.sample() if not is_missing(cell)]
    read = (
        not (math.isnan(_seconds(cell, True)) and math.isnan(_seconds(cell, False)))
        for cell in cells
    )
    return 2 * sum(read) > len(cells)


def read_times(column: Column) -> list[NDArray[np.float64]]:
    """Each reading of the column that fits it best: every row's time in seconds, or else NaN.

    There are two where 01/02/2026 could be in January or February, and no cell says which.
    """
    if (plain := column.plain_times()) is not None:
        return [plain[column.codes]]
    readings = [
        np.fromiter((_seconds(cell, day_first) for cell in column.distinct), np.float64)
        for day_first in ((True, False) if any(map(_is_slashed, column.sample())) else (True,))
    ]
    fewest = min(np.isnan(each).sum() for each in readings)
    return [each[column.codes] for each in readings if np.isnan(each).sum() == fewest]


def _is_slashed(cell: str) -> bool:
    """Dates with points always start with the day, and those with slashes or dashes may not."""
    return bool(re.match(r"\d\d?[/-]\d", cell))


def _seconds(cell: str, day_first: bool) -> float:
    with suppress(ValueError, OverflowError):
        moment = _moment(cell, day_first)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return math.nan


def _moment(cell: str, day_first: bool) -> datetime:
    if _ISO.match(cell):
        with suppress(ValueError):
            return datetime.fromisoformat(_SPACED_ZONE.sub("", cell))
    text = " ".join(cell.lower().split())
    if match := _DIGITS.fullmatch(text):
        first, second, third = map(int, match.groups()[:3])
        day, month, year = (first, second, third) if day_first else (second, first, third)
        if len(match[1]) == 4:
            year, month, day = first, second, third
    elif match := _MONTH_FIRST.fullmatch(text):
        month, day, year = _MONTHS.index(match[1]) + 1, int(match[2]), int(match[3])
    elif match := _DAY_FIRST.fullmatch(text):
        day, month, year = int(match[1]), _MONTHS.index(match[2]) + 1, int(match[3])
    else:
        raise ValueError(cell)
    hour, minute, seconds = (int(float(part or 0)) for part in match.groups()[3:6])
    if match[7]:
        hour = hour % 12 + 12 * (match[7] == "pm")
    return datetime(year + 2000 * (year < 100), month, day, hour, minute, seconds, tzinfo=UTC)
