"""What about a program needs a person's attention, whatever its kind."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum, auto

from allocator.engine.state import State

_FEWEST_SILENT_VISITORS = 100
# A silence this many times the usual gap between outcomes has a chance of 1 in 22,000.
_USUAL_GAPS = 10


class WarningKind(StrEnum):
    QUEUE_RUNNING_DRY = auto()
    NO_OUTCOMES = auto()
    SAMPLE_RATIO_MISMATCH = auto()
    PRIOR_MISFIT = auto()


@dataclass(frozen=True, slots=True)
class ProgramWarning:
    kind: WarningKind
    message: str


MISMATCH = ProgramWarning(
    WarningKind.SAMPLE_RATIO_MISMATCH,
    "The arms' reported visitors differ from the intended split by more than chance. "
    "One arm may be losing reports, so distrust the results until you know why.",
)


def tracking_warnings(state: State, expected_rate: float | None) -> Iterator[ProgramWarning]:
    counts = state.counts
    silent = counts.visitors_since_outcome - sum(run.unresolved for run in state.runs.values())
    if counts.outcomes:
        usual_gap = (counts.visitors - counts.visitors_since_outcome) / counts.outcomes
    else:
        usual_gap = 1 / expected_rate if expected_rate else 0
    if silent >= max(_FEWEST_SILENT_VISITORS, _USUAL_GAPS * usual_gap):
        yield ProgramWarning(
            WarningKind.NO_OUTCOMES,
            f"The last {silent:,} visitors' windows ended without one outcome. Check that routers "
            "report outcomes, and within the window: silence counts against candidates.",
        )
