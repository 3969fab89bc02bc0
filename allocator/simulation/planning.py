"""What a search should cost and yield, before it is run.

The costs of a discovery are exact under the prior. The forecast adds time: candidates pass
through the search at the pace of the scarcest of ideas, visitors and places to run.
"""

from dataclasses import dataclass, replace
from datetime import timedelta
from enum import StrEnum, auto
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from allocator import limits, stats
from allocator.engine import pacing
from allocator.engine.search_settings import Bounded, Lift, Positive
from allocator.engine.settings import Program
from allocator.engine.validation import Duration, Settings
from allocator.errors import InvalidInput

_WEEKS_PER_QUARTER = 13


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


@dataclass(frozen=True, slots=True)
class Plan:
    expected_cost: float
    visitors_per_discovery: float
    candidates_per_discovery: float
    visitors_per_candidate: float
    false_discovery_proportion: float
    power: float
    horizon: int
    candidate_cost: float
    unit: str
    forecast: Forecast | None


class Questions(Settings):
    """What a team knows before it starts.

    `spread` is the standard deviation among candidates: of their lifts under a `lift` target, and
    otherwise of their rates. With `observation_sd` the metric is numeric, and rates are means.
    """

    program_id: str = ""
    typical_rate: Bounded
    spread: Positive
    above: Bounded | None = None
    below: Bounded | None = None
    lift: Lift | None = None
    typical_lift: Lift | None = None
    observation_sd: Positive | None = None
    visitors_per_week: Positive
    candidates_per_week: Positive
    outcome_window: Duration = timedelta(hours=1)
    max_running: Annotated[int, Field(ge=1, le=limits.RUNNING_CANDIDATES)] | None = None

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        self.require_one_of("above", "below", "lift")
        return self

    def program(self) -> Program:
        search: dict[str, Any] = {
            "target": {"above": self.above, "below": self.below, "lift": self.lift},
            "supply": {
                "candidates_per_week": self.candidates_per_week,
                "visitors_per_week": self.visitors_per_week,
            },
        }
        if self.max_running:
            search["max_running"] = self.max_running
        noise = {"observation_sd": self.observation_sd}
        if self.lift is not None:
            prior = {"lift": {"typical": self.typical_lift or 0, "spread": self.spread} | noise}
            search["baseline"] = self.typical_rate
        elif self.observation_sd:
            prior = {"normal": {"mean": self.typical_rate, "sd": self.spread} | noise}
        else:
            prior = {"rate": {"typical": self.typical_rate, "spread": self.spread}}
        return Program.parse(
            {
                "program_id": self.program_id,
                "outcome_window": self.outcome_window,
                "search": search | {"prior": prior},
            }
        )


def first_solution(program: Program) -> stats.Solution:
    """The thresholds that the service gives this program when it is created."""
    if program.search is None:
        raise InvalidInput("this program is an A/B test, not a search", field="search")
    return pacing.solve(program.search, pacing.measure(program, pacing.Meter(0, 0), 0))


def plan(program: Program) -> Plan:
    solution = first_solution(program)
    search, performance = program.search, solution.performance
    assert search
    scale = search.visitors_per_observation
    in_conversions = search.counts_conversions and search.baseline is None
    return Plan(
        expected_cost=solution.expected_cost * scale,
        visitors_per_discovery=performance.observations_per_discovery * scale,
        candidates_per_discovery=performance.candidates_per_discovery,
        visitors_per_candidate=performance.observations_per_candidate * scale,
        false_discovery_proportion=performance.false_discovery_proportion,
        power=performance.power or 0.0,
        horizon=solution.thresholds.horizon,
        candidate_cost=solution.candidate_cost * scale,
        unit="conversions" if in_conversions else "visitors",
        forecast=_forecast(program, solution) if search.supply and not in_conversions else None,
    )


@dataclass(frozen=True, slots=True)
class _Site:
    candidates: float
    visitors: float
    window: float
    places: int

    def pace(self, observed: float) -> float:
        stranded = self.visitors * self.window / self.places
        return min(self.candidates, self.visitors / (observed + stranded))


def _forecast(program: Program, solution: stats.Solution) -> Forecast:
    search = program.search
    assert search
    assert search.supply
    site = _Site(
        search.supply.candidates_per_week,
        search.supply.visitors_per_week * program.traffic_share,
        program.outcome_window / timedelta(weeks=1),
        search.max_running,
    )
    scale = search.visitors_per_observation

    def point(each: stats.Solution, site: _Site) -> TradeOff:
        performance = each.performance
        pace = site.pace(performance.observations_per_candidate * scale)
        return TradeOff(
            each.candidate_cost * scale,
            performance.observations_per_discovery * scale,
            performance.candidates_per_discovery,
            _WEEKS_PER_QUARTER * pace * performance.discovery_probability,
        )

    def at_cost(cost: float) -> stats.Solution:
        stated = {"candidate_cost": min(cost, 1e12), "horizon": solution.thresholds.horizon}
        return first_solution(
            Program.parse(program.to_dict() | {"search": search.to_dict() | stated})
        )

    cost = max(solution.candidate_cost * scale, 1)
    curve = [at_cost(cost * factor) for factor in (1 / 16, 1 / 4, 1, 4)]
    changes = {
        Bottleneck.IDEAS: replace(site, candidates=2 * site.candidates),
        Bottleneck.TRAFFIC: replace(site, visitors=2 * site.visitors),
        Bottleneck.WAITING: replace(site, window=site.window / 2),
    }
    bottleneck = max(
        changes,
        key=lambda name: max(point(s, changes[name]).discoveries_per_quarter for s in curve),
    )
    observed = solution.performance.observations_per_candidate * scale
    return Forecast(
        point(solution, site).discoveries_per_quarter,
        7 * (site.window + observed * site.places / site.visitors),
        bottleneck,
        f"The limit is {bottleneck}.",
        tuple(point(each, site) for each in curve),
    )
