"""From cells and lines to payloads, in the shape of the program's default where that is plain."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from allocator.engine.payloads import text_field
from allocator.engine.validation import payload_text
from allocator.files.cells import name_key
from allocator.files.json_text import json_fault, parse_json
from allocator.files.table import Table

TEXT_TITLES = tuple(
    word + ending
    for word in (
        "title",
        "headline",
        "text",
        "copy",
        "subject",
        "subject line",
        "idea",
        "candidate",
    )
    for ending in ("", "s")
)
"""What people call a column that holds the text to show."""

# Unlike "[Video] ..." or "{name}, come back", these openings were meant as JSON.
_MEANT_AS_JSON = re.compile(r"""\s*(\{\s*(["'\u201c]|\w+\s*:)|\[\s*[{\["\u201c])""")


def json_or_text(text: str) -> Any:
    """The text's JSON value, or else the text. Raises ValueError if it was meant as JSON."""
    try:
        value = parse_json(text)
        # "1.50", "1e3" and "null" would not be served as they were written.
        exact = isinstance(value, dict | list | str) or payload_text(value) == text != "null"
    except ValueError:
        if _MEANT_AS_JSON.match(text):
            raise
        return text
    return value if exact else text


def payload_column(table: Table) -> list[Any]:
    """The JSON or plain text of each cell in the column "payload"."""
    payloads = table.values("payload")
    for index, cell in enumerate(payloads):
        if cell == "":
            raise table.error(index, "payload", "the payload is missing")
        # A JSON file has types of its own, but warehouses export a JSON column as a string.
        if isinstance(cell, str) and (not table.from_json or _MEANT_AS_JSON.match(cell)):
            try:
                payloads[index] = json_or_text(cell)
            except ValueError as fault:
                raise table.error(index, "payload", json_fault(fault)) from None
    return payloads


def payload_objects(
    table: Table, columns: Sequence[str], default: dict[str, Any]
) -> list[dict[str, Any]]:
    """Each row as an object, with the default's spelling of keys, and its numbers and truths."""
    spellings = {name_key(key): key for key in default}
    keys = [name if name in default else spellings.get(name_key(name), name) for name in columns]
    values = [
        _typed_like(default.get(key), table, name) for key, name in zip(keys, columns, strict=True)
    ]
    payloads = [
        {key: cell for key, cell in zip(keys, row, strict=True) if cell != ""}
        for row in zip(*values, strict=True)
    ]
    if {} in payloads:
        raise table.error(payloads.index({}), columns[0], "the payload is missing")
    return payloads


def _typed_like(usual: Any, table: Table, name: str) -> list[Any]:
    """The column as the type of the default's value, if all of it can be read so. Else as text."""
    cells = table.values(name)
    if table.from_json or usual is None or isinstance(usual, str):
        return cells
    with suppress(ValueError):
        if isinstance(usual, dict | list):
            return [cell and parse_json(cell) for cell in cells]
        numbers = table.numbers(name, allow_missing=True).tolist()
        if not isinstance(usual, bool) or all(n in (0, 1) or math.isnan(n) for n in numbers):
            kind = bool if isinstance(usual, bool) else float
            return ["" if math.isnan(number) else kind(number) for number in numbers]
    return cells


def in_shape(default: Any, payload: Any) -> Any:
    """Text, or a bare number, put where the default has its text."""
    key = text_field(default)
    if isinstance(payload, dict | list) or not (key is not None or isinstance(default, str)):
        return payload
    text = payload if isinstance(payload, str) else payload_text(payload)
    return text if key is None else default | {key: text}


def is_the_text(column: str, default: Any) -> bool:
    """Whether this column, alone, is the text that the default has a place for."""
    key = text_field(default)
    titles = map(name_key, TEXT_TITLES if key is None else (*TEXT_TITLES, key))
    return (key is not None or isinstance(default, str)) and name_key(column) in titles
