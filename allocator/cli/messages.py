"""The API's messages as proto JSON, and their fields as people read them."""

import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from allocator.cli.output import print_fields, print_json, print_line, print_table

Fields = Iterable[tuple[str, object]]

_BRIEF_CHARACTERS = 60


def proto_json(message: Any) -> dict[str, Any]:
    from google.protobuf.json_format import MessageToDict

    document = MessageToDict(
        message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )
    return {name: _with_integers(value) for name, value in document.items()}


def _with_integers(value: Any) -> Any:
    """Protobuf carries a payload's 2 as 2.0."""
    if isinstance(value, dict):
        return {key: _with_integers(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_integers, value))
    whole = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if whole else value


def print_message(message: Any, describe: Callable[[Any], Fields], as_json: bool) -> None:
    """Empty fields are left out of the readable form."""
    if as_json:
        print_json(proto_json(message))
    else:
        print_fields((name, value) for name, value in describe(message) if value != "")


def print_listing(
    name: str,
    messages: Iterable[Any],
    headers: Sequence[str],
    row: Callable[[Any], Sequence[object]],
    as_json: bool,
) -> None:
    if as_json:
        print_json({name: list(map(proto_json, messages))})
    elif rows := list(map(row, messages)):
        print_table(headers, rows)
    else:
        print_line(f"No {name}.")


def enum_text(message: Any, field: str) -> str:
    """VERDICT_DISCOVERED as "discovered". Unspecified is empty."""
    values, number = message.DESCRIPTOR.fields_by_name[field].enum_type, getattr(message, field)
    if number not in values.values_by_number:
        return str(number)
    prefix = values.values_by_number[0].name.removesuffix("UNSPECIFIED")
    return values.values_by_number[number].name.removeprefix(prefix).lower() if number else ""


def number_text(message: Any, field: str, form: str = ".4g") -> str:
    """An optional number, or a dash for "not enough data"."""
    return format(getattr(message, field), form) if message.HasField(field) else "-"


def time_text(timestamp: Any) -> str:
    return f"{timestamp.ToDatetime():%Y-%m-%d %H:%M:%S}Z"


def payload_json(payload: Any, *, brief: bool = False) -> str:
    from allocator.client.assigner import plain_value

    text = json.dumps(plain_value(payload), ensure_ascii=False)
    return text[: _BRIEF_CHARACTERS - 3] + "..." if brief and text[_BRIEF_CHARACTERS:] else text


def policy_text(policy: Any) -> str:
    kind = policy.target.WhichOneof("kind")
    if kind is None:
        return ""
    name = "fall" if policy.lower_is_better and kind == "lift" else kind
    return (
        f"{policy.name} (number {policy.number}), target {name} {getattr(policy.target, kind):g}, "
        f"alpha {policy.alpha:g}, horizon {policy.horizon:,}, "
        f"candidate cost {policy.candidate_cost:,.6g}"
        + (f", split {split}" if (split := split_text(policy)) else "")
    )


def split_text(policy: Any) -> str:
    """A candidate's visitors to its shared control's, as in "1:8". An even split is empty."""
    return f"1:{policy.control_ratio}" if policy.control_ratio > 1 else ""


def estimate_text(holder: Any) -> str:
    """The posterior of a decision, of evidence or of its provisional part, with its interval."""
    if not holder.HasField("posterior"):
        return ""
    p = holder.posterior
    if p.HasField("lift"):
        low, high = (number_text(p, end, "+.1%") for end in ("lift_lower", "lift_upper"))
        return f"{p.lift:+.1%} ({low} to {high})"
    return f"{p.mean:.4g} ({p.lower:.4g} to {p.upper:.4g})"
