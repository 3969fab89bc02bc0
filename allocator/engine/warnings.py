"""What about a program needs a person's attention, whatever its kind."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum, auto

from allocator.engine.state import State

_FEWEST_LATE = 5
_LATE_SHARE = 0.05
_CAUGHT_SHARE = 0.99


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
    """Whether outcomes have stopped, or come after their windows."""
    counts, spell, delays = state.counts, state.tracking.spell, state.tracking.delays
    if spell and spell.end_ms is None:
        never = "" if counts.outcomes else ", and none has ever been"
        yield ProgramWarning(
            WarningKind.NO_OUTCOMES,
            f"No outcome has been reported for the last {counts.visitors_since_outcome:,} "
            f"visitors{never}. Their silence is held, so that it decides nothing. Check that "
            "routers report outcomes; once they do, the program goes on by itself. If the silence "
            "is real, resume the program and have it counted.",
        )
    if delays.late >= max(_FEWEST_LATE, _LATE_SHARE * delays.count):
        needed_ms = max(delays.covering_ms(_CAUGHT_SHARE), state.settings.window_ms + 1)
        yield ProgramWarning(
            WarningKind.LATE_OUTCOMES,
            f"{min(delays.late / delays.count, 1):.0%} of recent conversions were reported after "
            "their window, and counted as silence. An outcome_window of "
            f"{_round_up(needed_ms)} would have caught them.",
        )


def _round_up(duration_ms: float) -> str:
    """A duration of at least this length, written as a program file takes it."""
    units = (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000))
    unit, length_ms = next((each for each in units if duration_ms > 2 * each[1]), ("s", 1000))
    return f"{math.ceil(duration_ms / length_ms)}{unit}"
