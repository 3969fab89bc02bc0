"""What a search has to work with, and how the service would lay it out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from allocator.engine.meter import WEEK_MS, Meter
from allocator.engine.metrics.base import USUAL_RATE
from allocator.engine.search import layout, pacing
from allocator.engine.search.policy import Conditions
from allocator.engine.search.settings import POLICIES, Search, Supply
from allocator.engine.settings import Program
from allocator.errors import InvalidInput
from allocator.planning.delays import Delays

# Routing sends few visitors to a candidate that is about to be rejected, which spares it about
# this share of a candidate's observed visitors. Fitted to runs of the engine.
_SPARED = 0.7
_FEWEST_IN_TIME = 0.01
# After this many decisions the service trusts what it has measured.
_UNDER_WAY = 100


@dataclass(frozen=True)
class Capacity:
    """A search with a supply. Visitors are counted in the plan's unit, which may be conversions."""

    program: Program
    search: Search
    supply: Supply
    """As declared, but for the visitors outside the traffic share."""
    window_weeks: float

    @classmethod
    def of(cls, program: Program, search: Search, supply: Supply) -> Self:
        inside = {"visitors_per_week": supply.visitors_per_week * program.traffic_share}
        capacity = cls(
            program, search, supply.model_copy(update=inside), program.window_ms / WEEK_MS
        )
        if capacity.delays.share_within(capacity.window_weeks) < _FEWEST_IN_TIME:
            raise InvalidInput(
                "next to no conversion would come within the outcome window; lengthen the window, "
                "or state a shorter delay",
                field="search.supply.delay",
            )
        return capacity

    def with_more(self, *, candidates: float = 1, visitors: float = 1) -> Self:
        """The same search with its supply multiplied."""
        supply = self.supply
        changes = {
            "candidates_per_week": candidates * supply.candidates_per_week,
            "candidates_once": round(candidates * (supply.candidates_once or 0)) or None,
            "visitors_per_week": visitors * supply.visitors_per_week,
        }
        return replace(self, supply=supply.model_copy(update=changes))

    def with_window(self, weeks: float) -> Self:
        """A shorter window loses conversions, which is like losing that share of visitors."""
        return replace(self.with_more(visitors=self.kept(weeks)), window_weeks=weeks)

    def with_places(self, places: int | None) -> Self:
        return replace(self, search=self.search.model_copy(update={"max_running": places}))

    def with_optimal_policy(self) -> Self:
        """The same search, with its thresholds left to pacing."""
        kept = self.search.model_dump(exclude={"candidate_cost", *POLICIES})
        return replace(self, search=Search.parse(kept))

    def kept(self, weeks: float) -> float:
        """The share of today's conversions that a shorter window would count, or 1 if unknown."""
        stated = Delays.stated(self.supply)
        return stated.share_within(weeks) / stated.share_within(self.window_weeks) if stated else 1

    @cached_property
    def delays(self) -> Delays:
        return Delays.stated(self.supply) or Delays.usual(self.window_weeks)

    @property
    def shared(self) -> bool:
        return self.search.observer.shares_control

    @property
    def visitors_per_week(self) -> float:
        counts_visitors = self.search.observer.cost_unit == "visitors"
        return self.supply.visitors_per_week * (1 if counts_visitors else USUAL_RATE)

    @cached_property
    def in_flight(self) -> float:
        """The visitors who come between the one who seals a candidate's fate and its last.

        A candidate that cannot rest is taken to wait the whole window for every outcome.
        """
        weeks = self.delays.wait(self.window_weeks) if self.shared else self.window_weeks
        return self.visitors_per_week * weeks

    def stranded(self, places: int, observed: float) -> float:
        """For each candidate: its even share of the visitors in flight, less what routing spares.

        Candidates that share a control get equal traffic, so nothing is spared there.
        """
        share = self.in_flight / places
        spared = 0 if self.shared else _SPARED * (1 - 1 / places) * observed
        return share**2 / (share + spared)

    @cached_property
    def most_places(self) -> int:
        return layout.most_places(self.search, self._weekly)

    @cached_property
    def first_layout(self) -> Conditions:
        return self.lay_out(self.search.max_running)

    def lay_out(self, places: int | None, on_hand: int = 0) -> Conditions:
        """The service's layout for so many places, or else its first. By default they are full."""
        search, on_hand = self.with_places(places).search, self.supply.candidates_once or on_hand
        return layout.lay_out(search, Meter(0, 0), self._weekly, on_hand, None)

    @cached_property
    def all_at_once(self) -> bool:
        """Whether every candidate starts on the first day, before anything has been measured."""
        return (self.supply.candidates_once or math.inf) <= self.first_layout.places

    @cached_property
    def available(self) -> float:
        """The visitors that pacing means each candidate to have."""
        if not (once := self.supply.candidates_once):
            return self.visitors_per_week / self.supply.candidates_per_week
        # A batch is paced by what is left of it, so this asks when its middle candidate starts.
        decided = max(once // 2 - self.first_layout.places, 0)
        return self._allowance(once // 2 if decided else once, decided)

    def while_queue_fills(self) -> Self:
        """Pacing holds some of a weekly flow back at first, which is like having fewer ideas."""
        if self.supply.candidates_once:
            return self
        allowance = self._allowance(queued=0, decided=_UNDER_WAY)
        return self.with_more(candidates=self.available / allowance)

    def _allowance(self, queued: int, decided: int) -> float:
        """What pacing gives a candidate at this point in the search."""
        first, meter = self.first_layout, Meter(0, 0, rejections=decided)
        observer = first.observer(self.search)
        available = pacing.measure(self.inside, meter, queued, first, observer=observer).available
        assert available
        return available * observer.visitors_per_observation

    @cached_property
    def inside(self) -> Program:
        """The program, as if the visitors inside its traffic share were all that there are."""
        search = self.search.model_copy(update={"supply": self.supply})
        changes: dict[str, Any] = {"search": search, "traffic_share": 1}
        return self.program.model_copy(update=changes)

    @cached_property
    def _weekly(self) -> Supply | None:
        return pacing.supply_of(self.inside, Meter(0, 0))
