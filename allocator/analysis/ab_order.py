"""Whether a recorded test has an order of time, and so where it could have been looked at."""

import math
from dataclasses import dataclass

import numpy as np

from allocator.analysis.ab_evidence import Floats, Indices, Request
from allocator.errors import InvalidInput
from allocator.files import Table, names
from allocator.files.cells import shown
from allocator.files.doubt import Ambiguous
from allocator.files.measures import holds_numbers
from allocator.files.times import holds_times, read_times

ROWS, NONE = "rows", "none"

_SMALLEST_EPOCH = 1e9
_WITHOUT_ORDER = ("for one look at the end", ["--order", NONE])


@dataclass(frozen=True, eq=False)
class Clock:
    """A column of times, with each row's as a number."""

    title: str
    times: Floats


def find_clock(table: Table, request: Request, taken: list[str]) -> Clock | None:
    """The stated column of times, or else the first that says when every row's visitors came."""
    if request.order not in (None, ROWS, NONE):
        title = table.title(request.order or "")
        times = _read(table, title)
        if np.isnan(times).any():
            rows = np.flatnonzero(np.isnan(times))
            cause = f"{shown(table.column(title)[rows[0]])} is not a time"
            raise Ambiguous(f"{table.place(rows, title)}: {cause}", [_WITHOUT_ORDER])
        return Clock(title, times)
    goals = set(map(names.words, request.goal_ids))
    for title in filter(names.ARRIVAL_TIME.matches, table.columns):
        column = table.column(title)
        if title in taken or names.words(title) in goals or len(column.distinct) < 2:
            continue
        dated = holds_times(column)
        if not (dated or holds_numbers(column)):
            continue
        try:
            times = _read(table, title)
        except InvalidInput:
            if request.order is None and dated:
                raise
            continue
        if np.isnan(times).any():
            if request.order is None:
                place = table.place(np.flatnonzero(np.isnan(times)), title)
                table.notes.append(f"{place}: no time can be read, so this column gives no order")
        # A number called "time" or "hour" may be a duration or a time of day.
        elif dated or _counts_periods(title) or times.min() > _SMALLEST_EPOCH or _rises(times):
            return Clock(title, times)
    return None


def is_sorted_by_arm(arms: Indices) -> bool:
    """Whether neighbours share an arm far more often than they would in a randomised order."""
    shares = np.array([(arms == arm).mean() for arm in range(int(arms.max()) + 1)])
    expected = (len(arms) - 1) * (1 - float(shares @ shares))
    changes = int((arms[1:] != arms[:-1]).sum())
    return changes < expected - 5 * math.sqrt(expected / 2) or changes < min(expected / 4, 50)


def are_concurrent(arms: Indices, times: Floats) -> bool:
    """Whether each arm's span of time overlaps that of arm 0, the control."""
    spans = [times[arms == arm] for arm in np.unique(arms).tolist()]
    return all(each.min() <= spans[0].max() and spans[0].min() <= each.max() for each in spans)


def _counts_periods(title: str) -> bool:
    return bool({"day", "week", "tag", "jour"} & set(names.words(title).split()))


def _rises(times: Floats) -> bool:
    return bool((np.diff(times) >= 0).all())


def _read(table: Table, title: str) -> Floats:
    column = table.column(title)
    if not holds_times(column) and holds_numbers(column):
        return table.numbers(title, allow_missing=True)
    first, *others = readings = read_times(column)
    if not others or (first.argsort(kind="stable") == others[0].argsort(kind="stable")).all():
        return first
    # Exports list their days in order, forwards or backwards.
    in_order = [each for each in readings if _rises(each) or _rises(-each)]
    if len(in_order) == 1:
        return in_order[0]
    raise Ambiguous(
        f"{table.name}, column {title!r}: a date such as {shown(column[0])} could start with its "
        "day or its month, and the order differs; write dates as 2026-01-31, or do without them",
        [_WITHOUT_ORDER],
    )
