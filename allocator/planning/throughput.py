"""How fast candidates pass through a search in the long run, without simulating them.

Each takes its observed visitors, and strands some who come after its fate is sealed. So a week
finishes traffic / (observed + stranded) candidates, or as many as the team submits if that is
fewer. The optimal thresholds trade one for the other: a higher candidate cost observes each
candidate for longer, and discovers more of them.
"""

import math
from dataclasses import dataclass

from allocator.engine.search import layout
from allocator.engine.search.policy import Conditions
from allocator.planning.capacity import Capacity
from allocator.planning.frontier import Effort, Frontier
from allocator.planning.lengths import Lengths

WEEKS_PER_QUARTER = 13

_MOST_ROUNDS = 5
# Without a shared control, routing favours promising candidates, so a discovery needs about this
# share of the time that it would with equal traffic. But it can favour them only once their
# evidence is in, so that share grows with the share of late visitors. Fitted to runs of the engine.
_FAVOURED = 0.85
_FAVOURED_LATE = 0.6
# Below this load the queue is usually empty, and the places are not all taken.
_IDLE_LOAD = 0.5


@dataclass(frozen=True, slots=True)
class Pace:
    """A search at work: its supply, its layout, and what its thresholds do with a candidate."""

    capacity: Capacity
    layout: Conditions
    effort: Effort

    @property
    def stranded(self) -> float:
        places = self.layout.sharing or self.layout.places
        return self.capacity.stranded(places, self.effort.observed)

    @property
    def late_share(self) -> float:
        return self.stranded / (self.stranded + self.effort.observed)

    @property
    def charged(self) -> float:
        """The stranded visitors that the service knows of when it solves."""
        return 0 if self.capacity.all_at_once else self.stranded

    @property
    def load(self) -> float:
        """The traffic that the submitted candidates need, over the traffic that there is."""
        return (self.effort.observed + self.charged) / self.capacity.available

    @property
    def decided_per_week(self) -> float:
        supply = self.capacity.supply
        offered = supply.candidates_per_week or (supply.candidates_once or 0) / WEEKS_PER_QUARTER
        return min(
            offered, self.capacity.visitors_per_week / (self.effort.observed + self.stranded)
        )

    @property
    def discoveries_per_quarter(self) -> float:
        return WEEKS_PER_QUARTER * self.decided_per_week * self.effort.discovery_probability

    @property
    def taking(self) -> float:
        """How many candidates share the traffic with a typical one, itself included."""
        capacity, most = self.capacity, float(self.layout.places)
        if not capacity.shared:
            # A candidate starts only when all the others await an outcome.
            most = min(most, 1 + capacity.in_flight)
        if (load := self.load) >= 1:
            return most
        # It shares the traffic with half of its week's batch, and with any backlog.
        batch = max((capacity.supply.candidates_per_week + 1) / 2, 1)
        return min(batch + load**2 / (1 - load), most)

    def days(self, length: float = 1) -> float:
        """From a candidate's start to its decision, if it gets so many times the average."""
        capacity, taking = self.capacity, self.taking
        if capacity.shared:
            # Its control is as large however few others are running.
            ratio = self.layout.control_ratio
            crowd = self.layout.sharing * (taking + ratio) / (self.layout.sharing + ratio)
            weeks = crowd * self.effort.observed / capacity.visitors_per_week
        else:
            weeks = taking * self.effort.observed / capacity.visitors_per_week
            if self.load >= 1:
                # Every place is taken, so Little's law gives the whole stay.
                weeks = max(taking / self.decided_per_week - capacity.window_weeks, 0)
        return 7 * (length * weeks + capacity.window_weeks)

    def days_to_discovery(self, lengths: Lengths) -> float:
        routed = not self.capacity.shared and self.taking > 1
        haste = _FAVOURED + _FAVOURED_LATE * self.late_share if routed else 1
        return self.days(haste * float(lengths.of_discoveries(0.5)))


@dataclass(frozen=True, slots=True)
class Efforts:
    """What thresholds can do under one layout, from which the same under any other follows."""

    layout: Conditions
    frontier: Frontier
    fixed: Pace | None = None
    """What they do, if the settings leave pacing no choice."""

    def settle(self, capacity: Capacity) -> Pace:
        """Where the service's choice of places, and its pacing, come to rest."""
        pace = self.pace(capacity, self._lay_out(capacity))
        if capacity.shared and pace.load < _IDLE_LOAD:
            on_hand = math.ceil(capacity.supply.candidates_per_week)
            pace = self.pace(capacity, capacity.lay_out(pace.layout.places, on_hand))
        return pace

    def _lay_out(self, capacity: Capacity) -> Conditions:
        """The places are chosen early on, and kept unless they turn out to be far from the best."""
        laid_out = capacity.first_layout
        if capacity.search.max_running or capacity.all_at_once:
            return laid_out
        early = capacity.while_queue_fills()
        for attempt in range(_MOST_ROUNDS):
            pace = self.pace(early, laid_out)
            in_flight = pace.stranded * (laid_out.sharing or laid_out.places)
            cost, observed, _ = pace.effort
            wanted = capacity.lay_out(
                layout.best_places(capacity.most_places, capacity.shared, observed, cost, in_flight)
            )
            if attempt and not layout.has_moved(laid_out, wanted):
                break
            laid_out = wanted
        return laid_out

    def pace(self, capacity: Capacity, laid_out: Conditions) -> Pace:
        """Pacing takes the least cost that pays for stranded visitors and uses all the traffic."""
        if fixed := self.fixed:
            factor = _overhead(laid_out) / _overhead(fixed.layout)
            return Pace(capacity, laid_out, fixed.effort.scaled(factor))
        factor = _overhead(laid_out) / _overhead(self.layout)
        observer = laid_out.observer(capacity.search)
        least = observer.least_cost * observer.visitors_per_observation

        def is_enough(effort: Effort) -> bool:
            pace = Pace(capacity, laid_out, effort.scaled(factor))
            return pace.effort.cost >= max(pace.charged, least) and pace.load >= 1

        return Pace(capacity, laid_out, self.frontier.cheapest(is_enough).scaled(factor))


def control_share(laid_out: Conditions) -> float:
    """The share of visitors who see the control, in a search that has one."""
    return laid_out.control_ratio / (laid_out.control_ratio + (laid_out.sharing or 1))


def _overhead(laid_out: Conditions) -> float:
    """In proportion to the visitors that the same evidence on one candidate costs."""
    return (1 + 1 / laid_out.control_ratio) / (1 - control_share(laid_out))
