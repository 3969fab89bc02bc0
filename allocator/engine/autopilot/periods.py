"""A period is a stretch of assignments that were all drawn with the same shares.

It holds everything that was decided before its first visitor came. So the evidence from those
visitors is valid however it was decided, and `verify` can recompute it from the stored periods.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

HOLDOUT_ARM = 0
FIRST_DEFAULT_ARM = 1
"""It shows the same as the holdout, but competes for traffic like any candidate."""
WHOLE = 10_000
"""What the weights of a period add up to."""


class Test(NamedTuple):
    """A test of a challenger against the champion. The order of the fields is a stored format."""

    number: int
    arm: int
    alpha: float


@dataclass(slots=True)
class Period:
    """The field names are a stored format."""

    start: int
    """The position of its first assignment."""
    weights: str
    """The holdout and each arm that is held, as in "0:200,1:300,2:9500"."""
    champion: int
    test: Test | None
    guardrail_alpha: float
    caps: list[tuple[float, float] | None]
    """For each goal, the least and the most that an outcome counts as, once they are known."""
    unit: float
    """The amount of the first goal that steers like one conversion."""
    arrived: float = 0.0
    """The conversions of its visitors that steering has yet to allow for."""

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Period":
        return cls(**{**stored, "test": stored["test"] and Test(*stored["test"])})

    @staticmethod
    def at(periods: Sequence["Period"], position: int) -> "Period":
        """The one of these, in order, that holds this assignment."""
        return periods[bisect_right(periods, position, key=attrgetter("start")) - 1]

    @property
    def weight_of(self) -> dict[int, int]:
        """Each arm's weight. The first default's includes the holdout's."""
        return _read_weights(self.weights)

    def conversions(self, value: float | None) -> float:
        """What an outcome on the first goal steers like: nothing, until that has a cap."""
        if not value or self.caps[0] is None:
            return 0.0
        floor, cap = self.caps[0]
        return min(max(value, floor), cap) / self.unit


def write_weights(weights: dict[int, int]) -> str:
    return ",".join(f"{arm}:{weight}" for arm, weight in weights.items())


@lru_cache(maxsize=1024)
def _read_weights(text: str) -> dict[int, int]:
    weights = {int(arm): int(weight) for arm, weight in (e.split(":") for e in text.split(","))}
    weights[FIRST_DEFAULT_ARM] += weights[HOLDOUT_ARM]
    return weights
