"""How a program states what it measures."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from allocator.engine.metrics import METRICS, Metric
from allocator.engine.validation import Bounded, Id, Settings

_AGGREGATIONS = {metric.aggregation: metric for metric in METRICS.values()}
_PREFIX = "AGGREGATION_"


def _spell_aggregation(value: object) -> str | None:
    """A file may say "sum" for the message's AGGREGATION_SUM."""
    name = _PREFIX + str(value).strip().upper().removeprefix(_PREFIX)
    if value is None or name == f"{_PREFIX}UNSPECIFIED":
        return None
    if name not in _AGGREGATIONS:
        names = sorted(each.removeprefix(_PREFIX).lower() for each in _AGGREGATIONS)
        raise ValueError(f"must be one of {', '.join(names)}")
    return name


class MetricSettings(Settings):
    """The `metric` of a search or an autopilot. An A/B test's goal has these fields itself."""

    event: Annotated[Id | None, BeforeValidator(lambda name: None if name == "" else name)] = None
    aggregation: Annotated[str | None, BeforeValidator(_spell_aggregation)] = None
    cap: Bounded | None = None
    floor: Bounded | None = None
    cap_percentile: Annotated[float, Field(le=100)] | None = None

    @field_validator("cap_percentile")
    @classmethod
    def _check_percentile(cls, percentile: float | None) -> float | None:
        if percentile is not None and percentile < 50:
            raise ValueError("must be from 50 to 100, such as 99")
        return percentile

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.floor is not None and self.cap is not None and self.floor >= self.cap:
            raise ValueError(f"needs a floor below its cap (got {self.floor:g} and {self.cap:g})")
        return self

    def build(self, silence: float = 0.0, *, numeric: bool = False) -> Metric:
        """The metric. `numeric` says that the program's other settings call for a number.

        It raises `ValueError` if the settings do not suit one another.
        """
        kind = _AGGREGATIONS[self.aggregation or _PREFIX + ("SUM" if numeric else "ANY")]
        if numeric and kind.sd_follows_mean:
            raise ValueError(f"is set up for a number, but {self.aggregation} gives only 0 or 1")
        if self.event and silence:
            raise ValueError("listens for an event, so silence counts as 0; remove silence_value")
        return kind(
            silence,
            self.cap,
            self.floor,
            self.cap_percentile,
            cuts_wild_values=bool(self.event or self.aggregation),
            event=self.event or "",
        )
