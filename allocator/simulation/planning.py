"""What a search should cost and yield, before it is run.

The costs of a discovery are exact under the prior. The forecast adds time, by the approximation in
`throughput.py`.
"""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from allocator import limits, stats
from allocator.engine import pacing
from allocator.engine.search_settings import POLICIES, Bounded, Lift, Positive, Search
from allocator.engine.settings import Program
from allocator.engine.validation import Duration, Settings
from allocator.errors import InvalidInput
from allocator.simulation.forecast import Bottleneck, Forecast, Forecaster, TradeOff
from allocator.simulation.throughput import Capacity, Effort, Frontier

__all__ = ["Bottleneck", "Forecast", "Plan", "Questions", "TradeOff", "first_solution", "plan"]

_FEWEST_WINNERS = 1e-5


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
        if [self.above, self.below, self.lift].count(None) != 2:
            raise InvalidInput("give one target: above, below or lift")
        return self

    def program(self) -> Program:
        """The search that these answers describe. An error's `field` is the answer to change."""
        self._require_consistent()
        search: dict[str, Any] = {
            "target": {"above": self.above, "below": self.below, "lift": self.lift},
            "prior": self._prior(),
            "baseline": None if self.lift is None else self.typical_rate,
            "supply": {
                "candidates_per_week": self.candidates_per_week,
                "visitors_per_week": self.visitors_per_week,
            },
        }
        if self.max_running:
            search["max_running"] = self.max_running
        settings = {"program_id": self.program_id, "outcome_window": self.outcome_window}
        name, target, typical = self._target()
        spreads = (target - typical) / self.spread * (-1 if name == "below" else 1)
        gap = f"{target:g} is {abs(spreads):,.1f} spreads"
        try:
            program = Program.parse(settings | {"search": search})
        except InvalidInput as error:
            if error.field != "search" or spreads > -1:
                raise
            raise InvalidInput(
                f"nearly every candidate meets the target untested: {gap} worse than the typical "
                f"{typical:g}; ask for more or widen the spread ({self.spread:g})",
                field=name,
            ) from None
        assert program.search
        if program.search.problem.probability(0, 0) < _FEWEST_WINNERS:
            raise InvalidInput(
                f"next to no candidate meets the target: {gap} better than the typical "
                f"{typical:g}; ask for less or widen the spread ({self.spread:g})",
                field=name,
            )
        return program

    def _target(self) -> tuple[str, float, float]:
        """The target's name and value, and the typical value that it is set against."""
        if self.lift is not None:
            return "lift", self.lift, self.typical_lift or 0
        if self.above is not None:
            return "above", self.above, self.typical_rate
        assert self.below is not None
        return "below", self.below, self.typical_rate

    def _prior(self) -> dict[str, Any]:
        noise = {"observation_sd": self.observation_sd}
        if self.lift is not None:
            return {"lift": {"typical": self.typical_lift or 0, "spread": self.spread} | noise}
        if self.observation_sd:
            return {"normal": {"mean": self.typical_rate, "sd": self.spread} | noise}
        return {"rate": {"typical": self.typical_rate, "spread": self.spread}}

    def _require_consistent(self) -> None:
        """A program's own checks would name settings that nobody was asked about."""
        if self.lift is None and self.typical_lift is not None:
            raise InvalidInput("a typical lift needs a lift as the target", field="typical_lift")
        if self.observation_sd:
            if self.lift is not None and self.typical_rate <= 0:
                raise InvalidInput(
                    f"a lift needs a typical mean above 0 (got {self.typical_rate:g}); "
                    "state the target as above or below",
                    field="typical_rate",
                )
            return
        for name in ("typical_rate", "above", "below"):
            if (rate := getattr(self, name)) is not None and not 0 < rate < 1:
                raise InvalidInput(
                    f"the {'typical' if name == 'typical_rate' else 'target'} rate must be between "
                    f"0 and 1 (got {rate:g}); write 3% as 0.03, or give the observation sd of a "
                    "numeric metric",
                    field=name,
                )
        rate = self.typical_rate
        if self.lift is None and self.spread >= math.sqrt(rate * (1 - rate)):
            raise InvalidInput(
                f"rates that average {rate:g} cannot spread by {self.spread:g}; state the spread "
                f"as a rate, such as {min(rate, 1 - rate) / 4:.2g}",
                field="spread",
            )


def first_solution(program: Program) -> stats.Solution:
    """The thresholds that the service gives this program when it is created."""
    return pacing.solve(_search_of(program), pacing.measure(program, pacing.Meter(0, 0), 0))


def plan(program: Program) -> Plan:
    """With a supply, this describes the thresholds on which the service's pacing would settle."""
    search = _search_of(program)
    in_conversions = search.counts_conversions and search.baseline is None
    supply = pacing.supply_of(program, pacing.Meter(0, 0))
    if supply is None or in_conversions:
        solution, forecast = first_solution(program), None
    else:
        window_weeks = program.window_ms / pacing.WEEK_MS
        capacity = Capacity(
            supply.candidates_per_week, supply.visitors_per_week, window_weeks, search.max_running
        )
        solution, forecast = _look_ahead(search, capacity)

    effort, performance = Effort.of(search, solution), solution.performance
    return Plan(
        expected_cost=solution.expected_cost * search.visitors_per_observation,
        visitors_per_discovery=effort.observed * performance.candidates_per_discovery,
        candidates_per_discovery=performance.candidates_per_discovery,
        visitors_per_candidate=effort.observed,
        false_discovery_proportion=performance.false_discovery_proportion,
        power=performance.power or 0.0,
        horizon=solution.thresholds.horizon,
        candidate_cost=effort.cost,
        unit="conversions" if in_conversions else "visitors",
        forecast=forecast,
    )


def _search_of(program: Program) -> Search:
    if program.search is None:
        raise InvalidInput(
            "this program is an A/B test, not a search; size a test with `allocator design`",
            field="search",
        )
    return program.search


def _look_ahead(search: Search, capacity: Capacity) -> tuple[stats.Solution, Forecast]:
    optimal = search.model_dump(exclude={"candidate_cost", *POLICIES})
    # How many visitors are stranded depends on the thresholds, and the thresholds on that. The
    # most that can be stranded gives a solution near enough to find the balance from.
    solution = pacing.solve(Search.parse(optimal), capacity.conditions(search, observed=0))
    frontier = Frontier(search, solution)
    settled, paced = frontier.paced(capacity), pacing.is_paced(search)
    near, horizon = Effort.of(search, solution).observed, solution.thresholds.horizon
    if not paced or not math.isclose(near, settled.observed, rel_tol=0.01):
        solution = pacing.solve(search, capacity.conditions(search, settled.observed))
    if paced and solution.thresholds.horizon != horizon:
        frontier = Frontier(search, solution)
    return solution, Forecaster(capacity, Effort.of(search, solution), frontier, paced).forecast()
