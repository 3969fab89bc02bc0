"""Program files, as JSON or TOML."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.cells import DECIMAL_MARKS, shown, to_number
from allocator.files.decoding import Decoded, decode, read_bytes
from allocator.files.json_text import json_fault, parse_json

_JSON_OPENING = re.compile(r"(?:\s*+(?:#|//).*\n)*+\s*+(?:\{|/\*|\[\s*\{)")
# Strings match first, so that what is inside them is left alone.
_JSON_STRING = r'("(?:[^"\\\n]|\\.)*+"?)'
_JSON_REMARKS = re.compile(_JSON_STRING + r"|//.*|#.*|/\*[\s\S]*?(?:\*/|\Z)|\u00a0")
_JSON_LAST_COMMAS = re.compile(_JSON_STRING + r"|,(?=\s*+[}\]])")
_TOML_PLACE = re.compile(r"(.*) \(at line (\d+), column (\d+)\)")
_UNIT = r" ?%| ?(?:week|day|hour|minute|second)s?\b|[smhd]\b"
_NUMBER_LIKE = re.compile(rf"(?<=[=:]) *(-?(?:\d+(?:[.,]\d+)*|\.\d+)(?:{_UNIT})?)")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")


def read_document(path: str | os.PathLike[str], *, encoding: str | None = None) -> dict[str, Any]:
    """Read the JSON or TOML file at `path`, whatever its extension, and return its keys and values.

    `encoding` names a legacy code page. A faulty file raises `InvalidInput`, which names the line.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "program.txt")
    ...     _ = path.write_text("[search]\\nalpha = 0.05\\n")
    ...     read_document(path)
    {'search': {'alpha': 0.05}}
    """
    name = str(path)
    decoded = decode(read_bytes(path, bounds.DOCUMENT_BYTES), name, encoding)
    if not decoded.text.strip():
        raise InvalidInput(f"{name} is empty")
    parse = _parse_json if _JSON_OPENING.match(decoded.text) else _parse_toml
    with decoded.blaming_code_page():
        document = parse(decoded.text, name)
    if not isinstance(document, dict):
        raise InvalidInput(f"{name} should hold one object with keys and values, not a list")
    _require_certain_text(document, decoded, name)
    return document


def write_document(path: str | os.PathLike[str], document: Mapping[str, Any]) -> None:
    """Write the document's keys and values to `path`, as JSON or TOML as its extension says.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_document(Path(folder, "program.toml"), {"program_id": "headlines"})
    ...     print(Path(folder, "program.toml").read_text(), end="")
    program_id = "headlines"
    """
    extension = Path(path).suffix.lower()
    if extension == ".json":
        text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    elif extension == ".toml":
        try:
            text = tomli_w.dumps(document)
        except TypeError:
            raise InvalidInput(f"TOML cannot hold a null; write {path} as .json") from None
    else:
        raise InvalidInput(f"cannot write {path}: its name must end in .json or .toml")
    try:
        Path(path).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}") from None


def _parse_json(text: str, name: str) -> Any:
    # Comments and last commas have one meaning. Blanking them keeps the positions in errors true.
    for pattern in (_JSON_REMARKS, _JSON_LAST_COMMAS):
        text = pattern.sub(lambda match: match[1] or re.sub(".", " ", match[0]), text)
    try:
        return parse_json(text)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        cause = _misspelt_number(text.split("\n")[error.lineno - 1], error.colno)
        raise InvalidInput(f"{name}, {place}: {cause or json_fault(error)}") from None
    except ValueError as error:
        raise InvalidInput(f"{name}: {error}") from None


def _parse_toml(text: str, name: str) -> Any:
    try:
        return tomllib.loads(text + "\n")
    except RecursionError:
        raise InvalidInput(f"{name}: it is nested too deeply") from None
    except ValueError as error:
        place = _TOML_PLACE.fullmatch(str(error))
        if place is None:
            raise InvalidInput(f"{name} is not valid TOML: {error}") from None
        line = (text + "\n").split("\n")[int(place[2]) - 1]
        found = line[int(place[3]) - 1 :][:1]
        if found and found in "\u201c\u201d\u201e\u2018\u2019":
            cause = f'TOML needs straight quotes (") in place of {found}'
        elif found == "\u00a0":
            cause = "TOML needs a plain space in place of this no-break space"
        elif place[1].startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
            cause = f"the key in {shown(line.strip())} appears twice"
        elif advice := _misspelt_number(line, int(place[3])):
            cause = advice
        else:
            cause = f"{shown(line.strip())} is not valid TOML ({place[1].lower()})"
        raise InvalidInput(f"{name}, line {place[2]}, column {place[3]}: {cause}") from None


def _misspelt_number(line: str, column: int) -> str | None:
    """How to write the value at this column, if it is like 3%, 0,05, 5,000, .5 or 12h."""
    # In an inline table, TOML takes the 000 of 5,000 for a key and stops just after it.
    found = (m[1] for m in _NUMBER_LIKE.finditer(line) if m.start(1) < column <= m.end(1) + 2)
    if (text := next(found, None)) is None or _PLAIN_NUMBER.fullmatch(text):
        return None
    if text[-1].isalpha():
        return f'a duration needs quotes; write {text} as "{text}"'
    if text.endswith("%") and "," not in text:
        return f'a percentage needs quotes; write {text} as "{text}"'
    values = {to_number(text, mark) for mark in DECIMAL_MARKS}
    readings = sorted(f"{value:.15g}" for value in values if value is not None)
    return f"write {text} as a plain number: {' or '.join(readings)}" if readings else None


def _require_certain_text(document: dict[str, Any], decoded: Decoded, name: str) -> None:
    """An unknown code page is harmless while it touches only comments."""
    if decoded.doubtful is None:
        return
    content = json.dumps(document, ensure_ascii=False, default=str)
    for number, line in enumerate(decoded.text.split("\n"), 1):
        if any(character in content for character in decoded.doubtful.findall(line)):
            raise InvalidInput(
                f"{name}, line {number}: {shown(line.strip())} is not UTF-8, and the file does "
                "not name its code page; save it as UTF-8"
            )
