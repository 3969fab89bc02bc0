"""Plain questions about a site, and the search that their answers describe."""

import math
from datetime import timedelta
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from allocator import limits, units
from allocator.engine.metrics import Metric
from allocator.engine.metrics.base import USUAL_RATE
from allocator.engine.metrics.settings import MetricSettings
from allocator.engine.search.settings import Supply
from allocator.engine.settings import Program
from allocator.engine.validation import Bounded, Duration, Lift, Positive, Settings
from allocator.errors import InvalidInput

_FEWEST_WINNERS = 1e-5


def usual_outcome(metric: Metric, rate: float | None, value: float | None) -> tuple[float, float]:
    """The mean of a visitor's count or sum, and a guess at its sd.

    `rate` is the share of visitors who convert, and `value` is what each of those brings.
    """
    _require_amounts(metric, rate, value)
    if value is None:
        raise InvalidInput("state what a visitor who converts brings", field="typical_value")
    mean = (rate or USUAL_RATE) * value
    return mean, mean * metric.variation(rate, value)


def _require_amounts(metric: Metric, rate: float | None, value: float | None) -> None:
    if metric.sd_follows_mean:
        raise InvalidInput("a typical value needs a count or a sum", field="typical_value")
    if rate is not None and not 0 < rate <= 1:
        raise InvalidInput(
            f"the share who convert must be between 0% and 100% (got "
            f"{units.rate(rate, exact=True)}); write it as in 3%",
            field="typical_rate",
        )
    if value is not None and not 0 < value <= limits.OUTCOME_MAGNITUDE:
        most = units.estimate(limits.OUTCOME_MAGNITUDE)
        raise InvalidInput(f"it must be above 0, and at most {most}", field="typical_value")
    if metric.mean_range[0] == 0 and (value or 1) < 1:
        raise InvalidInput("those who convert do so at least once", field="typical_value")


class Questions(Settings):
    """What a team knows before it starts.

    `spread` is the standard deviation among candidates: of their lifts under a `lift` target, and
    otherwise of their rates or means. A lift needs neither it nor `typical_rate`: the service
    learns both. With an `aggregation` that counts or sums, `typical_rate` is the share of visitors
    who have the event at all, and `typical_value` is the count or the sum of each of those. With
    `observation_sd` and no aggregation, the metric is any number, and `typical_rate` is its mean.
    """

    program_id: str = ""
    event: str | None = None
    aggregation: str | None = None
    typical_rate: Bounded | None = None
    typical_value: Positive | None = None
    spread: Positive | None = None
    above: Bounded | None = None
    below: Bounded | None = None
    lift: Lift | None = None
    lower_is_better: bool = False
    typical_lift: Lift | None = None
    observation_sd: Positive | None = None
    visitors_per_week: Positive
    candidates_per_week: Positive | None = None
    candidates_once: int | None = None
    outcome_window: Duration = timedelta(hours=1)
    delay: Duration | None = None
    delay_p90: Duration | None = None
    max_running: Annotated[int, Field(ge=1, le=limits.RUNNING_CANDIDATES)] | None = None

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        if [self.above, self.below, self.lift].count(None) != 2:
            raise InvalidInput("give one target: above, below or lift")
        return self

    @cached_property
    def _metric_settings(self) -> MetricSettings:
        return MetricSettings.parse({"event": self.event, "aggregation": self.aggregation})

    @cached_property
    def _metric(self) -> Metric:
        return self._metric_settings.build()

    @property
    def _adds_up(self) -> bool:
        """Whether the aggregation is a count or a sum."""
        return not self._metric.sd_follows_mean

    @property
    def _mean(self) -> float | None:
        """A visitor's usual outcome, if the answers tell it."""
        if not self._adds_up:
            return self.typical_rate
        return self.typical_rate and self.typical_value and self.typical_rate * self.typical_value

    def program(self) -> Program:
        """The search that these answers describe. An error's `field` is the answer to change."""
        self._require_consistent()
        search: dict[str, Any] = {
            "target": {"above": self.above, "below": self.below, "lift": self.lift},
            "prior": self._prior(),
            "baseline": None if self.lift is None else self._mean,
            "metric": self._metric_settings.to_dict() or None,
            "supply": self.model_dump(include=set(Supply.model_fields), exclude_none=True)
            | {"conversion_rate": self.typical_rate if self._adds_up else None},
            "max_running": self.max_running,
            "lower_is_better": self.lower_is_better,
        }
        settings = {"program_id": self.program_id, "outcome_window": self.outcome_window}
        if self.spread is None:
            return Program.parse(settings | {"search": search})
        name, target, typical = self._target()
        spreads = (target - typical) / self.spread * (-1 if name == "below" else 1)
        gap = f"{self._show(target)} is {units.estimate(abs(spreads), 'spread')}"
        advice = f"the spread ({self._show(self.spread)})"
        try:
            program = Program.parse(settings | {"search": search})
        except InvalidInput as error:
            if error.field != "search" or spreads > -1:
                raise
            raise InvalidInput(
                f"nearly every candidate meets the target untested: {gap} worse than the typical "
                f"{self._show(typical)}; ask for more or widen {advice}",
                field=name,
            ) from None
        assert program.search
        if program.search.problem.probability(0, 0) < _FEWEST_WINNERS:
            raise InvalidInput(
                f"next to no candidate meets the target: {gap} better than the typical "
                f"{self._show(typical)}; ask for less or widen {advice}",
                field=name,
            )
        return program

    def _show(self, value: float) -> str:
        """A target, a typical value or a spread, in the unit of the target."""
        is_mean = self.lift is None and (self._adds_up or self.observation_sd)
        return (units.estimate if is_mean else units.rate)(value, exact=True)

    def _target(self) -> tuple[str, float, float]:
        """The target's name and value, and the typical value that it is set against."""
        if self.lift is not None:
            return "lift", self.lift, self.typical_lift or 0
        assert self._mean is not None
        if self.above is not None:
            return "above", self.above, self._mean
        assert self.below is not None
        return "below", self.below, self._mean

    def _prior(self) -> dict[str, Any] | None:
        if self.spread is None:
            return None
        noise = {"observation_sd": self.observation_sd}
        if self.lift is not None:
            return {"lift": {"typical": self.typical_lift or 0, "spread": self.spread} | noise}
        if self.observation_sd or self._adds_up:
            return {"normal": {"mean": self._mean, "sd": self.spread} | noise}
        return {"rate": {"typical": self.typical_rate, "spread": self.spread}}

    def _require_consistent(self) -> None:
        """A program's own checks would name settings that nobody was asked about."""
        if (self.candidates_per_week is None) == (self.candidates_once is None):
            raise InvalidInput(
                "state the candidates either for each week or once", field="candidates_per_week"
            )
        if self.lift is None and self.typical_lift is not None:
            raise InvalidInput("a typical lift needs a lift as the target", field="typical_lift")
        if self.lower_is_better and self.above is not None:
            raise InvalidInput(
                "if lower is better, the target is a lift or a rate to get below",
                field="lower_is_better",
            )
        if self.lower_is_better and (self.lift or 0) >= 1:
            raise InvalidInput("nothing can fall by 100% or more", field="lift")
        if self.typical_lift is not None and self.spread is None:
            raise InvalidInput("a typical lift needs a spread too", field="spread")
        if self.typical_value or self._adds_up:
            _require_amounts(self._metric, self.typical_rate, self.typical_value)
        if self.observation_sd and self._metric_settings.aggregation and not self._adds_up:
            raise InvalidInput("a conversion has no standard deviation", field="observation_sd")
        if self.lift is None or self.observation_sd:
            for name in ("typical_rate", *["typical_value"] * self._adds_up, "spread"):
                if getattr(self, name) is None:
                    raise InvalidInput(
                        f"state the {name.replace('_', ' ')}; only a search for a lift with no "
                        "standard deviation can do without it",
                        field=name,
                    )
        if self._adds_up:
            return
        if not self.observation_sd:
            self._require_rates("typical_rate", "above", "below")
            self._require_possible_spread()
        elif self.lift is not None and (self.typical_rate or 0) <= 0:
            raise InvalidInput(
                "a lift needs a typical mean above 0 (got "
                f"{units.estimate(self.typical_rate, exact=True)}); "
                "state the target as above or below",
                field="typical_rate",
            )

    def _require_rates(self, *names: str) -> None:
        for name in names:
            if (rate := getattr(self, name)) is not None and not 0 < rate < 1:
                raise InvalidInput(
                    f"the {'typical' if name == 'typical_rate' else 'target'} rate must be between "
                    f"0% and 100% (got {units.rate(rate, exact=True)}); write it as in 3%",
                    field=name,
                )

    def _require_possible_spread(self) -> None:
        rate, spread = self.typical_rate or 0, self.spread or 0
        if self.lift is None and spread >= math.sqrt(rate * (1 - rate)):
            raise InvalidInput(
                f"rates that average {self._show(rate)} cannot spread by {self._show(spread)}; "
                f"state the spread as a rate, such as {units.rate(min(rate, 1 - rate) / 4)}",
                field="spread",
            )
