"""What an autopilot reports. The types mirror `autopilot.proto`."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum, auto

from allocator.engine.metrics.outcomes import OutcomeSummary


class ReignCause(StrEnum):
    """The values are a stored format."""

    PROVEN = auto()
    APPROVED = auto()
    UNDONE = auto()
    FADED = auto()
    GUARDRAIL = auto()


class Role(StrEnum):
    CHAMPION = auto()
    CHALLENGER = auto()
    AWAITING_APPROVAL = auto()
    FORMER_CHAMPION = auto()
    TRIAL = auto()
    RETIRING = auto()
    HOLDOUT = auto()


@dataclass(frozen=True, slots=True)
class Proof:
    """The field names are a stored format. An empty id stands for the first default."""

    candidate_id: str
    rival_id: str
    goal_id: str
    observations: int
    rival_observations: int
    lift: float | None
    p_value: float
    alpha: float
    changed_default: bool = False
    position: int = 0
    """The last assignment that it counts."""


@dataclass(frozen=True, slots=True)
class GainPoint:
    time: datetime
    visitors: int
    lift: float
    lift_low: float
    lift_high: float


@dataclass(frozen=True, slots=True)
class Reign:
    candidate_id: str
    start_time: datetime
    cause: ReignCause


@dataclass(frozen=True, slots=True)
class Standing:
    candidate_id: str
    role: Role
    share: float
    visitors: int
    conversions: float
    lift: float
    lift_low: float
    lift_high: float
    chance_of_best: float


@dataclass(frozen=True, slots=True)
class Gain:
    lift: float | None = None
    lift_low: float | None = None
    lift_high: float | None = None
    extra_conversions: float | None = None
    extra_conversions_low: float | None = None
    extra_conversions_high: float | None = None
    visitors: int = 0
    conversions: float = 0.0
    holdout_visitors: int = 0
    holdout_conversions: float = 0.0
    outcomes: OutcomeSummary | None = None
    history: tuple[GainPoint, ...] = ()
    champions: tuple[Reign, ...] = ()
    traffic: tuple[Standing, ...] = ()
    test: Proof | None = None
