"""The seam for metrics: everything that the rest of the code may ask about a measurement."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from allocator import limits, units
from allocator.engine.metrics.observer import Observer, Question
from allocator.engine.metrics.observer import Results as Results
from allocator.engine.metrics.outcomes import Caps, Outcomes
from allocator.stats.priors import Floats

# Until a rate is stated or measured, this share of visitors are taken to convert.
USUAL_RATE = 0.04
# A refund is no larger than an order, so it is wild at this many times the 99th percentile.
_WILD_REFUND = 2


@dataclass(frozen=True)
class Metric(ABC):
    """One kind of measurement, with the settings that a goal or a search gives it.

    A subclass refuses settings that do not suit it by raising `ValueError` in `__post_init__`.
    """

    name: ClassVar[str]
    aggregation: ClassVar[str]
    """The value of the setting `aggregation` that selects it."""
    quantity: ClassVar[str]
    """What people call the average outcome, such as "rate"."""
    mean_range: ClassVar[tuple[float, float]]
    """The lowest and the highest that an average outcome can be."""
    ab_rules: ClassVar[frozenset[str]]
    """The stopping rules of an A/B test that can judge it."""
    sd_follows_mean: ClassVar[bool]
    """Whether the mean of the outcomes fixes their spread, so that nobody has to state it."""
    difference_scale: ClassVar[float] = 1
    difference_unit: ClassVar[str] = ""
    """People read a difference of two means times that scale, in this unit."""

    silence: float = 0.0
    """The outcome of a visitor for whom none is reported within the window."""
    cap: float | None = None
    """Larger outcomes count as this value."""
    floor: float | None = None
    """Smaller outcomes count as this value."""
    cap_percentile: float | None = None
    """If set, the cap and the floor that are not stated are learned. See `caps`."""
    cuts_wild_values: bool = False
    """Whether outcomes far beyond all earlier ones are cut even without `cap_percentile`."""
    event: str = ""
    """The name of the events that it listens for, or an empty string."""

    @property
    def accumulates(self) -> bool:
        """Whether an outcome can still change, so that only the window's end resolves it."""
        return False

    @abstractmethod
    def add(self, so_far: float | None, value: float) -> float | None:
        """A visitor's outcome after one more event. None is no outcome yet."""

    @staticmethod
    def event_fault(value: float) -> str:
        """Why no event can have this value, or an empty string if it is valid."""
        if abs(value) <= limits.OUTCOME_MAGNITUDE:
            return ""
        return f"value is {value!r}, but must be finite and within {limits.OUTCOME_MAGNITUDE:g}"

    def caps(self, earlier: Outcomes, wild: float = Observer.wild) -> Caps:
        """The floor and the cap for later visitors: as stated, or else learned from earlier ones.

        Both are learned from the outcomes' sizes, so refunds count even if none has been seen yet.
        """
        lowest, highest = -math.inf, math.inf
        if self.cap_percentile is not None:
            if size := earlier.size_at(self.cap_percentile):
                lowest, highest = -size, size
        elif self.cuts_wild_values and (size := earlier.size_at(99)):
            lowest, highest = -_WILD_REFUND * size, wild * size
        floor, cap = self.floor, self.cap
        if self.cuts_wild_values and self.cap_percentile != 100 and cap is not None and cap > 0:
            lowest = max(lowest, -cap)
        if floor is None and -math.inf < lowest < (math.inf if cap is None else cap):
            floor = lowest
        if cap is None and (-math.inf if floor is None else floor) < highest < math.inf:
            cap = highest
        return Caps(floor, cap)

    @property
    def learns_caps(self) -> bool:
        """Whether outcomes can be of any size, so that earlier ones must say what is too large."""
        return not all(map(math.isfinite, self.mean_range))

    def bounds(self, earlier: Outcomes, wild: float) -> tuple[float, float] | None:
        """The least and the most that a later outcome can count as, once both are known."""
        floor, cap = self.caps(earlier, wild) if self.learns_caps else self.mean_range
        return None if floor is None or cap is None else (floor, cap)

    @abstractmethod
    def fault(self, value: float) -> str:
        """Why this is not a valid outcome, or an empty string if it is one."""

    @abstractmethod
    def observer(self, question: Question) -> Observer:
        """How a search that asks this question turns outcomes into observations."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, means: Floats, sd: float | None) -> Floats:
        """An outcome for each of a simulated site's visitors, given what each is expected to do."""

    @abstractmethod
    def show(self, mean: float, *, exact: bool = False) -> str:
        """An average outcome as people read it: an estimate, or else a value that they stated."""

    @abstractmethod
    def show_total(self, total: float) -> str:
        """A sum of outcomes as people read it, such as "1,290 conversions"."""

    @property
    def total_name(self) -> str:
        """What people call the sum of all visitors' outcomes."""
        return f"{self.event or 'outcome'} value"

    def show_basis(self, total: float, visitors: int) -> str:
        """What an average outcome rests on, such as "1,200 visitors"."""
        return units.count(visitors, "visitor")

    def dispersion(self, value: float | None) -> float:
        """The usual mean square of converters' outcomes over the square of their mean, `value`."""
        return 1.0

    def variation(self, rate: float | None, value: float | None = None) -> float:
        """A guess at the sd of a visitor's outcome, over its mean, for forecasts.

        `rate` is the share of visitors who convert, and `value` is what each of those brings.
        """
        return math.sqrt(max(self.dispersion(value) / (rate or USUAL_RATE) - 1, 0.01))

    def as_goal(self) -> dict[str, object]:
        """The settings of an A/B test's goal that measures the same."""
        listens = {"event": self.event, "aggregation": self.aggregation} if self.event else {}
        return {"silence_value": self.silence, "cap": self.cap, **listens}

    def bound_difference(self, low: float, high: float) -> tuple[float, float]:
        """The part of an interval for a difference of two means that is possible."""
        widest = self.mean_range[1] - self.mean_range[0]
        return max(low, -widest), min(high, widest)
