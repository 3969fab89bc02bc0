"""The manual's reference of the gRPC API, made from the comments in the `.proto` files."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from google.protobuf.descriptor_pb2 import (
    DescriptorProto,
    FieldDescriptorProto,
    FileDescriptorProto,
    FileDescriptorSet,
)

_PROTOS = Path(__file__).parents[2] / "proto"
_PACKAGE = ".allocator.v1."
# A comment is found by a path of field numbers in descriptor.proto. These are the first steps, and
# the next is the same for a service's methods, a message's fields and an enum's values.
_MESSAGES, _ENUMS, _SERVICES, _MEMBERS = 4, 5, 6, 2


def markdown() -> str:
    """A page with every service, message and enum."""
    buf = Path(sys.executable).with_name("buf")
    built = subprocess.check_output([buf, "build", _PROTOS, "--exclude-imports", "-o", "-"])
    files = FileDescriptorSet.FromString(built).file
    entries = sorted(entry for file in files for entry in _entries(file))
    blocks = ["# Protos"]
    for heading in ("Services", "Messages", "Enums"):
        blocks += [f"## {heading}", *(text for kind, _, text in entries if kind == heading)]
    return "\n\n".join(blocks)


def _entries(file: FileDescriptorProto) -> Iterator[tuple[str, str, str]]:
    """The heading, the name and the text of each thing that the file declares."""
    comments = {
        tuple(place.path): " ".join(place.leading_comments.split())
        for place in file.source_code_info.location
    }

    def entry(name: str, path: tuple[int, int], members: list[str]) -> tuple[str, str]:
        listed = (f"{each}\n: {comments[*path, _MEMBERS, at]}" for at, each in enumerate(members))
        return name, "\n\n".join([f"### {name}", comments[path], *listed])

    for index, service in enumerate(file.service):
        members = [
            f"`{each.name}` takes {_link(each.input_type)}, and gives "
            f"{'a stream of ' * each.server_streaming}{_link(each.output_type)}"
            for each in service.method
        ]
        yield "Services", *entry(service.name, (_SERVICES, index), members)
    for index, message in enumerate(file.message_type):
        members = [f"`{each.name}`: {_type(message, each)}" for each in message.field]
        yield "Messages", *entry(message.name, (_MESSAGES, index), members)
    for index, enum in enumerate(file.enum_type):
        members = [f"`{each.name}` = {each.number}" for each in enum.value]
        yield "Enums", *entry(enum.name, (_ENUMS, index), members)


def _type(message: DescriptorProto, field: FieldDescriptorProto) -> str:
    for nested in message.nested_type:
        if nested.options.map_entry and field.type_name.endswith(f".{nested.name}"):
            return "map from {} to {}".format(*(_type(nested, each) for each in nested.field))
    scalar = FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
    name = _link(field.type_name) if field.type_name else scalar
    if field.label == field.LABEL_REPEATED:
        return f"repeated {name}"
    if field.proto3_optional:
        return f"optional {name}"
    if field.HasField("oneof_index"):
        return f"{name}, one of `{message.oneof_decl[field.oneof_index].name}`"
    return name


def _link(type_name: str) -> str:
    name = re.sub(r".*\.", "", type_name)
    return f"[{name}](#{name.lower()})" if type_name.startswith(_PACKAGE) else name
