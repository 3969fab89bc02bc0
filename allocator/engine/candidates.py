"""Where a candidate is in its life. The values are a stored format."""

from enum import StrEnum, auto


class CandidateState(StrEnum):
    """The last three have the values of the verdicts that lead to them."""

    QUEUED = auto()
    RUNNING = auto()
    DISCOVERED = auto()
    REJECTED = auto()
    WITHDRAWN = auto()


class ConfirmationState(StrEnum):
    RUNNING = auto()
    CONFIRMED = auto()
    NOT_CONFIRMED = auto()
