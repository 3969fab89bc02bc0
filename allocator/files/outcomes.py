"""Outcomes to import. The whole file is checked before anything is returned."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from allocator import limits
from allocator.errors import InvalidInput
from allocator.files.cells import name_key, shown
from allocator.files.gaps import fill_gaps
from allocator.files.ids import read_ids
from allocator.files.table import Table

_MEANT_AS_VALUE = re.compile(r"^(value|outcome)s?(\W.*)?$")


def read_outcomes(
    table: Table,
    *,
    visitor_id: str | None = None,
    value: str | None = None,
    missing: str | None = None,
) -> list[dict[str, Any]]:
    """Turn each row of a table into an outcome, in the form that `BatchReportOutcomes` takes.

    Every outcome has a `visitor_id` or an `assignment_id` and a `value`, and a `goal_id` if its
    row has one. The arguments name columns that are called something else. Without a value
    column, each row is a conversion, with the value 1. An empty value is refused, unless `missing`
    is "zero", or "skip", which removes its row from the table.

    >>> from allocator.files import parse_table
    >>> read_outcomes(parse_table(b"user,value\\n007,yes\\n", "sales.csv"), visitor_id="user")
    [{'visitor_id': '007', 'value': 1.0}]
    """
    value = value or table.first_present("value")
    values = np.ones(len(table))
    if value:
        rows, values = fill_gaps(
            table, value, np.arange(len(table)), table.numbers(value, True), missing
        )
        table.keep(rows)
    sources = {"visitor_id": visitor_id} if visitor_id else {}
    if not visitor_id:
        sources = {name: name for name in ("assignment_id", "visitor_id") if table.has(name)}
    sources = sources or {"visitor_id": "visitor_id"}  # Reading it gives the error with a hint.
    ids = {key: read_ids(table, name, optional=len(sources) > 1) for key, name in sources.items()}
    goal_column = table.first_present("goal_id", "goal")
    goals = read_ids(table, goal_column, optional=True) if goal_column else [""] * len(table)

    used = {name_key(name or "") for name in (*sources.values(), goal_column, value)}
    others = [name for name in table.columns if name_key(name) not in used]
    if not value:
        _require_conversions(table, others)
    table.note_unused(others)
    table.require_within(value or "", values, -limits.OUTCOME_MAGNITUDE, limits.OUTCOME_MAGNITUDE)

    outcomes = []
    for index, (amount, goal) in enumerate(zip(values.tolist(), goals, strict=True)):
        key = next((key for key, column in ids.items() if column[index]), None)
        if key is None:
            raise table.error(index, None, "it has neither an assignment_id nor a visitor_id")
        outcomes.append(
            {key: ids[key][index], "value": amount} | ({"goal_id": goal} if goal else {})
        )
    return outcomes


def _require_conversions(table: Table, others: Sequence[str]) -> None:
    """Every row counts as 1, unless another column looks like the values: a 0 must stay a 0."""
    for name in others:
        if _MEANT_AS_VALUE.search(name_key(name)) or get_close_matches(
            name_key(name), ["value"], cutoff=0.8
        ):
            raise InvalidInput(
                f"{table.name} has no column 'value', so every row would count as 1, but "
                f"{shown(name)} looks like the outcomes; name it with --value, or rename it",
                field="value",
            )
        try:
            numbers = table.numbers(name, allow_missing=True)
        except InvalidInput:
            continue
        if (numbers == 0).any():
            raise table.error(
                int((numbers == 0).argmax()),
                name,
                "this looks like an outcome of 0, but without a column called 'value' every row "
                "counts as 1; name this column with --value, or add that one",
            )
    table.notes.append(f"{table.name} has no 'value' column, so each row counts as 1")


def repeated_outcomes(
    outcomes: Mapping[int, Mapping[str, Any]], primary_goal: str
) -> dict[int, int]:
    """For each outcome whose visitor and goal came earlier, its index and the earlier one's.

    An outcome that names no goal is for the primary goal.
    """
    firsts: dict[tuple[object, ...], int] = {}
    repeats = {}
    for index, outcome in outcomes.items():
        goal_id = outcome.get("goal_id", primary_goal)
        key = outcome.get("assignment_id"), outcome.get("visitor_id"), goal_id
        if firsts.setdefault(key, index) != index:
            repeats[index] = firsts[key]
    return repeats
