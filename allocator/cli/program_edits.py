"""The --set and --unset of `allocator programs update`."""

import difflib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import typer

from allocator import units
from allocator.cli.messages import duration_json
from allocator.cli.quantities import parse_number, question_lifts
from allocator.errors import InvalidInput

_NOT_SETTINGS = ("program_id", "state", "create_time", "status")


def parse_edits(
    changes: Sequence[str], resets: Sequence[str], kind: Callable[[], str]
) -> tuple[dict[str, Any], list[str]]:
    """A program with only the changed fields, as proto JSON, and the paths of its update mask.

    `kind` gives the field of the program's kind, such as "search", which a path may leave out.
    """
    values = [_parse_change(change, kind) for change in changes]
    resets = [_find_field(path, kind)[0] for path in resets]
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


def _parse_change(change: str, kind: Callable[[], str]) -> tuple[str, Any]:
    path, equals, text = change.partition("=")
    if not (path and equals):
        raise InvalidInput(f"--set takes FIELD=VALUE, such as traffic_share=50%, not {change!r}")
    path, field = _find_field(path, kind)
    try:
        return path, _parse_value(field, text)
    except (ValueError, typer.BadParameter) as error:
        raise InvalidInput(f"--set {path}: {error}") from None


def _find_field(path: str, kind: Callable[[], str]) -> tuple[str, Any]:
    """The setting's whole path, and its field."""
    from allocator.v1.program_pb2 import Program

    fields = dict(_fields_of(Program.DESCRIPTOR))
    if path in fields:
        return path, fields[path]
    own = kind()
    if (whole := f"{own}.{path}") in fields:
        return whole, fields[whole]
    others = {each.name for each in Program.DESCRIPTOR.oneofs_by_name["kind"].fields} - {own}
    usable = [each for each in fields if each.partition(".")[0] not in others]
    # What was typed is compared with as many of each path's last names.
    endings = {each: ".".join(each.split(".")[-path.count(".") - 1 :]) for each in usable}
    close = difflib.get_close_matches(path, endings.values(), n=1)
    meant = " or ".join(repr(each) for each, ending in endings.items() if ending in close)
    hint = f"; did you mean {meant}?" if meant else ""
    raise InvalidInput(f"this program has no setting {path!r}{hint}")


def _fields_of(message: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for field in message.fields:
        if field.name in _NOT_SETTINGS:
            continue
        yield prefix + field.name, field
        # Payloads, durations, numbers and lists are replaced whole.
        ours = field.message_type and field.message_type.file.package == message.file.package
        if ours and field.default_value != []:
            yield from _fields_of(field.message_type, f"{prefix}{field.name}.")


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
