"""Why a candidate stopped. The values are a stored format."""

from enum import StrEnum, auto


class Cause(StrEnum):
    # In a search.
    THRESHOLD = auto()
    HORIZON = auto()
    # In an A/B test.
    BETTER = auto()
    WORSE = auto()
    GUARDRAIL = auto()
    INCONCLUSIVE = auto()
    # In an autopilot, beside BETTER and GUARDRAIL.
    OUTCLASSED = auto()
    FADED = auto()
    # In any kind of program.
    WITHDRAWN = auto()
    NEW_CONTROL = auto()
    """The default changed, so the candidate starts again. This is not its last decision."""
