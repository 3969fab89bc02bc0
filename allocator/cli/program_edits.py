"""The --set and --unset of `allocator programs update`."""

import difflib
from collections.abc import Sequence
from typing import Any

import typer

from allocator import units
from allocator.cli.messages import duration_json
from allocator.cli.quantities import parse_number, question_lifts
from allocator.errors import InvalidInput

_NOT_SETTINGS = ("program_id", "state", "create_time", "status")


def parse_edits(changes: Sequence[str], resets: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """A program with only the changed fields, as proto JSON, and the paths of its update mask."""
    values = list(map(_parse_change, changes))
    for path in resets:
        _find_field(path)
    paths = [*(path for path, _ in values), *resets]
    for path in paths:
        if sum(f"{other}.".startswith(f"{path}.") for other in paths) > 1:
            raise InvalidInput(f"{path} is changed twice")
    settings: dict[str, Any] = {}
    for path, value in values:
        *parents, name = path.split(".")
        holder = settings
        for parent in parents:
            holder = holder.setdefault(parent, {})
        holder[name] = value
    question_lifts(settings, "--set")
    return settings, paths


def _parse_change(change: str) -> tuple[str, Any]:
    path, equals, text = change.partition("=")
    if not (path and equals):
        raise InvalidInput(f"--set takes FIELD=VALUE, such as traffic_share=50%, not {change!r}")
    field = _find_field(path)
    try:
        return path, _parse_value(field, text)
    except (ValueError, typer.BadParameter) as error:
        raise InvalidInput(f"--set {path}: {error}") from None


def _find_field(path: str) -> Any:
    from allocator.v1.program_pb2 import Program

    message: Any = Program.DESCRIPTOR
    for name in path.split("."):
        # Payloads, durations and numbers are replaced whole.
        ours = message and message.file.package == Program.DESCRIPTOR.file.package
        names = (
            [each.name for each in message.fields if each.name not in _NOT_SETTINGS] if ours else []
        )
        if name not in names:
            close = difflib.get_close_matches(name, names, n=1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise InvalidInput(f"a program has no setting {path!r}{hint}")
        field = message.fields_by_name[name]
        message = field.message_type
    return field


def _parse_value(field: Any, text: str) -> Any:
    from allocator.engine.validation import Payload, Settings
    from allocator.files.json_text import json_fault, parse_json

    class Change(Settings):
        payload: Payload

    if field.type == field.TYPE_STRING:
        return text
    if field.type in (field.TYPE_DOUBLE, field.TYPE_INT32, field.TYPE_INT64):
        return parse_number(text)
    if field.type == field.TYPE_ENUM:
        return text
    if field.message_type and field.message_type.name == "Duration":
        return duration_json(units.read_duration(text))
    try:
        value = parse_json(text)
    except ValueError as fault:
        raise ValueError(f"{json_fault(fault)}; text goes in double quotes") from None
    if field.name == "default_payload":
        # Protobuf would round a large integer before the server could refuse it.
        return Change.parse({"payload": value}).payload
    if field.message_type and not isinstance(value, dict | list):
        raise ValueError(f"it takes a JSON object, not {text!r}")
    return value
