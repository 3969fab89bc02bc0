"""What about a program needs a person's attention, whatever its kind."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum, auto

from allocator import units
from allocator.engine.attributes import AttributeFaults
from allocator.engine.metrics import Metric
from allocator.engine.state import State

_FEWEST_LATE = 5
_LATE_SHARE = 0.05
_CAUGHT_SHARE = 0.99
_UNUSABLE_SHARE = 0.05
# A goal is missed once another has had this many outcomes.
_OTHER_GOALS_OUTCOMES = 20


class WarningKind(StrEnum):
    QUEUE_RUNNING_DRY = auto()
    NO_OUTCOMES = auto()
    SAMPLE_RATIO_MISMATCH = auto()
    PRIOR_MISFIT = auto()
    LATE_OUTCOMES = auto()
    RETURNING_VISITORS = auto()
    PROMOTION_UNPROVEN = auto()
    PROMOTION_UNSEEN = auto()
    PAYLOAD_MISMATCH = auto()
    UNUSABLE_ATTRIBUTE = auto()
    GOAL_WITHOUT_OUTCOMES = auto()


@dataclass(frozen=True, slots=True)
class ProgramWarning:
    kind: WarningKind
    message: str


MISMATCH = ProgramWarning(
    WarningKind.SAMPLE_RATIO_MISMATCH,
    "The arms' reported visitors differ from the intended split by more than chance. "
    "One arm may be losing reports, so distrust the results until you know why.",
)


def tracking_warnings(state: State) -> Iterator[ProgramWarning]:
    """Whether outcomes have stopped, never come for some goal, or come after their windows."""
    counts, spell, delays = state.counts, state.tracking.spell, state.tracking.delays
    metrics = state.settings.metrics
    if spell and spell.end_ms is None:
        never = "" if counts.outcomes else ", and none has ever been"
        yield ProgramWarning(
            WarningKind.NO_OUTCOMES,
            f"No outcome has been reported for the last "
            f"{units.count(counts.visitors_since_outcome, 'visitor')}{never}. Their silence is "
            f"held, so that it decides nothing. Check that routers {_how_to_tell(*metrics)}; once "
            "they do, the program goes on by itself. If the silence is real, resume the program "
            "and have it counted.",
        )
    by_goal = state.tracking.outcomes_by_goal
    if max(by_goal.values(), default=0) >= _OTHER_GOALS_OUTCOMES:
        for index, (goal_id, metric) in enumerate(state.settings.kind.metrics.items()):
            if index not in by_goal:
                yield ProgramWarning(
                    WarningKind.GOAL_WITHOUT_OUTCOMES,
                    f"The goal {goal_id!r} has had no outcome, while the others have had "
                    f"{units.count(sum(by_goal.values()))}. Unless it is that rare, check that "
                    f"routers {_how_to_tell(metric)} for it.",
                )
    if delays.late >= max(_FEWEST_LATE, _LATE_SHARE * delays.count):
        needed_ms = max(delays.covering_ms(_CAUGHT_SHARE), state.settings.window_ms + 1)
        yield ProgramWarning(
            WarningKind.LATE_OUTCOMES,
            f"{units.share(min(delays.late / delays.count, 1))} of recent conversions were "
            "reported after their window, and counted as silence. An outcome_window of "
            f"{_round_up(needed_ms)} would have caught them.",
        )


def attribute_warnings(state: State, unstored: AttributeFaults) -> Iterator[ProgramWarning]:
    """Whether the audience often cannot test an attribute. A server adds its own recent counts."""
    audience, faults = state.settings.audience, state.tracking.attribute_faults + unstored
    for name, needs in audience.needs.items() if audience else ():
        counts = {
            "missing": faults.missing.get(name, 0),
            f"not {needs}": faults.mistyped.get(name, 0),
        }
        if sum(counts.values()) >= max(1, _UNUSABLE_SHARE * faults.visitors):
            seen = (
                f"{how} for {units.share(n / faults.visitors)}" for how, n in counts.items() if n
            )
            yield ProgramWarning(
                WarningKind.UNUSABLE_ATTRIBUTE,
                f"The attribute {name!r} was {' and '.join(seen)} of recent visitors, which "
                "failed the audience's condition on it. Check what routers send. If it is "
                "optional, put a condition that it is present before that one.",
            )


def _how_to_tell(*metrics: Metric) -> str:
    events = dict.fromkeys(repr(metric.event) for metric in metrics if metric.event)
    return f"send the event {' or '.join(events)}" if events else "report outcomes"


def _round_up(duration_ms: float) -> str:
    """A duration of at least this length, in whole days, hours, minutes or seconds."""
    step_ms = next((ms for ms in (86_400_000, 3_600_000, 60_000) if duration_ms > 2 * ms), 1000)
    return units.duration(timedelta(milliseconds=step_ms * math.ceil(duration_ms / step_ms)))
