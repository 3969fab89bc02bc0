"""What a team can expect from its candidates and visitors, and what would bring it more."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum, auto

from allocator import limits
from allocator.planning.throughput import WEEKS_PER_QUARTER, Capacity, Effort, Frontier

# A change is advised if it adds this much, and is harmless if it keeps this much.
_WORTHWHILE = 1.1
_HARMLESS = 0.97
_SLOW_DAYS = 21
_PLACES = [2**power for power in range(limits.RUNNING_CANDIDATES.bit_length())]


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


def rounded(value: float) -> str:
    """A forecast figure, to no more digits than it deserves."""
    return f"{float(f'{value:.2g}' if value < 100 else f'{value:.3g}'):,.15g}"


def in_words(days: float) -> str:
    units = (("year", 365.25), ("week", 7), ("day", 1), ("hour", 1 / 24), ("minute", 1 / 1440))
    name, length = next((each for each in units if days >= 2 * each[1]), ("second", 1 / 86_400))
    count = rounded(days / length)
    return f"{count} {name}{'s' * (count != '1')}"


@dataclass(frozen=True, slots=True)
class Forecaster:
    """A search whose thresholds make `effort`. If it is `paced`, they follow the capacity."""

    capacity: Capacity
    effort: Effort
    frontier: Frontier
    paced: bool

    def forecast(self) -> Forecast:
        capacity = self.capacity
        relieved = {
            Bottleneck.IDEAS: replace(
                capacity, candidates_per_week=2 * capacity.candidates_per_week
            ),
            Bottleneck.TRAFFIC: replace(capacity, visitors_per_week=2 * capacity.visitors_per_week),
            Bottleneck.WAITING: replace(capacity, window_weeks=capacity.window_weeks / 2),
        }
        gains = {name: self._gain(changed) for name, changed in relieved.items()}
        bottleneck = max(gains, key=gains.__getitem__)
        advice = [*self._diagnose(bottleneck, gains), *self._tune()]
        return Forecast(
            capacity.discoveries_per_quarter(self.effort),
            capacity.days_per_candidate(self.effort),
            bottleneck,
            " ".join(advice),
            tuple(self._trade_offs()),
        )

    def _effort(self, capacity: Capacity) -> Effort:
        return self.frontier.paced(capacity) if self.paced else self.effort

    def _gain(self, changed: Capacity) -> float:
        """The factor by which discoveries would change."""
        then, now = (c.discoveries_per_quarter(self._effort(c)) for c in (changed, self.capacity))
        return then / now

    def _trade_offs(self) -> Iterator[TradeOff]:
        own = self.effort if self.paced else self.frontier.paced(self.capacity)
        others = (e for e in self.frontier.efforts if abs(e.observed / own.observed - 1) > 0.01)
        # Nearby costs can share their thresholds.
        distinct = {round(effort.observed, 6): effort for effort in others}
        for effort in sorted([own, *distinct.values()]):
            yield TradeOff(
                effort.cost,
                effort.observed / effort.discovery_probability,
                1 / effort.discovery_probability,
                self.capacity.discoveries_per_quarter(effort),
            )

    def _diagnose(self, bottleneck: Bottleneck, gains: dict[Bottleneck, float]) -> Iterator[str]:
        ideas, traffic, waiting = (_change(gains[name]) for name in Bottleneck)
        capacity, effort = self.capacity, self.effort
        load = capacity.load(effort)
        if bottleneck is Bottleneck.IDEAS:
            yield (
                f"Ideas are the limit. For discoveries, twice the candidates would add {ideas}, "
                f"twice the traffic {traffic} and half the outcome window {waiting}."
            )
            if load < 1 / 2:
                yield f"The candidates need only {rounded(100 * load)}% of the traffic."
        elif bottleneck is Bottleneck.TRAFFIC:
            yield (
                f"Traffic is the limit. For discoveries, twice the traffic would add {traffic}, "
                f"twice the candidates {ideas} and half the outcome window {waiting}."
            )
        else:
            stranded = capacity.stranded(effort.observed)
            yield (
                f"Waiting is the limit: {stranded / (stranded + effort.observed):.0%} of visitors "
                f"come too late to count. For discoveries, half the outcome window would add "
                f"{waiting}, twice the traffic {traffic} and twice the candidates {ideas}. "
                "Reporting every outcome as soon as it is known, zeros too, also cuts the wait."
            )
        if load > _WORTHWHILE:
            yield (
                f"Of {rounded(capacity.candidates_per_week)} candidates a week, "
                f"{rounded(capacity.decided_per_week(effort))} can be tested, so the queue will "
                "grow: give the most promising a priority."
            )
        if (quarterly := capacity.discoveries_per_quarter(effort)) < 1:
            yield (
                f"Expect {in_words(7 * WEEKS_PER_QUARTER / quarterly)} between discoveries. An "
                "easier target, bolder candidates or a more frequent outcome would shorten that."
            )

    def _tune(self) -> Iterator[str]:
        """Advice on the program's own settings, which cost nothing to change."""
        capacity = self.capacity
        if not self.paced:
            best = capacity.discoveries_per_quarter(self.frontier.paced(capacity))
            if (gain := best / capacity.discoveries_per_quarter(self.effort)) > _WORTHWHILE:
                yield f"The optimal policy with candidate_cost unset would add {_change(gain)}."

        options = [replace(capacity, max_running=places) for places in _PLACES]
        gains = {option: self._gain(option) for option in options}
        most = max(gains.values())
        if most > _WORTHWHILE:
            # More places slow each candidate, so take the fewest that bring most of the gain.
            enough = max(most / _WORTHWHILE, _WORTHWHILE)
            better = next(option for option in options if gains[option] >= enough)
            yield (
                f"Setting max_running to {better.max_running:,} would add "
                f"{_change(gains[better])}, with each candidate running for {self._stay(better)}."
            )
        elif (days := capacity.days_per_candidate(self.effort)) > _SLOW_DAYS:
            lean = next((option for option in options if gains[option] >= _HARMLESS), capacity)
            if lean.days_per_candidate(self._effort(lean)) <= days / 2:
                yield (
                    f"Setting max_running to {lean.max_running:,} would cut a candidate's run to "
                    f"{self._stay(lean)}, for about as many discoveries."
                )

    def _stay(self, capacity: Capacity) -> str:
        return in_words(capacity.days_per_candidate(self._effort(capacity)))


def _change(gain: float) -> str:
    return f"{gain - 1:,.0%}" if gain >= 1.005 else "nothing"
