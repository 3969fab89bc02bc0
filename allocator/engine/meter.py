"""What a program measures of its own traffic, from which its pace is set."""

import math
from dataclasses import dataclass, field

from allocator.engine.metrics.outcomes import Outcomes
from allocator.engine.search.settings import Supply

HOUR_MS = 3_600_000
WEEK_MS = 168 * HOUR_MS

_MEMORY_MS = 4 * WEEK_MS
_STRANDED_MEMORY = 200
_FEWEST_CONVERSIONS = 100
# Earlier outcomes lose half of their weight whenever this many are other than 0.
_REMEMBERED_OUTCOMES = 50_000
# This many estimate a week's count to within about 6%.
_SAMPLED_VISITORS = 256


@dataclass(slots=True)
class Meter:
    """Running measurements of a program's traffic. Old counts fade over about four weeks.

    The field names are a stored format.
    """

    start_ms: int
    faded_ms: int
    visitors: float = 0.0
    candidates: float = 0.0
    rejections: int = 0
    stranded_visitors: float = 0.0
    resolved_visitors: int = 0
    observations: int = 0
    """What the resolved visitors made. A shared control's conversion counts once."""
    in_flight: float = 0.0
    """The visitors that a rejection strands, times the candidates that take visitors."""
    enrolled: float = 0.0
    converted: float = 0.0
    """Of the enrolled visitors, those who have been reported with anything but silence."""
    turned_away: set[int] = field(default_factory=set)
    """A sample of the visitors who found no place this week, by some bits of their keys."""
    sampling: int = 1
    """The sample holds one in this many of them."""
    outcomes: Outcomes = field(default_factory=Outcomes)
    """For a numeric metric: those of the resolved visitors, in all arms."""

    def fade(self, now_ms: int) -> None:
        kept = math.exp((self.faded_ms - now_ms) / _MEMORY_MS)
        self.visitors *= kept
        self.candidates *= kept
        self.enrolled *= kept
        self.converted *= kept
        if (now_ms - self.start_ms) // WEEK_MS > (self.faded_ms - self.start_ms) // WEEK_MS:
            self.turned_away, self.sampling = set(), 1
        self.faded_ms = now_ms

    def count_turned_away(self, visitor: int) -> None:
        """Count a visitor who could have been enrolled, once however often their router asks.

        No row records them, so the count is estimated from a sample that thins as it fills.
        """
        tag = visitor & 0xFFFFFFFF
        if tag % self.sampling or tag in self.turned_away:
            return
        self.visitors += self.sampling
        self.turned_away.add(tag)
        if len(self.turned_away) > _SAMPLED_VISITORS:
            self.sampling *= 2
            self.turned_away = {each for each in self.turned_away if each % self.sampling == 0}

    def count_outcomes(self, resolved: Outcomes) -> None:
        self.outcomes.merge(resolved)
        if resolved.bins and self.outcomes.nonzero > _REMEMBERED_OUTCOMES:
            self.outcomes.halve()

    def count_rejection(self, stranded_visitors: int, running: int) -> None:
        self.rejections += 1
        weight = 1 / min(self.rejections, _STRANDED_MEMORY)
        self.stranded_visitors += weight * (stranded_visitors - self.stranded_visitors)
        self.in_flight += weight * (stranded_visitors * running - self.in_flight)

    @property
    def conversion_rate(self) -> float | None:
        """The share of recent visitors who have converted, once there are enough to tell."""
        if min(self.converted, self.enrolled) >= _FEWEST_CONVERSIONS:
            return min(self.converted / self.enrolled, 1)
        # On a small site, the whole of a lift search's history may be needed.
        enough = self.observations >= _FEWEST_CONVERSIONS
        return self.observations / self.resolved_visitors if enough else None

    def supply(self) -> Supply | None:
        """The weekly flow of candidates, and of visitors inside the traffic share."""
        age_ms = self.faded_ms - self.start_ms
        if age_ms < HOUR_MS or self.visitors < 1:
            return None
        weeks = -math.expm1(-age_ms / _MEMORY_MS) * _MEMORY_MS / WEEK_MS
        # Ideas come in bursts, the first of them at the very start. So they are counted over half a
        # week more than has passed, and the first burst is taken as a week's worth.
        idea_weeks = max(weeks + math.exp(-age_ms / _MEMORY_MS) / 2, 1)
        return Supply(
            candidates_per_week=max(self.candidates, 1) / idea_weeks,
            visitors_per_week=self.visitors / weeks,
        )
