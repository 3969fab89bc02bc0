"""What a program measures of its own traffic, from which its pace is set."""

import math
from dataclasses import dataclass, field

from allocator.engine.search.settings import Supply

HOUR_MS = 3_600_000
WEEK_MS = 168 * HOUR_MS

_MEMORY_MS = 4 * WEEK_MS
_STRANDED_MEMORY = 200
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
    turned_away: set[int] = field(default_factory=set)
    """A sample of the visitors who found no place this week, by some bits of their keys."""
    sampling: int = 1
    """The sample holds one in this many of them."""

    def fade(self, now_ms: int) -> None:
        kept = math.exp((self.faded_ms - now_ms) / _MEMORY_MS)
        self.visitors *= kept
        self.candidates *= kept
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

    def count_rejection(self, stranded_visitors: int) -> None:
        self.rejections += 1
        weight = 1 / min(self.rejections, _STRANDED_MEMORY)
        self.stranded_visitors += weight * (stranded_visitors - self.stranded_visitors)

    def supply(self) -> Supply | None:
        """The weekly flow of candidates, and of visitors inside the traffic share."""
        age_ms = self.faded_ms - self.start_ms
        if age_ms < HOUR_MS or self.visitors < 1:
            return None
        weeks = -math.expm1(-age_ms / _MEMORY_MS) * _MEMORY_MS / WEEK_MS
        return Supply(
            # Ideas come in bursts, so the first burst is taken as a week's worth.
            candidates_per_week=max(self.candidates, 1) / max(weeks, 1),
            visitors_per_week=self.visitors / weeks,
        )
