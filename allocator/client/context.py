"""What an `assign` may say beside its ids: the visitor's attributes, and a preview's token."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from urllib.parse import unquote
from uuid import UUID

from google.protobuf.struct_pb2 import Struct

from allocator.client.connection import sendable

Attributes = Mapping[str, str | float | bool | Decimal | UUID | None]

_PARAMETER = re.compile(r"(?:^|[?&])allocator_preview=([^&#]*)")
_BARE_TOKEN = re.compile(r"[\w.-]+~\d+~\d+~\w+")


def pack_attributes(attributes: Attributes) -> Struct:
    """A copy, ready to send. None and any number that no double holds count as missing.

    Example:
        >>> list(pack_attributes({"a": None, "b": math.nan, "c": 10**400, "age": 31}))
        ['age']
    """
    packed = Struct()
    for name, value in attributes.items():
        if not isinstance(name, str):
            raise TypeError(f"an attribute's name must be text, not {type(name).__name__}")
        name = _well_formed(name)
        if isinstance(value, str):
            packed.fields[name].string_value = _well_formed(value)
        elif isinstance(value, bool):
            packed.fields[name].bool_value = value
        elif isinstance(value, float | int | Decimal | Real):
            with suppress(OverflowError):
                if math.isfinite(value):
                    packed.fields[name].number_value = float(value)
        elif isinstance(value, UUID):
            packed.fields[name].string_value = str(value)
        elif value is not None:
            kind = type(value).__name__
            raise TypeError(f"the attribute {name!r} must be text, a number or a bool, not {kind}")
    return packed


def _well_formed(text: str) -> str:
    """A header that is not UTF-8 can leave half of a surrogate pair, which protobuf refuses."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def preview_token(source: object) -> str:
    """The token in a URL or a query string, or the token itself. It is empty if there is none.

    Example:
        >>> preview_token("https://shop.example/?size=m&allocator_preview=hero%7E3~17~ab#top")
        'hero~3~17~ab'
        >>> preview_token("https://shop.example/?size=m")
        ''
    """
    text = source.decode(errors="replace") if isinstance(source, bytes) else str(source)
    if found := _PARAMETER.search(text):
        return sendable(unquote(found[1]))
    return sendable(text) if _BARE_TOKEN.fullmatch(text) else ""
