"""A recorded test with a row for each arm and event, as analytics tools report it."""

import numpy as np

from allocator.analysis.ab_evidence import Indices, Request
from allocator.files import Table, names
from allocator.files.cells import shown
from allocator.files.column import Column, combinations, first_rows
from allocator.files.doubt import Ambiguous
from allocator.files.measures import measured_columns, trials_columns

_EVENT = names.Hint("(?:event|metric|measure|goal|(?:funnel )?step)(?: name| type| action)?")
# The events that every visitor in a test has, from the surest on.
_ENTRIES = (
    names.Hint(r"(?:\w+ )?(?:experiment|experience) (?:impression|viewed|started)", "exposure"),
    *names.TRIALS,
    names.Hint("session start"),
    names.Hint("page ?view(?:ed)?"),
)
_MOST_EVENTS = 100


def widen(table: Table, request: Request, arm: str | None) -> None:
    """If each event has rows of its own, give it a column instead.

    Such rows count the same visitors again for each event, so they must not be summed as segments
    are. `arm` is the column of arms, or None if each file is an arm.
    """
    event = next((name for name in table.columns if _EVENT.matches(name) and name != arm), None)
    if not event or request.unit or any(map(names.PERSON.matches, table.columns)):
        return
    measured = [
        name
        for name in measured_columns(table)
        if name not in (arm, event) and not names.ARRIVAL_TIME.matches(name)
    ]
    counts = trials_columns(measured) or (measured if len(measured) == 1 else [])
    keys = [name for name in table.columns if name not in (*measured, event)]
    if not counts or (groups := _groups(table, keys, table.column(event))) is None:
        return
    count, events = counts[0], table.groups(event)
    outcomes = [name for name in measured if name != count and names.counts_successes(name)]
    titles = list(events.distinct)
    if outcomes and combinations(groups, table.column(count).codes).max() == groups.max():
        # Every row repeats its arm's visitors, beside the event's own count.
        keys, count = [*keys, count], outcomes[0]
        titles = [f"{title} {count}" for title in titles]
    elif request.trials and table.has(request.trials):
        return
    elif not request.trials:
        entry = _entry(table, events, count, has_outcomes=bool(outcomes))
        table.notes.append(
            f"{table.name}: took {shown(count)} for each {shown(event)}, with that of "
            f"{shown(titles[entry])} as the visitors; --trials names another"
        )
        titles[entry] = "visitors"
    table.numbers(count, True, whole=True)  # A faulty cell is named where the file has it.
    _spread(table, groups, events, table.column(count), keys, titles)


def _groups(table: Table, keys: list[str], events: Column) -> Indices | None:
    """A number for each arm and day or segment, if nearly each has one row for each event."""
    if not 1 < len(events.distinct) <= _MOST_EVENTS:
        return None
    files = [table.sources.codes] if table.sources else []
    groups = combinations(*files, *(table.column(name).codes for name in keys))
    # A log of single events has no such pattern: its rows repeat, or each has a time of its own.
    repeats = combinations(groups, events.codes).max() + 1 < len(table)
    return None if repeats or 3 * (groups.max() + 1) > 2 * len(table) else groups


def _entry(table: Table, events: Column, count: str, *, has_outcomes: bool) -> int:
    """Which event stands for being in the test."""
    for hint in _ENTRIES:
        if found := [code for code, name in enumerate(events.distinct) if hint.matches(name)]:
            return found[0]
    sizes = np.bincount(events.codes, np.nan_to_num(table.numbers(count, True, whole=True)))
    commonest = events.distinct[int(sizes.argmax())]
    raise Ambiguous(
        f"{table.name} has a row for each arm and event, but no event plainly counts the visitors "
        "in the test; add one that does, keep the rows of one event, or choose with --trials",
        [
            ("if no visitor is in two rows", ["--trials", count])
            if has_outcomes
            else (f"if every visitor has {shown(commonest)}", ["--trials", commonest])
        ],
    )


def _spread(
    table: Table, groups: Indices, events: Column, cells: Column, keys: list[str], titles: list[str]
) -> None:
    """Leave one row for each group. An event that it lacks becomes an empty cell."""
    size = int(groups.max()) + 1
    places = np.full((len(titles), size), -1)
    places[events.codes, groups] = np.arange(len(table))
    firsts = first_rows(groups, size)
    order = np.argsort(firsts)
    table.keep(firsts[order])
    spread = [Column.of([cells[row] if row >= 0 else "" for row in rows[order]]) for rows in places]
    table.cells = [*map(table.column, keys), *spread]
    table.columns = [*keys, *titles]
