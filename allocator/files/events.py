"""Events to import. The whole file is checked before anything is returned."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from allocator import limits
from allocator.errors import InvalidInput
from allocator.files import names
from allocator.files.cells import shown
from allocator.files.doubt import Ambiguous
from allocator.files.event_ids import derive_ids, is_time
from allocator.files.gaps import settle_gaps
from allocator.files.ids import read_ids
from allocator.files.table import Table


def read_events(
    table: Table,
    *,
    name: str | None = None,
    name_column: str | None = None,
    visitor_id: str | None = None,
    event_id: str | None = None,
    value: str | None = None,
    no_values: bool = False,
    missing: str | None = None,
) -> list[dict[str, Any]]:
    """Turn each row of a table into an event, in the form that `Track` takes.

    `name` is every event's name, for a file that has no column of them. The next four arguments
    name columns that cannot be told by their titles. `missing` is as in `read_outcomes`. Rows
    that repeat each other are separate events, unless they have the same event id.

    >>> from allocator.files import parse_table
    >>> table = parse_table(b"visitor_id,value\\nann,20\\nann,20\\n", "sales.csv")
    >>> first, second = read_events(table, name="purchase")
    >>> first["value"], first["event_id"] == second["event_id"]
    (20.0, False)
    """
    visitor_id = visitor_id or _only(table, "visitor_id", names.PERSON) or "visitor_id"
    name_column = _name_column(table, name, name_column)
    event_id = event_id or table.first_present("event_id")
    used = [table.title(each) for each in (visitor_id, name_column, event_id) if each]
    value = value or (None if no_values else _value_column(table, used))
    values = _values(table, value, name_column, missing) if value else [0.0] * len(table)

    visitors = read_ids(table, visitor_id)
    kinds = read_ids(table, name_column) if name_column else [name or ""] * len(table)
    rows = list(zip(visitors, kinds, values, strict=True))
    others = [each for each in table.columns if each not in (*used, value and table.title(value))]
    if event_id:
        ids = read_ids(table, event_id)
        _require_one_value(table, event_id, ids, rows)
        table.note_unused(others)
    else:
        ids = derive_ids(table, rows, others)
    return [
        {"event_id": each, "visitor_id": visitor, "name": kind, "value": amount}
        for each, (visitor, kind, amount) in zip(ids, rows, strict=True)
    ]


def _only(table: Table, field: str, hint: names.Hint) -> str | None:
    """The column named for this field, or else the only one whose title suggests it."""
    if table.has(field):
        return field
    found = [each for each in table.columns if hint.matches(each)]
    flag = f"--{field.replace('_', '-')}"
    if found[1:]:
        raise Ambiguous(
            f"{table.name} has no column {field!r}, and several that could be it",
            [(f"for {shown(each)}", [flag, each]) for each in found],
        )
    if found:
        table.notes.append(f"{table.name}: took {shown(found[0])} as {field}; {flag} names another")
    return next(iter(found), None)


def _name_column(table: Table, name: str | None, stated: str | None) -> str | None:
    column = stated or table.first_present("event_name", "event", "event_type")
    if name is None:
        if found := column or table.first_present("name"):
            return found
        raise InvalidInput(
            f"{table.name} does not say what happened; give --name, such as --name purchase, or "
            "name the column that does with --name-column"
        )
    if column and (other := next((each for each in table.text(column) if each != name), None)):
        raise InvalidInput(
            f"--name would make every row a {shown(name)}, but the column {shown(column)} of "
            f"{table.name} says {shown(other)}; leave out --name, or remove that column"
        )
    return None


def _value_column(table: Table, used: Sequence[str]) -> str | None:
    """Events cannot be taken back, so amounts under an unknown title are not passed over."""
    if table.has("value"):
        return "value"
    found = []
    for each in table.columns:
        if each not in used and not names.ID.matches(each) and not is_time(table, each):
            amounts = (
                table.column(each).numbers(".", np.inf),
                table.column(each).numbers(",", np.inf),
            )
            if any(np.isfinite(read).any() for read in amounts):
                found.append(each)
    money = [each for each in found if names.MONEY.within(each)]
    if len(money) == 1:
        table.notes.append(f"{table.name}: took {shown(money[0])} as value; --value names another")
        return money[0]
    if found:
        choices = [(f"to add up {shown(each)}", ["--value", each]) for each in money or found]
        raise Ambiguous(
            f"{table.name} has no column 'value', but it has numbers that could be the values",
            [*choices, ("if the events have no values", ["--no-values"])],
        )
    table.notes.append(f"{table.name} has no values, so its events add nothing to a sum")
    return None


def _values(table: Table, column: str, name_column: str | None, missing: str | None) -> list[float]:
    """An event that never has a value, such as a sign-up among purchases, has no gap."""
    values = table.numbers(column, allow_missing=True)
    if name_column:
        kinds = table.groups(name_column).codes
        values = np.where(np.isin(kinds, kinds[~np.isnan(values)]), values, 0)
    gaps = np.isnan(values)
    values = np.where(gaps, settle_gaps(table, column, np.flatnonzero(gaps), missing), values)
    kept = np.flatnonzero(~np.isnan(values))
    table.keep(kept)
    table.require_within(column, values[kept], -limits.OUTCOME_MAGNITUDE, limits.OUTCOME_MAGNITUDE)
    return list((values[kept] + 0.0).tolist())  # Adding 0 makes -0 the same as 0.


def _require_one_value(
    table: Table, column: str, ids: Sequence[str], rows: Sequence[tuple[str, str, float]]
) -> None:
    """An order's lines often share its id, and a server would count only the first of them."""
    firsts: dict[tuple[str, str, str], int] = {}
    for index, (each, (visitor, kind, amount)) in enumerate(zip(ids, rows, strict=True)):
        first = firsts.setdefault((each, visitor, kind), index)
        if rows[first][2] != amount:
            raise table.error(
                index,
                column,
                f"row {table.row_numbers[first]} has the same id and another value, and only one "
                "would count; sum the rows of each id, or import the file without these ids",
            )
