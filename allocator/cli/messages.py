"""The API's messages as proto JSON, and their fields as people read them."""

import json
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.output import print_fields, print_json, print_line, print_table, progress

if TYPE_CHECKING:
    from allocator.engine.metrics import Metric
    from allocator.engine.settings import Program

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
    with progress(f"Fetching {name}"):
        rows: list[Any] = [proto_json(each) if as_json else row(each) for each in messages]
    if as_json:
        print_json({name: rows})
    elif rows:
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


def optional(message: Any, field: str) -> Any:
    """An optional field's value, or None for "not enough data"."""
    unset = message.DESCRIPTOR.fields_by_name[field].has_presence and not message.HasField(field)
    return None if unset else getattr(message, field)


def settings_of(program: Any) -> "Program":
    """A program's message as the engine reads it, which knows how its metrics are shown."""
    from google.protobuf.json_format import MessageToDict

    from allocator.engine.settings import Program

    return Program.parse(MessageToDict(program))


def duration_json(duration: timedelta) -> str:
    return f"{duration.total_seconds():.3f}s"


def time_text(timestamp: Any) -> str:
    return f"{timestamp.ToDatetime():%Y-%m-%d %H:%M:%S}Z"


def payload_json(payload: Any, *, brief: bool = False) -> str:
    from allocator.client.assigner import plain_value

    text = json.dumps(plain_value(payload), ensure_ascii=False)
    return text[: _BRIEF_CHARACTERS - 3] + "..." if brief and text[_BRIEF_CHARACTERS:] else text


def policy_text(policy: Any, metric: "Metric") -> str:
    kind = policy.target.WhichOneof("kind")
    if kind is None:
        return ""
    stated = getattr(policy.target, kind)
    if kind != "lift":
        target = f"{kind} {metric.show(stated, exact=True)}"
    else:
        target = f"lift {units.lift(-stated if policy.lower_is_better else stated, exact=True)}"
    ratio = policy.control_ratio
    return (
        f"{policy.name} (version {policy.number} of the thresholds), target {target}, "
        f"alpha {units.share(policy.alpha, exact=True)}, horizon {units.count(policy.horizon)}, "
        f"candidate cost {units.estimate(policy.candidate_cost)}"
        + (f", with a control {ratio} times a candidate's size" if ratio > 1 else "")
    )


def lift_text(message: Any, low: str = "lift_low", high: str = "lift_high") -> str:
    """A message's `lift`, with the interval that these fields hold."""
    middle, lower, upper = (optional(message, field) for field in ("lift", low, high))
    if lower is None and upper is None:
        return units.lift(middle)
    if upper is None:
        return f"{units.lift(middle)} (at least {units.lift(lower)})"
    return f"{units.lift(middle)} ({units.lift(lower)} to {units.lift(upper)})"


def estimate_text(holder: Any, metric: "Metric") -> str:
    """The posterior of a decision, of evidence or of its provisional part, with its interval."""
    if not holder.HasField("posterior"):
        return ""
    posterior = holder.posterior
    if posterior.HasField("lift"):
        return lift_text(posterior, "lift_lower", "lift_upper")
    middle, lower, upper = map(metric.show, (posterior.mean, posterior.lower, posterior.upper))
    return f"{middle} ({lower} to {upper})"


def total_text(total: float) -> str:
    """A count of conversions is exact, and a sum of amounts is rounded like an estimate."""
    return units.count(total) if total.is_integer() else units.estimate(total)


def outcomes_text(summary: Any) -> str:
    """What has been learned of a count or a sum, and what its cap and its floor cut off."""
    text = f"{units.estimate(summary.mean)} a visitor, with an sd of {units.estimate(summary.sd)}"
    bounds = [
        f"a {name} of {units.estimate(getattr(summary, name))}"
        for name in filter(summary.HasField, ("cap", "floor"))
    ]
    cut = f"; {units.share(summary.share_cut)} of the value is cut off by {' and '.join(bounds)}"
    return text + cut * bool(bounds)
