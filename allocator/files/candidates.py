"""Candidates to import. The whole file is checked before anything is returned."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from allocator import limits
from allocator.engine.settings import Priority
from allocator.engine.validation import Id, Payload, Settings, Text, payload_text
from allocator.errors import InvalidInput
from allocator.files.bounds import require_at_most
from allocator.files.cells import SHEET_ERROR, name_key, shown
from allocator.files.grid import listed
from allocator.files.ids import read_ids
from allocator.files.json_text import json_fault
from allocator.files.lists import list_items
from allocator.files.payloads import (
    in_shape,
    is_the_text,
    json_or_text,
    payload_column,
    payload_objects,
)
from allocator.files.table import Table

FIELDS = ("candidate_id", "id", "payload", "owner", "description", "priority")

_MOST_WORDS_IN_NAME = 2


class _Candidate(Settings):
    candidate_id: Id | None = None
    payload: Payload
    owner: Text | None = None
    description: Text | None = None
    priority: Priority | None = None


def read_candidates(table: Table, default: Any = None) -> list[dict[str, Any]]:
    """Turn each row of a table into a candidate, in the form that `SubmitCandidates` takes.

    Every candidate has a `candidate_id` and a `payload`, and an `owner`, a `description` and a
    `priority` if its row has them. Without a payload column, the other columns form the payload.
    Without an id column, the id derives from the payload, so importing a file twice adds nothing.
    A row that repeats an earlier one is merged with it, and named in `table.notes`. Given the
    program's `default` payload, text and columns are put in its shape where that is plain.

    >>> from allocator.files import parse_table
    >>> read_candidates(parse_table(b"id,title\\n007,Read less\\n", "ideas.csv"))
    [{'candidate_id': '007', 'payload': {'title': 'Read less'}}]
    """
    require_at_most(limits.QUEUED_CANDIDATES, len(table), "candidates", table.name)
    _require_values(table)
    fields: dict[str, Sequence[Any]] = {}
    # A column is part of the payload if the default has a field of its name.
    keys = {name_key(key): key for key in default} if isinstance(default, dict) else {}
    own = [name for name in FIELDS if table.has("payload") or name_key(name) not in keys]
    id_column = table.first_present(*(name for name in ("candidate_id", "id") if name in own))
    if id_column:
        fields["candidate_id"] = read_ids(table, id_column)
    for name in filter(table.has, (name for name in ("owner", "description") if name in own)):
        fields[name] = [text or None for text in table.text(name)]
    if table.has("priority") and "priority" in own:
        priorities = table.numbers("priority", allow_missing=True, whole=True).tolist()
        fields["priority"] = [None if np.isnan(priority) else priority for priority in priorities]

    known = {name_key(name) for name in (id_column or "", "payload", *fields)}
    others = [name for name in table.columns if name_key(name) not in known]
    if table.has("payload"):
        fields["payload"] = [in_shape(default, each) for each in payload_column(table)]
        table.note_unused(others)
    elif len(others) == 1 and is_the_text(others[0], default):
        texts = payload_objects(table, others, {})
        fields["payload"] = [in_shape(default, str(each[others[0]])) for each in texts]
    elif len(table.columns) == 1 and len(table.columns[0].split()) > _MOST_WORDS_IN_NAME:
        raise InvalidInput(
            f"{table.name} starts with {shown(table.columns[0])}, which looks like a candidate "
            "and not a header; add a first row that says payload"
        )
    elif others:
        fields["payload"] = payload_objects(table, others, default if keys else {})
        table.notes.append(
            f"{table.name} has no 'payload' column, so each payload is an object of "
            f"{', '.join(map(shown, others))}"
        )
    else:
        raise InvalidInput(f"{table.name} has no payload column, and no other column to form one")
    rows = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
    candidates, merged = _checked(rows, lambda index, cause: table.error(index, None, cause))
    table.notes += [f"{table.name}: {note}" for note in _merges("row", table.row_numbers, merged)]
    return candidates


def candidates_from_lines(
    text: str, notes: list[str] | None = None, default: Any = None
) -> list[dict[str, Any]]:
    """Turn pasted text into a candidate for each line, whose payload is its JSON or plain text.

    The list's numbers, bullets and quotes are removed, and a line that repeats an earlier one is
    merged with it; `notes` is told of both. If the program's `default` payload is an object with
    one field of text, a line of text fills that field.

    >>> pasted = '1. \u201cSave time\u201d\\n2. {"title": "Hi"}'
    >>> [each["payload"] for each in candidates_from_lines(pasted, default={"title": "Today"})]
    [{'title': 'Save time'}, {'title': 'Hi'}]
    """
    notes = [] if notes is None else notes
    lines = list_items(text, notes)
    if not lines:
        raise InvalidInput("there are no candidates; give one to a line")
    require_at_most(limits.QUEUED_CANDIDATES, len(lines), "candidates", "the list")

    def error(index: int, cause: str) -> InvalidInput:
        return InvalidInput(f"line {lines[index][0]}: {cause}")

    rows = []
    for index, (_, line) in enumerate(lines):
        if SHEET_ERROR.fullmatch(line):
            raise error(index, f"{line} is a spreadsheet's error, not a candidate")
        try:
            rows.append({"payload": in_shape(default, json_or_text(line))})
        except ValueError as fault:
            raise error(index, json_fault(fault)) from None
    candidates, merged = _checked(rows, error)
    notes += _merges("line", [number for number, _ in lines], merged)
    return candidates


def candidate_from_fields(fields: Mapping[str, str], default: Any = None) -> dict[str, Any]:
    """Turn the text of a form's fields into one candidate. Its payload is JSON or plain text.

    Plain text fills the one text field of the program's `default` payload, if it has just one.

    >>> candidate_from_fields({"candidate_id": "a", "payload": "[1, 2]", "priority": " 3"})
    {'candidate_id': 'a', 'payload': [1, 2], 'priority': 3}
    """
    row: dict[str, Any] = {name: text.strip() for name, text in fields.items() if text.strip()}
    if "payload" in row:
        try:
            payload = json_or_text(row["payload"])
        except ValueError as fault:
            raise InvalidInput(json_fault(fault), field="payload") from None
        # Text in JSON's quotes is meant exactly as it stands.
        quoted = isinstance(payload, str) and payload != row["payload"]
        row["payload"] = payload if quoted else in_shape(default, payload)
    return _identified(_Candidate.parse(row))


def _require_values(table: Table) -> None:
    """Refuse a spreadsheet's errors, which are still there as text when it is saved as CSV."""
    for name, column in zip(table.columns, table.cells, strict=True):
        unused = table.has("payload") and name_key(name) not in map(name_key, FIELDS)
        if not unused and len(rows := np.flatnonzero(column.where(SHEET_ERROR.fullmatch))):
            table.text(name)  # A workbook names every faulty cell.
            cause = f"{column[rows[0]]} is a spreadsheet's error, not a value"
            raise InvalidInput(f"{table.place(rows, name)}: {cause}", field=name)


def _checked(
    rows: Sequence[dict[str, Any]], error: Callable[[int, str], InvalidInput]
) -> tuple[list[dict[str, Any]], dict[int, int]]:
    """The valid rows with their ids, and for each repeat its index and that of its first row."""
    firsts: dict[str, int] = {}
    merged = {}
    candidates: dict[str, dict[str, Any]] = {}
    for index, row in enumerate(rows):
        try:
            parsed = _Candidate.parse(row)
        except InvalidInput as fault:
            raise error(index, str(fault)) from None
        candidate = _identified(parsed)
        candidate_id = candidate["candidate_id"]
        if candidates.setdefault(candidate_id, candidate) != candidate:
            same = f"the id {shown(candidate_id)}" if parsed.candidate_id else "this payload"
            raise error(index, f"an earlier candidate has {same} too, but differs otherwise")
        if firsts.setdefault(candidate_id, index) != index:
            merged[index] = firsts[candidate_id]
    return list(candidates.values()), merged


def _merges(noun: str, numbers: Sequence[int], merged: Mapping[int, int]) -> list[str]:
    """One note that names the merged rows or lines, if there are any."""
    pairs = [f"{noun} {numbers[i]} with {noun} {numbers[first]}" for i, first in merged.items()]
    why = "as the same candidate (the order of a payload's keys does not count)"
    return [f"merged {listed(pairs)} {why}"] if pairs else []


def _identified(candidate: _Candidate) -> dict[str, Any]:
    digest = hashlib.sha256(payload_text(candidate.payload).encode()).hexdigest()
    return {"candidate_id": digest[:16]} | candidate.to_dict()
