"""Values as people read them. Each is a filter in the templates."""

import json
import math
import re
from collections.abc import Callable
from datetime import datetime
from typing import Any

from pydantic import JsonValue

from allocator import units
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.metrics import Metric
from allocator.engine.search.run import Provisional
from allocator.engine.settings import Program
from allocator.service.labels import label
from allocator.service.results import Result, of_standing

_AUTOPILOT_STATES = {"discovered": "proven", "rejected": "retired"}


def mean(value: float | None, metric: Metric) -> str:
    """An average outcome, such as a rate."""
    return units.UNKNOWN if value is None else metric.show(value)


def difference(value: float | None, metric: Metric) -> str:
    """A difference of two means, in the metric's unit for that."""
    return units.estimate(None if value is None else metric.difference_scale * value, signed=True)


def signed(value: float | None) -> str:
    return units.estimate(value, signed=True)


def estimate(result: Result, metric: Metric) -> str:
    return _shown(result.estimate, result, metric)


def interval(result: Result, metric: Metric) -> str:
    if result.low is None:
        return "Not enough data" if result.estimate is None else "No interval yet"
    return bounds(result.low, result.high, lambda value: _shown(value, result, metric))


def bounds(low: float, high: float | None, show: Callable[[float], str]) -> str:
    """An interval, which may have no upper end yet."""
    if high is None or math.isinf(high):
        return f"{show(low)} or more"
    return f"{show(low)} to {show(high)}"


def caps(floor: float | None, cap: float | None) -> str:
    """What a metric's outcomes are cut to. At least one of the two is set."""
    if floor is None:
        return f"{units.estimate(cap)} or less"
    return bounds(floor, cap, units.estimate)


def _shown(value: float | None, result: Result, metric: Metric) -> str:
    return units.lift(value) if result.is_lift else mean(value, metric)


def arms(early: Provisional, metric: Metric) -> list[tuple[str, str]]:
    """The candidate's average outcome and then the control's, each with what it rests on."""

    def arm(total: float, visitors: int) -> tuple[str, str]:
        basis = metric.show_basis(total, visitors)
        return mean(total / visitors if visitors else None, metric), basis

    return [arm(early.total, early.visitors), arm(early.control_total, early.control_visitors)]


def extra(metric: Metric) -> str:
    """The title of what an autopilot has added to the sum of all outcomes."""
    return f"Extra {metric.total_name}"


def verdict(decision: Decision) -> str:
    if decision.cause is Cause.NEW_CONTROL:
        return "restarted"
    if decision.proof and decision.proof.changed_default:
        return "promoted" if decision.verdict is Verdict.DISCOVERED else "replaced"
    if decision.cause is Cause.OUTCLASSED:
        return "retired"
    if not (decision.confirms_sequence and decision.comparison):
        return decision.verdict
    return "confirmed" if decision.verdict is Verdict.DISCOVERED else "not_confirmed"


def readable_id(candidate_id: str) -> str:
    """The id, unless it is a digest, as it is for a candidate that was submitted without one."""
    return "" if re.fullmatch("[0-9a-f]{16}", candidate_id) else candidate_id


def state_in(state: str, program: Program) -> str:
    """A candidate's state, or a verdict, in the word that this kind of program uses for it."""
    return _AUTOPILOT_STATES.get(state, state) if program.autopilot else state


def document(value: JsonValue) -> str:
    return json.dumps(value, ensure_ascii=False, indent=2)


def moment(time: datetime) -> str:
    return f"{day(time)}, {time:%H:%M} UTC"


def day(time: datetime) -> str:
    return f"{time.day} {time:%b %Y}"


def words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def sentence(message: str) -> str:
    """Errors are worded for a terminal: no capital and no full stop."""
    # A file's or a setting's name keeps its case.
    if message.partition(" ")[0].isalpha():
        message = message[0].upper() + message[1:]
    return message if message.endswith((".", "?")) else f"{message}."


FILTERS: dict[str, Callable[..., Any]] = {
    each.__name__: each
    for each in (
        *(mean, difference, estimate, interval, arms, extra, caps, bounds, signed, day),
        *(verdict, label, readable_id, state_in, document, moment, words, sentence),
    )
} | {"as_result": of_standing}
