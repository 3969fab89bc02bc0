"""Strict JSON, and tables written as JSON Lines or as one array of objects."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.cells import Typed, shown
from allocator.files.grid import Grid

_RECORDS = re.compile(r"(?:\s*+(?:#|//).*\n)*+\s*+(?:\[\s*+)?\{\s*[\"'\u201c}]")
_BETWEEN_RECORDS = re.compile(r"(?:[\s,\[\]\x1e]+|(?:#|//).*)*+")
_CURLY_QUOTES = "\u201c\u201d\u201e\u2018\u2019"


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"the key {shown(key)} appears twice in one object")
            seen.add(key)
    return record


_DECODER = json.JSONDecoder(object_pairs_hook=_unique_keys)


def parse_json(text: str) -> Any:
    """Raises ValueError, which `json_fault` explains."""
    try:
        return _DECODER.decode(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def json_fault(error: ValueError) -> str:
    """The cause of a failure to parse, in the words of someone who typed the text."""
    if not isinstance(error, json.JSONDecodeError):
        return str(error)
    found, before = error.doc[error.pos : error.pos + 1], error.doc[: error.pos].rstrip()
    if not found:
        return "the JSON ends too soon; a closing bracket or quote is missing"
    if found in _CURLY_QUOTES + "'":
        return f'JSON needs straight double quotes (") in place of {found}'
    if "trailing comma" in error.msg or (found in "}]" and before.endswith(",")):
        return "JSON allows no comma before a closing bracket"
    if error.msg == "Extra data":
        return f"{shown(error.doc[error.pos :])} follows the end of the JSON"
    if found == "\u00a0":
        return "JSON needs a plain space in place of a no-break space"
    if found in "/#":
        return "JSON allows no comments"
    return f"not valid JSON ({error.msg.removesuffix(' at').lower()})"


def holds_records(text: str) -> bool:
    return _RECORDS.match(text) is not None


def read_records(text: str, name: str) -> Grid:
    """The records as rows under a header of all their keys."""
    keys: dict[str, None] = {}
    rows: list[Sequence[str]] = [()]
    row_numbers = [0]
    for line, record in _records(text, name):
        if not record.keys() <= keys.keys():
            keys.update(dict.fromkeys(record))
            bounds.require_at_most(bounds.COLUMNS, len(keys), "columns", name)
        rows.append(tuple([_cell(record.get(key)) for key in keys]))
        row_numbers.append(line)
        bounds.require_at_most(bounds.CELLS, len(rows) * len(keys), "cells", name)
        bounds.require_at_most(bounds.ROWS, len(rows) - 1, "rows", name)
    rows[0] = tuple(keys)
    return Grid(rows, row_numbers, from_json=True)


def _records(text: str, name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    line, start, end = 1, 0, 0
    while (gap := _BETWEEN_RECORDS.match(text, end)) and gap.end() < len(text):
        line += text.count("\n", start, gap.end())
        start = gap.end()
        try:
            record, end = _DECODER.raw_decode(text, start)
        except RecursionError:
            raise InvalidInput(f"{name}, row {line}: it is nested too deeply") from None
        except ValueError as error:
            raise InvalidInput(f"{name}, row {line}: {json_fault(error)}") from None
        if not isinstance(record, dict):
            raise InvalidInput(f"{name}, row {line}: expected a JSON object in braces")
        yield line, record
    if text.lstrip().startswith("[") and "]" not in text[end:]:
        raise InvalidInput(f"{name}, row {line}: the JSON array is never closed")


def _cell(value: object) -> str:
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if type(value) is int:
        return Typed(value)
    return Typed(json.dumps(value, ensure_ascii=False))
