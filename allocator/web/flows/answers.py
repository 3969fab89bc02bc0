"""From a person's answers about their site to a program of each kind, and its forecast."""

import math
from collections.abc import Callable
from functools import partial
from string import ascii_lowercase
from typing import Any, NamedTuple

from allocator import limits
from allocator.engine.metrics.base import USUAL_RATE
from allocator.engine.settings import Program
from allocator.errors import InvalidInput
from allocator.files import candidates_from_lines
from allocator.planning.ab_test import forecast_lengths
from allocator.planning.autopilot import Prospects, forecast_gain
from allocator.planning.plans import plan
from allocator.planning.questions import Questions
from allocator.web.flows.editable import read_payload
from allocator.web.forms import Form

_TARGETS = ("lift", "above", "below")
_AGGREGATIONS = {"conversions": "any", "count": "count", "spend": "sum", "order_value": "sum"}

FIELDS = {
    "default_payload": "payload",
    "candidates_once": "candidates_per_week",
    "ab_test.variants": "variants",
    "ab_test.goals": "event",
    # The first goal has the event that is measured, so a fault in a later one is the guardrail's.
    **dict.fromkeys(("ab_test.goals[1]", "ab_test.goals[2]"), "guardrail"),
    "ab_test.goals[0].covariate": "predictor",
    "autopilot.metric": "event",
    "autopilot.guardrails": "guardrail",
    **dict.fromkeys((*_TARGETS, "search", "threshold", "lower_is_better"), "target"),
    **{f"search.supply.{name}": name for name in ("visitors_per_week", "delay", "delay_p90")},
    **{f"search.supply.candidates_{when}": "candidates_per_week" for when in ("once", "per_week")},
    **{f"search.prior.{form}.spread": "spread" for form in ("lift", "rate")},
}
"""The question that each setting comes from, where their names differ.

No question may have the name of one of `uploading.OPTIONS`, which are dropped with their file.
"""


class Answers(NamedTuple):
    program: Program
    forecast: Callable[[], object]
    """Slow work, whose result the kind's own part of the page shows."""


def read_answers(kind: str, form: Form) -> Answers:
    if not form["program_id"]:
        raise InvalidInput("give the program a name", field="program_id")
    settings: dict[str, Any] = {
        name: form[name] for name in ("program_id", "description", "preview_url")
    }
    if form["payload"]:
        settings["default_payload"] = read_payload(form, "payload")
    if form["outcome_window"]:
        settings["outcome_window"] = form.duration("outcome_window")
    return _READERS[kind](form, settings)


def _search(form: Form, settings: dict[str, Any]) -> Answers:
    if (target := form["target_kind"] or "lift") not in (*_TARGETS, "fall"):
        raise InvalidInput("choose what makes a winner", field="target")
    is_lift, adds_up = target in ("lift", "fall"), _measure(form) != "conversions"
    # The page does not ask for an observation_sd, but scripts that post to it may state one.
    is_mean = not is_lift and (adds_up or form["observation_sd"])
    level = form.number if is_mean else form.fraction
    readers: dict[str, Callable[[str], object]] = {
        "spread": level,
        "typical_rate": form.number if form["observation_sd"] else form.fraction,
        "typical_lift": form.fraction,
        **dict.fromkeys(
            ("observation_sd", "max_running", *["typical_value"] * adds_up), form.number
        ),
        **dict.fromkeys(("delay", "delay_p90", "outcome_window"), form.duration),
    }
    answers = {name: read(name) for name, read in readers.items() if form[name]}
    for name in () if is_lift else ("typical_rate", *["typical_value"] * adds_up, "spread"):
        if name not in answers:
            raise InvalidInput("a search for a fixed level needs this answer", field=name)
    answers["lift" if is_lift else target] = level("target")
    answers["lower_is_better"] = target == "fall" or _lower_is_better(form)
    stated = Questions.parse(answers | _metric(form) | _supply(form)).program().to_dict()
    if cap := _cap(form):
        stated["search"]["metric"] |= cap
    program = Program.parse(stated | settings)
    return Answers(program, partial(plan, program))


def _autopilot(form: Form, settings: dict[str, Any]) -> Answers:
    autopilot: dict[str, Any] = {
        "metric": _metric(form) | _cap(form) or None,
        "lower_is_better": _lower_is_better(form),
    }
    if event := _guardrail(form):
        guardrail = {"goal_id": event, "metric": {"event": event}, "lower_is_better": True}
        autopilot["guardrails"] = [guardrail]
    program = Program.parse(settings | {"autopilot": autopilot})
    site = {name: form.fraction(name) for name in ("spread", "typical_lift") if form[name]}
    mean, sd = _usual_outcome(form, program)
    if _measure(form) != "conversions":
        site |= {"typical_rate": mean, "observation_sd": sd}
    elif form["typical_rate"]:
        site["typical_rate"] = mean
    return Answers(program, partial(forecast_gain, program, Prospects.parse(site | _supply(form))))


def _ab_test(form: Form, settings: dict[str, Any]) -> Answers:
    try:
        listed = candidates_from_lines(form["variants"], default=settings.get("default_payload"))
    except InvalidInput as error:
        raise InvalidInput(str(error), field="variants") from None
    if len(listed) > limits.VARIANTS:
        raise InvalidInput(
            f"a test takes up to {limits.VARIANTS} variants; for more, find winners with a search",
            field="variants",
        )
    # The control is A.
    variants = [
        {"candidate_id": letter, "payload": each["payload"]}
        for letter, each in zip(ascii_lowercase[1:], listed, strict=False)
    ]
    program = Program.parse(settings | {"ab_test": {"variants": variants, "goals": _goals(form)}})
    assert program.ab_test
    site = (
        program.outcome_window,
        _positive(form, "visitors_per_week"),
        *_usual_outcome(form, program),
    )
    return Answers(program, partial(forecast_lengths, program.ab_test, *site))


def _goals(form: Form) -> list[dict[str, Any]]:
    metric = _metric(form)
    primary = {"goal_id": form["event"] or "conversion", "lower_is_better": _lower_is_better(form)}
    goals = [primary | metric | _cap(form)]
    if _measure(form) == "order_value":
        goals[0] |= {"goal_id": "spend", "denominator": "orders"}
        goals.append(metric | {"goal_id": "orders", "aggregation": "count"})
    if form["predictor"]:
        if _measure(form) == "order_value":
            raise InvalidInput("spend per order cannot use this; leave it empty", field="predictor")
        goals[0]["covariate"] = form["predictor"]
    if event := _guardrail(form):
        goals.append({"goal_id": event, "event": event, "guardrail": True, "lower_is_better": True})
    return goals


def _measure(form: Form) -> str:
    if (measure := form["measure"] or "conversions") not in _AGGREGATIONS:
        raise InvalidInput("choose what to measure", field="measure")
    return measure


def _metric(form: Form) -> dict[str, Any]:
    """It is empty for conversions that routers report to the program itself."""
    if form["event"]:
        return {"event": form["event"], "aggregation": _AGGREGATIONS[_measure(form)]}
    if _measure(form) != "conversions":
        raise InvalidInput("name the event that is added up, such as purchase", field="event")
    return {}


def _cap(form: Form) -> dict[str, float]:
    """Its field is hidden for conversions, so there it is ignored."""
    is_stated = form["largest"] and _measure(form) != "conversions"
    return {"cap": _positive(form, "largest")} if is_stated else {}


def _guardrail(form: Form) -> str:
    if form["guardrail"] and form["guardrail"] == form["event"]:
        raise InvalidInput("this is the event that you measure; name another", field="guardrail")
    return form["guardrail"]


def _lower_is_better(form: Form) -> bool:
    return form["direction"] == "fewer"


def _supply(form: Form) -> dict[str, float]:
    ideas = "candidates_once" if form["candidates_come"] == "once" else "candidates_per_week"
    return {
        "visitors_per_week": form.number("visitors_per_week"),
        ideas: form.number("candidates_per_week"),
    }


def _positive(form: Form, name: str) -> float:
    if (number := form.number(name)) <= 0:
        raise InvalidInput("this must be above 0", field=name)
    return number


def _usual_outcome(form: Form, program: Program) -> tuple[float, float]:
    """A guess at the mean and the standard deviation of one visitor's outcome."""
    metric, measure = program.metrics[0], _measure(form)
    rate = form.fraction("typical_rate") if form["typical_rate"] else USUAL_RATE
    if not 0 < rate <= 1 or (rate == 1 and measure == "conversions"):
        raise InvalidInput("this must be between 0% and 100%", field="typical_rate")
    if measure == "conversions":
        return rate, math.sqrt(rate * (1 - rate))
    value = _positive(form, "typical_value") if form["typical_value"] else None
    if measure == "order_value":
        # Only buyers tell of it, so each visitor is worth that share of an order.
        return value or 1, (value or 1) * metric.variation(1, value) / math.sqrt(rate)
    mean = rate * (value or 1)
    return mean, mean * metric.variation(rate, value)


_READERS = {"search": _search, "autopilot": _autopilot, "ab_test": _ab_test}
