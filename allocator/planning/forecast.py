"""What a team can expect from its candidates and visitors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum, auto

from allocator import units
from allocator.planning.batch import BatchForecast, batch_days, forecast_batch
from allocator.planning.capacity import Capacity
from allocator.planning.lengths import Lengths
from allocator.planning.throughput import Efforts, Pace


class Bottleneck(StrEnum):
    IDEAS = auto()
    TRAFFIC = auto()
    WAITING = auto()


@dataclass(frozen=True, slots=True)
class TradeOff:
    candidate_cost: float
    visitors_per_discovery: float
    candidates_per_discovery: float
    discoveries_per_quarter: float


@dataclass(frozen=True, slots=True)
class Forecast:
    discoveries_per_quarter: float
    days_per_candidate: float
    bottleneck: Bottleneck
    advice: str
    trade_offs: tuple[TradeOff, ...]
    days_to_discovery: float
    batch: BatchForecast | None


def in_words(days: float) -> str:
    """A delay, which may be too short to show in days."""
    lengths = (("day", 1), ("hour", 1 / 24), ("minute", 1 / 1440))
    name, length = next((each for each in lengths if days >= each[1]), ("second", 1 / 86_400))
    return units.estimate(round(days / length, 1), name)


@dataclass(frozen=True, slots=True)
class Forecaster:
    """A search at the `pace` that it should settle on, and what it would do on another site."""

    pace: Pace
    efforts: Efforts
    lengths: Lengths

    def forecast(self, advice: str) -> Forecast:
        pace, batch = self.pace, None
        stay, to_discovery = pace.days(), pace.days_to_discovery(self.lengths)
        if pace.capacity.supply.candidates_once:
            days = batch_days(pace, self.lengths)
            stay, to_discovery, batch = (
                days.per_candidate,
                days.to_discovery,
                forecast_batch(pace, days),
            )
        return Forecast(
            pace.discoveries_per_quarter,
            stay,
            self.bottleneck(),
            advice,
            tuple(self._trade_offs()),
            to_discovery,
            batch,
        )

    def gain(self, changed: Capacity) -> float:
        """The factor by which discoveries would change."""
        then, now = map(self.efforts.settle, (changed, self.pace.capacity))
        return then.discoveries_per_quarter / now.discoveries_per_quarter

    def days(self, capacity: Capacity) -> float:
        """The median days that a discovery would take, or those to a single batch's first."""
        pace = self.efforts.settle(capacity)
        if capacity.supply.candidates_once:
            return batch_days(pace, self.lengths).to_first_discovery
        return pace.days_to_discovery(self.lengths)

    def reliefs(self) -> dict[Bottleneck, float]:
        """The gains from twice the candidates, twice the traffic and half the window."""
        capacity = self.pace.capacity
        return {
            Bottleneck.IDEAS: self.gain(capacity.with_more(candidates=2)),
            Bottleneck.TRAFFIC: self.gain(capacity.with_more(visitors=2)),
            Bottleneck.WAITING: self.gain(capacity.with_window(capacity.window_weeks / 2)),
        }

    def bottleneck(self) -> Bottleneck:
        gains = self.reliefs()
        return max(gains, key=gains.__getitem__)

    def best(self) -> Pace:
        """The pace under the optimal policy, with the candidate cost left to pacing."""
        if self.efforts.fixed is None:
            return self.pace
        paced = replace(self.efforts, fixed=None)
        return paced.pace(self.pace.capacity.with_optimal_policy(), paced.layout)

    def _trade_offs(self) -> Iterator[TradeOff]:
        best, efforts = self.best(), self.efforts.frontier.efforts
        own = best.effort
        others = (each for each in efforts if abs(each.observed / own.observed - 1) > 0.01)
        # Nearby costs can share their thresholds.
        distinct = {round(effort.observed, 6): effort for effort in others}
        for effort in sorted([own, *distinct.values()]):
            yield TradeOff(
                effort.cost,
                effort.observed / effort.discovery_probability,
                1 / effort.discovery_probability,
                replace(best, effort=effort).discoveries_per_quarter,
            )
