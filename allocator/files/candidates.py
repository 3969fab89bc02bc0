"""Candidates to import. The whole file is checked before anything is returned."""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from allocator import limits
from allocator.engine.settings import Priority
from allocator.engine.validation import Id, Payload, Settings, Text, payload_text
from allocator.errors import InvalidInput
from allocator.files.bounds import require_at_most
from allocator.files.cells import name_key, shown
from allocator.files.grid import listed
from allocator.files.ids import read_ids
from allocator.files.json_text import json_fault, parse_json
from allocator.files.table import Table

_MOST_WORDS_IN_NAME = 2
# Unlike "[Video] ..." or "{name}, come back", these openings were meant as JSON.
_MEANT_AS_JSON = re.compile(r"""\s*(\{\s*(["'\u201c]|\w+\s*:)|\[\s*[{\["\u201c])""")


class _Candidate(Settings):
    candidate_id: Id | None = None
    payload: Payload
    owner: Text | None = None
    description: Text | None = None
    priority: Priority | None = None


def read_candidates(table: Table) -> list[dict[str, Any]]:
    """Turn each row of a table into a candidate, in the form that `SubmitCandidates` takes.

    Every candidate has a `candidate_id` and a `payload`, and an `owner`, a `description` and a
    `priority` if its row has them. Without a payload column, the other columns form the payload.
    Without an id column, the id derives from the payload, so importing a file twice adds nothing.
    A row that repeats an earlier one is merged with it, and named in `table.notes`.

    >>> from allocator.files import parse_table
    >>> read_candidates(parse_table(b"id,title\\n007,Read less\\n", "ideas.csv"))
    [{'candidate_id': '007', 'payload': {'title': 'Read less'}}]
    """
    require_at_most(limits.QUEUED_CANDIDATES, len(table), "candidates", table.name)
    fields: dict[str, Sequence[Any]] = {}
    id_column = table.first_present("candidate_id", "id")
    if id_column:
        fields["candidate_id"] = read_ids(table, id_column)
    for name in filter(table.has, ("owner", "description")):
        fields[name] = [text or None for text in table.text(name)]
    if table.has("priority"):
        priorities = table.numbers("priority", allow_missing=True, whole=True).tolist()
        fields["priority"] = [None if np.isnan(priority) else priority for priority in priorities]

    known = {name_key(name) for name in (id_column or "", "payload", *fields)}
    others = [name for name in table.columns if name_key(name) not in known]
    if table.has("payload"):
        fields["payload"] = _payload_column(table)
        table.note_unused(others)
    elif len(table.columns) == 1 and len(table.columns[0].split()) > _MOST_WORDS_IN_NAME:
        raise InvalidInput(
            f"{table.name} starts with {shown(table.columns[0])}, which looks like a candidate "
            "and not a header; add a first row that says payload"
        )
    elif others:
        fields["payload"] = _payload_objects(table, others)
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


def candidates_from_lines(text: str, notes: list[str] | None = None) -> list[dict[str, Any]]:
    """Turn pasted text into a candidate for each line, whose payload is its JSON or plain text.

    A line that repeats an earlier one is merged with it, and named in a note added to `notes`.

    >>> [each["payload"] for each in candidates_from_lines('Save time\\n{"title": "Hi"}')]
    ['Save time', {'title': 'Hi'}]
    """
    stripped = map(str.strip, re.split(r"\r\n?|\n", text.removeprefix("\ufeff")))
    lines = [(number, line) for number, line in enumerate(stripped, 1) if line]
    if not lines:
        raise InvalidInput("there are no candidates; give one to a line")
    require_at_most(limits.QUEUED_CANDIDATES, len(lines), "candidates", "the list")

    def error(index: int, cause: str) -> InvalidInput:
        return InvalidInput(f"line {lines[index][0]}: {cause}")

    rows = []
    for index, (_, line) in enumerate(lines):
        try:
            rows.append({"payload": _json_or_text(line)})
        except ValueError as fault:
            raise error(index, json_fault(fault)) from None
    candidates, merged = _checked(rows, error)
    if notes is not None:
        notes += _merges("line", [number for number, _ in lines], merged)
    return candidates


def candidate_from_fields(fields: Mapping[str, str]) -> dict[str, Any]:
    """Turn the text of a form's fields into one candidate. Its payload is JSON or plain text.

    >>> candidate_from_fields({"candidate_id": "a", "payload": "[1, 2]", "priority": " 3"})
    {'candidate_id': 'a', 'payload': [1, 2], 'priority': 3}
    """
    row: dict[str, Any] = {name: text.strip() for name, text in fields.items() if text.strip()}
    if "payload" in row:
        try:
            row["payload"] = _json_or_text(row["payload"])
        except ValueError as fault:
            raise InvalidInput(json_fault(fault), field="payload") from None
    return _identified(_Candidate.parse(row))


def _json_or_text(text: str) -> Any:
    try:
        value = parse_json(text)
        # "1.50", "1e3" and "null" would not be served as they were written.
        exact = isinstance(value, dict | list | str) or payload_text(value) == text != "null"
    except ValueError:
        if _MEANT_AS_JSON.match(text):
            raise
        return text
    return value if exact else text


def _payload_column(table: Table) -> list[Any]:
    payloads = table.values("payload")
    for index, cell in enumerate(payloads):
        if cell == "":
            raise table.error(index, "payload", "the payload is missing")
        # A JSON file has types of its own, but warehouses export a JSON column as a string.
        if isinstance(cell, str) and (not table.from_json or _MEANT_AS_JSON.match(cell)):
            try:
                payloads[index] = _json_or_text(cell)
            except ValueError as fault:
                raise table.error(index, "payload", json_fault(fault)) from None
    return payloads


def _payload_objects(table: Table, columns: Sequence[str]) -> list[dict[str, Any]]:
    payloads = [
        {name: cell for name, cell in zip(columns, row, strict=True) if cell != ""}
        for row in zip(*map(table.values, columns), strict=True)
    ]
    if {} in payloads:
        raise table.error(payloads.index({}), columns[0], "the payload is missing")
    return payloads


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
