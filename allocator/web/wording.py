"""Values as people read them. Each is a filter in the templates."""

import json
from collections.abc import Callable
from datetime import datetime
from typing import Any

from pydantic import JsonValue

from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.metrics import Metric
from allocator.engine.search.policy import Posterior
from allocator.engine.search.run import Provisional
from allocator.engine.search.settings import Search
from allocator.service.labels import clip as clip
from allocator.service.labels import label as label

_UNKNOWN = "\u2013"


def counted(number: float, noun: str = "") -> str:
    return f"{number:,.0f} {noun}{'s' * (number != 1)}" if noun else f"{number:,.0f}"


def figure(value: float | None, digits: int = 3, sign: str = "") -> str:
    if value is None:
        return _UNKNOWN
    whole = 10 ** (digits - 1) <= abs(value) < 1e15
    return format(value, f"{sign},.0f" if whole else f"{sign}.{digits}g").replace("-", "\u2212")


def percent(share: float | None, sign: str = "") -> str:
    return _UNKNOWN if share is None else f"{share:{sign},.1%}".replace("-", "\u2212")


def mean(value: float | None, metric: Metric) -> str:
    """An average outcome, such as a rate."""
    return _UNKNOWN if value is None else metric.show(value).replace("-", "\u2212")


def difference(value: float | None, metric: Metric) -> str:
    """A difference of two means, in the metric's unit for that."""
    return figure(None if value is None else metric.difference_scale * value, sign="+")


def p_value(value: float | None) -> str:
    return "< 0.0001" if value is not None and value < 1e-4 else figure(value, 2)


def lifts(posterior: Posterior) -> tuple[float, float, float] | None:
    """The estimated lift with its lower and upper bound, if all three can be told."""
    middle, lower, upper = posterior.lift, posterior.lift_lower, posterior.lift_upper
    return None if middle is None or lower is None or upper is None else (middle, lower, upper)


def estimate(posterior: Posterior, search: Search) -> tuple[str, str]:
    """A candidate's estimate, and its credible interval."""
    if known := lifts(posterior):
        middle, lower, upper = (percent(each, "+") for each in known)
    else:
        means = posterior.mean, posterior.lower, posterior.upper
        middle, lower, upper = (mean(each, search.primary_metric) for each in means)
    return middle, f"{lower} to {upper}"


def arms(early: Provisional) -> list[tuple[str, str]]:
    """The candidate's rate and then the control's, each with the counts behind it."""
    both = (early.conversions, early.visitors), (early.control_conversions, early.control_visitors)
    return [
        (percent(converted / visitors if visitors else None), f"{converted:,} of {visitors:,}")
        for converted, visitors in both
    ]


def verdict(decision: Decision) -> str:
    if decision.cause is Cause.NEW_CONTROL:
        return "restarted"
    if not decision.confirms_sequence:
        return decision.verdict
    return "confirmed" if decision.verdict is Verdict.DISCOVERED else "not_confirmed"


def document(value: JsonValue) -> str:
    return json.dumps(value, ensure_ascii=False, indent=2)


def moment(time: datetime) -> str:
    return f"{time.day} {time:%b %Y, %H:%M} UTC"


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
        *(counted, figure, percent, mean, difference, p_value, estimate, arms),
        *(verdict, label, document, moment, words, sentence),
    )
}
