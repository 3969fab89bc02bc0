"""To and from protobuf. The service's types mirror the messages, field for field."""

from enum import StrEnum
from functools import cache
from typing import Any, TypeVar

from google.protobuf import json_format
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from allocator.errors import InvalidInput

M = TypeVar("M", bound=Message)
E = TypeVar("E", bound=StrEnum)


def fill(message: M, source: object, **overrides: Any) -> M:
    """Set every field from the attribute of its name. One that is missing is a bug, and raises."""
    message.SetInParent()
    for name, field, repeated in _fields(message.DESCRIPTOR):
        value = overrides[name] if name in overrides else getattr(source, name)
        if field.message_type is None:
            if repeated:
                getattr(message, name).extend(value)
            elif value is not None:
                number = enum_number(field.enum_type, value) if field.enum_type else value
                setattr(message, name, number)
        elif repeated:
            for item in value:
                fill(getattr(message, name).add(), item)
        elif field.message_type.name == "Value":
            json_format.ParseDict(value, getattr(message, name))
        elif value is not None:
            _fill_part(getattr(message, name), value)
    return message


def _fill_part(part: Any, value: Any) -> None:
    if part.DESCRIPTOR.name == "Timestamp":
        part.FromDatetime(value)
    elif part.DESCRIPTOR.name == "Duration":
        part.FromTimedelta(value)
    else:
        fill(part, value)


@cache
def _fields(descriptor: Any) -> list[tuple[str, Any, bool]]:
    # The descriptor's own way of saying "repeated" differs between protobuf releases.
    empty = GetMessageClass(descriptor)()
    return [
        (field.name, field, hasattr(getattr(empty, field.name), "extend"))
        for field in descriptor.fields
    ]


def enum_number(descriptor: Any, member: StrEnum | str) -> Any:
    """Verdict.REJECTED is VERDICT_REJECTED, and so on. Plain text is the full name already."""
    name = _prefix(descriptor) + member.name if isinstance(member, StrEnum) else member
    return descriptor.values_by_name[name].number


def read_enum(message: Message, name: str, kind: type[E]) -> E | None:
    """None if it is unspecified."""
    number, descriptor = getattr(message, name), message.DESCRIPTOR.fields_by_name[name].enum_type
    assert descriptor
    if number not in descriptor.values_by_number:
        raise InvalidInput(f"{name} is {number}, which is no {descriptor.name}", field=name)
    member = descriptor.values_by_number[number].name.removeprefix(_prefix(descriptor))
    return kind[member] if number else None


def _prefix(descriptor: Any) -> str:
    return str(descriptor.values[0].name.removesuffix("UNSPECIFIED"))


def to_dict(message: Message, field: str, *ignored: str) -> dict[str, Any]:
    """The proto JSON form, with the field names of the .proto file."""
    for name in ignored:
        message.ClearField(name)
    try:
        return json_format.MessageToDict(message, preserving_proto_field_name=True)
    except (json_format.Error, ValueError) as error:
        raise InvalidInput(f"{field} cannot be read as JSON: {error}", field=field) from None
