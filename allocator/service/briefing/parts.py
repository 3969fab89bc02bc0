"""What a briefing is made of, and the phrases that every kind of program uses."""

import json
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple

from allocator import units
from allocator.engine.ab.results import Comparison
from allocator.engine.metrics import Metric
from allocator.engine.state import State
from allocator.service.labels import quoted

_VISITORS = 1000


class NextStep(StrEnum):
    WAIT = auto()
    SUBMIT = auto()
    SET_UP = auto()
    RESUME = auto()
    REFIT = auto()
    PROMOTE = auto()
    CONFIRM = auto()
    CREATE = auto()


@dataclass(frozen=True, slots=True)
class Briefing:
    """It mirrors the message in `program.proto`."""

    sentence: str
    next_step: NextStep
    candidate_id: str
    """The candidate that the step concerns, if any."""


class Advice(NamedTuple):
    """The second half of the sentence, and the step that it asks for."""

    text: str
    step: NextStep
    candidate_id: str = ""


class Finding(NamedTuple):
    """The first half of the sentence, and what to do if nothing else is more pressing."""

    text: str
    advice: Advice


def name_of(candidate_id: str, payload_text: str) -> str:
    return quoted(json.loads(payload_text), candidate_id)


def tested_effect(
    state: State, metric: Metric | None, result: Comparison, lower_is_better: bool
) -> str:
    """What an A/B test found of its winner. With a `metric`, it also says what that is worth.

    A winner's raw lift is too high on average, so the shrunken one is used where there is one.
    """
    lift, difference, name = result.lift, result.difference or 0, "a lift"
    if result.shrunk_lift is not None and result.control_mean is not None:
        lift, name = result.shrunk_lift, "an expected lift"
        difference = lift * abs(result.control_mean)
    said = [] if lift is None else [f"has {name} of about {units.lift(lift)}"]
    if metric:
        said.append(worth(state, metric, difference, lower_is_better))
    return " and ".join(said) or "beat the control"


def worth(state: State, metric: Metric, difference: float, lower_is_better: bool) -> str:
    """What a difference in the mean outcome would come to, if every visitor saw it."""
    verb = "add" if difference >= 0 else "save" if lower_is_better else "cost"
    weekly = _weekly_visitors(state)
    total = metric.show_total(abs(difference) * (weekly or _VISITORS))
    return f"would {verb} about {total} {'a week' if weekly else f'per {_VISITORS:,} visitors'}"


def _weekly_visitors(state: State) -> float | None:
    """As measured. Less than a day's traffic says too little of a week's."""
    meter, day_ms = state.meter, 86_400_000
    supply = meter.supply() if meter.faded_ms - meter.start_ms >= day_ms else None
    return supply.visitors_per_week / state.settings.traffic_share if supply else None
