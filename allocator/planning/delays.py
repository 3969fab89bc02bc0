"""How long visitors take to convert: a log-normal time, cut off by the outcome window."""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import numpy as np
from scipy import special

from allocator.engine.search.settings import Supply

_WEEK = timedelta(weeks=1)
# Unstated delays have these shares of the window: 3 minutes and 4 hours, in a day.
_USUAL_MEDIAN = 1 / 480
_USUAL_P90 = 1 / 6
_P90_SCORE = float(special.ndtri(0.9))
# Fitted to runs of the engine.
_OVERTAKING = 0.7
_AGES = np.geomspace(1e-6, 1, 1000)


@dataclass(frozen=True, slots=True)
class Delays:
    """Times are in weeks. The median and the 90th percentile count late conversions too."""

    median: float
    p90: float

    @classmethod
    def stated(cls, supply: Supply) -> Self | None:
        if supply.delay is None:
            return None
        return cls(supply.delay / _WEEK, (supply.delay_p90 or supply.delay) / _WEEK)

    @classmethod
    def usual(cls, window: float) -> Self:
        return cls(_USUAL_MEDIAN * window, _USUAL_P90 * window)

    @property
    def _sd(self) -> float:
        return max(math.log(self.p90 / self.median) / _P90_SCORE, 1e-6)

    def share_within(self, window: float) -> float:
        return float(special.ndtr(math.log(window / self.median) / self._sd))

    def wait(self, window: float) -> float:
        """How long a candidate that can rest takes visitors after the one who seals its fate.

        That is the mean delay, and more where conversions overtake each other: while some of the
        earlier ones are missing, the later ones can keep the candidate between its thresholds.
        """
        times = window * _AGES
        scores = np.log(times / self.median) / self._sd
        logs = special.log_ndtr(scores)
        arrived = np.exp(logs - logs[-1])
        waiting = 1 - arrived + _OVERTAKING * np.sqrt(arrived * (1 - arrived))
        return float(np.minimum(waiting, 1) @ np.diff(times, prepend=0))
