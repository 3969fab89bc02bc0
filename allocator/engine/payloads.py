"""Whether a payload is one that the site can show: by the default's shape, or by a JSON Schema.

A schema is a rule, and a payload that breaks it is refused. The default's shape is only evidence
of what the site expects, so a payload that differs from it earns a warning.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any
from urllib.parse import unquote

from allocator.engine.validation import payload_text
from allocator.errors import InvalidInput

# With every $ref written out, a schema has at most this many parts, nested at most this deeply.
SCHEMA_PARTS = 5000
SCHEMA_DEPTH = 24

_KINDS = {
    str: "text",
    bool: "true or false",
    int: "a number",
    float: "a number",
    list: "a list",
    dict: "an object",
    type(None): "empty",
}
_MOVING_REFERENCES = ("$dynamicRef", "$recursiveRef")
_MOST_WARNINGS = 10
_IDS_SHOWN = 3


def text_field(default: Any) -> str | None:
    """The key of the default's text, if it is an object with just one field of text."""
    fields = default.items() if isinstance(default, dict) else ()
    keys = [key for key, value in fields if isinstance(value, str)]
    return keys[0] if len(keys) == 1 else None


def shape_mismatch(default: Any, payload: Any, place: str = "the payload") -> str:
    """How the payload's keys and types differ from the default's, or an empty string.

    An empty default, or an empty part of it, allows anything. An item of a list may be like any
    of the default's items.
    """
    if default is None:
        return ""
    kind, usual = _KINDS[type(payload)], _KINDS[type(default)]
    if kind != usual:
        keys = f" with {_quoted(default)}" if isinstance(default, dict) and default else ""
        return f"{place} is {kind}, but the default's is {usual}{keys}"
    return next(filter(None, _mismatches_within(default, payload, place)), "")


def shape_warnings(default: Any, payloads: Iterable[tuple[str, Any]]) -> list[str]:
    """A sentence for each way in which these payloads, given with their ids, are out of shape."""
    ids, examples = defaultdict(list), dict[str, Any]()
    for candidate_id, payload in payloads:
        if mismatch := shape_mismatch(default, payload):
            ids[mismatch].append(candidate_id)
            examples.setdefault(mismatch, payload)
    warnings = [
        f"For {_quoted(dict.fromkeys(each))}, {mismatch}: "
        + _clipped(payload_text(examples[mismatch]), 80)
        for mismatch, each in ids.items()
    ]
    if more := len(warnings[_MOST_WARNINGS:]):
        return [
            *warnings[:_MOST_WARNINGS],
            f"Payloads differ from the default in {more:,} more ways.",
        ]
    return warnings


def require_schema(schema: Any, payloads: Iterable[tuple[str, Any]]) -> None:
    """Refuse an unusable schema, or the first of these payloads that breaks it, by its name."""
    validator = _compile(payload_text(schema))
    for name, payload in payloads:
        if not validator.is_valid(payload):
            error = next(validator.iter_errors(payload))
            path = "/".join(map(str, error.instance_path))
            raise InvalidInput(
                f"{name} breaks the program's payload_schema{path and f' at {path!r}'}: "
                + _clipped(error.message),
                field="payload",
            )


def _mismatches_within(default: Any, payload: Any, place: str) -> Iterator[str]:
    if isinstance(default, dict) and default:
        if lacking := [key for key in default if key not in payload and default[key] is not None]:
            yield f"{place} lacks {_quoted(lacking)}, which the default has"
        if extra := [key for key in payload if key not in default]:
            yield f"{place} has {_quoted(extra)}, which the default lacks"
        for key in sorted(default.keys() & payload.keys()):
            yield shape_mismatch(default[key], payload[key], f"{place}'s {key[:60]!r}")
    elif isinstance(default, list) and default:
        # The first few items stand for a long list, so the work stays in step with the payload.
        for item in payload:
            found = [shape_mismatch(each, item, f"an item of {place}") for each in default[:8]]
            yield found[0] if all(found) else ""


def _quoted(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _IDS_SHOWN:,} more" if names[_IDS_SHOWN:] else ""
    return ", ".join(repr(name[:60]) for name in names[:_IDS_SHOWN]) + more


def _clipped(message: str, length: int = 300) -> str:
    """Without its middle, since a validator's message ends with what is wrong."""
    half = length // 2
    return message if len(message) <= 2 * half else f"{message[:half]} ... {message[-half:]}"


@lru_cache(maxsize=256)
def _compile(text: str) -> Any:
    import jsonschema_rs

    schema = json.loads(text)
    if not isinstance(schema, dict):
        raise InvalidInput("payload_schema must be a JSON Schema, which is an object")
    _count_parts(schema, schema, 0)
    try:
        # This engine matches a pattern in linear time, and so has no lookaround or backreference.
        patterns = jsonschema_rs.RegexOptions()
        return jsonschema_rs.validator_for(
            schema, offline=True, validate_formats=True, pattern_options=patterns
        )
    except (ValueError, jsonschema_rs.ReferencingError) as error:
        cause = _clipped(str(error).partition("\n")[0])
        hint = "; a pattern takes no lookaround or backreference" if '"regex"' in cause else ""
        raise InvalidInput(f"payload_schema is not a valid JSON Schema: {cause}{hint}") from None


def _count_parts(root: Any, part: Any, depth: int) -> int:
    """The size of a part with its references written out, which bounds the time of a check."""
    children = list(part.values()) if isinstance(part, dict) else part
    if not isinstance(children, list):
        return 1
    if isinstance(part, dict):
        if any(key in part for key in _MOVING_REFERENCES) or (depth and _moves_base(root, part)):
            raise InvalidInput("payload_schema takes no $dynamicRef, $recursiveRef or inner $id")
        if isinstance(part.get("$ref"), str):
            children.append(_follow(root, part["$ref"]))
    size = 1
    for child in children:
        size += _count_parts(root, child, depth + 1) if depth < SCHEMA_DEPTH else SCHEMA_PARTS
        if size > SCHEMA_PARTS:
            raise InvalidInput(
                f"payload_schema refers to itself, or with each $ref written out has more than "
                f"{SCHEMA_PARTS:,} parts or {SCHEMA_DEPTH} levels"
            )
    return size


def _moves_base(root: dict[str, Any], part: dict[str, Any]) -> bool:
    """Whether the part has an id, which changes what a reference within it points to."""
    old = any("draft-04" in str(each.get("$schema")) for each in (root, part))
    return part is not root and isinstance(part.get("id" if old else "$id", part.get("$id")), str)


def _follow(root: Any, reference: str) -> Any:
    start, *steps = unquote(reference).split("/")
    try:
        target = {"#": root}[start]
        for step in steps:
            key = step.replace("~1", "/").replace("~0", "~")
            target = target[int(key) if isinstance(target, list) else key]
    except (LookupError, TypeError, ValueError):
        raise InvalidInput(
            f"payload_schema has the $ref {reference[:100]!r}, which is no part of itself such as "
            "'#/$defs/name'; nothing is fetched"
        ) from None
    return target
