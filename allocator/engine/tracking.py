"""Whether routers are still reporting outcomes, and how long their reports take.

Silence counts as an outcome, so broken tracking would reject every candidate in turn. When outcomes
stop for implausibly many visitors and for unusually long, a *quiet spell* begins, and silence is
held until they return. `silence.py` then decides what becomes of the spell's visitors.
"""

import math
from dataclasses import dataclass, field

from allocator.engine.assignments import Assignment
from allocator.engine.attributes import AttributeFaults
from allocator.engine.counts import Counts

# A silence of this many times the usual gap between outcomes has a chance of 1 in 22,000.
_USUAL_GAPS = 10
# A usual gap that is taken from few outcomes is rough, and gets this many outcomes' leeway.
_LEEWAY_OUTCOMES = 5
_FEWEST_VISITORS = 30
_GAP_WHEN_UNKNOWN = 10
# A spell in which fewer outcomes than this were due may have been a lull, and its silence counts.
_OUTCOMES_DUE = 20
# The baseline may have fallen to this share of its usual level, without anything being broken.
_LOW_SEASON = 0.8

_BUCKETS_PER_DOUBLING = 2
_SHORTEST_DELAY_MS = 1000
_REMEMBERED_DELAYS = 4096


@dataclass(slots=True)
class Spell:
    """A time without outcomes. The field names are a stored format."""

    usual_gap: float
    """The visitors to an outcome, before it."""
    visitors: int = 0
    """Those who were assigned during it, once it is over."""
    end_ms: int | None = None
    """When outcomes came again."""
    recovered: int = 0
    """The outcomes of its visitors that have come since."""
    stops: dict[int, int] = field(default_factory=dict)
    """For each run, how many visitors it had been assigned by the end."""

    @property
    def lost_outcomes(self) -> bool:
        """Whether its visitors lack so many outcomes that tracking must have been broken."""
        expected = self.visitors / self.usual_gap
        fewest = _LOW_SEASON * expected - 2 * math.sqrt(expected)
        return expected >= _OUTCOMES_DUE and self.recovered < fewest


@dataclass(slots=True)
class Delays:
    """How long after their assignment recent conversions were reported, late ones included.

    The field names are a stored format.
    """

    buckets: dict[int, int] = field(default_factory=dict)
    """Counts by the logarithm of the delay. They are halved whenever they grow large."""
    count: int = 0
    late: int = 0

    def add(self, delay_ms: int, *, late: bool) -> None:
        doublings = math.log2(max(delay_ms / _SHORTEST_DELAY_MS, 1))
        bucket = math.ceil(_BUCKETS_PER_DOUBLING * doublings)
        self.buckets[bucket] = self.buckets.get(bucket, 0) + 1
        self.count += 1
        self.late += late
        if self.count >= _REMEMBERED_DELAYS:
            self.buckets = {each: n // 2 for each, n in self.buckets.items() if n > 1}
            self.count, self.late = sum(self.buckets.values()), self.late // 2

    def covering_ms(self, share: float) -> float:
        """A delay within which at least this share of the conversions came."""
        bucket = covered = 0
        for bucket in sorted(self.buckets):
            covered += self.buckets[bucket]
            if covered >= share * self.count:
                break
        return _SHORTEST_DELAY_MS * math.pow(2, bucket / _BUCKETS_PER_DOUBLING)


@dataclass(slots=True)
class Tracking:
    """The field names are a stored format."""

    quiet_since_ms: int | None = None
    """When the first visitor after the latest outcome was assigned."""
    longest_quiet_ms: int = 0
    """The longest that such a visitor has waited for any outcome while tracking worked."""
    spell: Spell | None = None
    delays: Delays = field(default_factory=Delays)
    attribute_faults: AttributeFaults = field(default_factory=AttributeFaults)
    outcomes_by_goal: dict[int, int] = field(default_factory=dict)
    """Kept only where there are several goals."""

    def new_spell(
        self,
        counts: Counts,
        expected_rate: float | None,
        window_ms: int,
        now_ms: int,
        *,
        uses_up_candidates: bool,
    ) -> Spell | None:
        """The spell that begins now, if one does."""
        # Routers that report in a nightly batch are quiet for long, but never for a whole window.
        patience_ms = min(window_ms, max(window_ms // 2, 2 * self.longest_quiet_ms))
        if not counts.visitors_since_outcome or now_ms - (self.quiet_since_ms or 0) < patience_ms:
            return None
        if counts.outcomes:
            gap = (counts.visitors - counts.visitors_since_outcome) / counts.outcomes
            plausible = _USUAL_GAPS * (1 + _LEEWAY_OUTCOMES / counts.outcomes) * gap
        else:
            gap = 1 / expected_rate if expected_rate else _GAP_WHEN_UNKNOWN
            plausible = _USUAL_GAPS * gap
            # Routers may not be set up yet, so silence alone may end one candidate and no more.
            if uses_up_candidates and counts.runs > 1:
                return Spell(gap)
        implausible = counts.visitors_since_outcome >= max(_FEWEST_VISITORS, plausible)
        return Spell(gap) if implausible else None

    def count_outcome(
        self, counts: Counts, assignment: Assignment, assigned_ms: int, now_ms: int
    ) -> None:
        """Take note of an outcome that has just been recorded."""
        if spell := self.spell:
            before_end = assignment.position < spell.stops.get(assignment.run, 0)
            spell.recovered += before_end and assigned_ms >= (self.quiet_since_ms or 0)
        elif counts.visitors_since_outcome:
            self.count_quiet(now_ms)
        counts.outcomes += 1
        counts.visitors_since_outcome = 0

    def count_quiet(self, end_ms: int) -> None:
        """Take note of a harmless time without outcomes, which ended then."""
        if self.quiet_since_ms is not None:
            self.longest_quiet_ms = max(self.longest_quiet_ms, end_ms - self.quiet_since_ms)

    def count_visitors(self, counts: Counts, visitors: int, now_ms: int) -> None:
        """Take note of visitors who have just been assigned."""
        if not (counts.visitors_since_outcome or self.spell):
            self.quiet_since_ms = now_ms
        counts.visitors += visitors
        counts.visitors_since_outcome += visitors
