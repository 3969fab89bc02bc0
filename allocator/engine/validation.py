"""What settings, ids and payloads must satisfy, with errors that name the field and the value."""

import difflib
import json
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Self, Union, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    PlainSerializer,
    SerializationInfo,
    ValidationError,
    model_validator,
)
from pydantic.alias_generators import to_snake

from allocator import limits, units
from allocator.errors import InvalidInput

FOR_PEOPLE = "for people"
"""The context in which settings are dumped with "1 day" in place of proto JSON's "86400s"."""


def encode_text(text: str, max_bytes: int) -> bytes:
    """The text in UTF-8, if both databases can store it."""
    try:
        encoded = text.encode()
    except UnicodeEncodeError:
        raise ValueError("is not valid Unicode") from None
    if len(encoded) > max_bytes:
        raise ValueError(f"is {len(encoded):,} bytes long; the limit is {max_bytes:,}")
    if "\0" in text:
        raise ValueError("contains a NUL character")
    return encoded


def encode_id(text: str, field: str) -> bytes:
    """The id in UTF-8. The error leaves the id out, since it may be a visitor's."""
    if not text:
        raise InvalidInput(f"{field} is empty", field=field)
    try:
        return encode_text(text, limits.ID_BYTES)
    except ValueError as error:
        raise InvalidInput(f"{field} {error}", field=field) from None


def payload_text(payload: JsonValue) -> str:
    """A payload as canonical JSON, the form in which it is stored, compared and served."""
    return json.dumps(
        payload, ensure_ascii=False, allow_nan=False, separators=(",", ":"), sort_keys=True
    )


def _check_id(text: str) -> str:
    if not encode_text(text, limits.ID_BYTES):
        raise ValueError("is empty")
    return text


def _check_text(text: str) -> str:
    encode_text(text, limits.TEXT_BYTES)
    return text


def _normalise(value: Any, depth: int) -> Any:
    if isinstance(value, dict | list) and depth == limits.PAYLOAD_DEPTH:
        raise ValueError(f"is nested more than {limits.PAYLOAD_DEPTH} levels deep")
    if isinstance(value, dict):
        return {key: _normalise(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        return [_normalise(item, depth + 1) for item in value]
    # Protobuf carries every JSON number as a double.
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    if isinstance(value, int) and abs(value) > 2**53:
        raise ValueError(f"holds {value}, which a double cannot keep exactly; make it a string")
    return value


def _check_payload(payload: Any) -> Any:
    payload = _normalise(payload, 0)
    try:
        text = payload_text(payload)
    except (TypeError, ValueError) as error:
        raise ValueError(f"is not JSON: {error}") from None
    encode_text(text, limits.PAYLOAD_BYTES)
    return payload


def parse_duration(value: object) -> timedelta:
    """Read "3600s" as proto JSON writes it, and "1 day" or "12h" as people do."""
    try:
        return value if isinstance(value, timedelta) else units.read_duration(str(value))
    except InvalidInput:
        raise ValueError('must be a duration with its unit, such as "1 day" or "30m"') from None


def _format_duration(duration: timedelta, info: SerializationInfo) -> str:
    if info.context == FOR_PEOPLE:
        return units.duration(duration)
    return f"{duration.total_seconds():f}".rstrip("0").rstrip(".") + "s"


Positive = Annotated[float, Field(gt=0, le=limits.OUTCOME_MAGNITUDE)]
Bounded = Annotated[float, Field(ge=-limits.OUTCOME_MAGNITUDE, le=limits.OUTCOME_MAGNITUDE)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1, le=limits.HORIZON)]
Lift = Annotated[float, Field(gt=-1, le=1000)]
Flag = Annotated[bool, Field(exclude_if=lambda value: not value)]
"""A switch that is stored only when it is on, so that older servers can read all other programs."""
Id = Annotated[str, AfterValidator(_check_id)]
Text = Annotated[str, AfterValidator(_check_text)]
Payload = Annotated[JsonValue, BeforeValidator(_check_payload)]
Duration = Annotated[timedelta, BeforeValidator(parse_duration), PlainSerializer(_format_duration)]


class Settings(BaseModel):
    """Immutable user input with the shape of a proto JSON message."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @classmethod
    def parse(cls, data: object) -> Self:
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise _explain(error) from None

    def to_dict(self) -> dict[str, Any]:
        """The proto JSON form, which `parse` reads back."""
        return self.model_dump(mode="json", exclude_none=True)

    def require_one_of(self, *names: str, optional: bool = False) -> None:
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"takes only one of {', '.join(given)}")
        if not given and not optional:
            raise ValueError(f"needs one of {', '.join(names)}")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        known: dict[str, Any] = {}
        for key, value in data.items():
            name = key if key in cls.model_fields else to_snake(str(key).strip())
            if name not in cls.model_fields:
                raise ValueError(f"has no key {key!r}; {_hint(cls, name, value)}")
            if name in known:
                raise ValueError(f"has the key {name!r} twice")
            known[name] = _typed_number(value) if name in _numeric_fields(cls) else value
        return known


def _hint(settings: type[Settings], name: str, value: object) -> str:
    """What to write for an unknown key, which may be misspelt, or be a level too high or low."""
    fields = settings.model_fields
    homes = [
        repr(field)
        for field, info in fields.items()
        for held in (info.annotation, *get_args(info.annotation))
        if name in getattr(held, "model_fields", ())
    ]
    if homes:
        return f"it belongs in {' or '.join(homes)}"
    if isinstance(value, Mapping) and value and value.keys() <= fields.keys():
        return f"write {', '.join(map(repr, value))} directly, with no {name!r} around it"
    if close := difflib.get_close_matches(name, fields, n=1):
        return f"did you mean {close[0]!r}?"
    return f"its keys are: {', '.join(fields) or 'none'}"


@cache
def _numeric_fields(settings: type[Settings]) -> frozenset[str]:
    def is_numeric(annotation: Any) -> bool:
        if get_origin(annotation) is Annotated:
            return is_numeric(get_args(annotation)[0])
        if get_origin(annotation) in (Union, UnionType):
            return all(each is NoneType or is_numeric(each) for each in get_args(annotation))
        return annotation in (int, float)

    fields = settings.model_fields
    return frozenset(name for name in fields if is_numeric(fields[name].annotation))


def _typed_number(value: Any) -> Any:
    """Read "4%" or "100,000". Any other text is left for the field to read or to refuse."""
    if isinstance(value, str) and ("%" in value or "," in value):
        with suppress(InvalidInput):
            return units.read_number(value)
    return value


def _explain(error: ValidationError) -> InvalidInput:
    first = error.errors()[0]
    field = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in first["loc"]).lstrip(".")
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InvalidInput):
        # Already a whole sentence.
        return InvalidInput(f"{field}: {cause}" if field else str(cause), field=field)
    if first["type"] == "missing":
        problem = "is required"
    elif first["type"] == "model_type":
        problem = "should be an object with keys and values"
    else:
        problem = str(cause or first["msg"]).removeprefix("Input ")
    given = first["input"]
    if isinstance(given, int | float | str) and len(repr(given)) <= 60:
        problem += f" (got {given!r})"
    bounds = first.get("ctx", {})
    is_fraction = bounds.get("lt", bounds.get("le", 2)) <= 1
    if is_fraction and isinstance(given, int | float) and 1 <= given <= 100:
        problem += f"; for {given:g}%, write {given / 100:g}"
    subject = field or f"the {to_snake(error.title).replace('_', ' ')}"
    return InvalidInput(f"{subject} {problem}", field=field)
