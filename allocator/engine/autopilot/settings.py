"""An autopilot's settings, every one of which is optional."""

import json
from collections.abc import Mapping
from datetime import timedelta
from functools import cached_property, lru_cache
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from allocator import units
from allocator.engine.kind_settings import KindSettings
from allocator.engine.metrics import Metric
from allocator.engine.metrics.settings import MetricSettings
from allocator.engine.validation import Flag, Id, Settings

_MOST_GUARDRAILS = 8
_LEAST_HOLDOUT = 0.001


class Guardrail(Settings):
    goal_id: Id
    metric: MetricSettings | None = None
    lower_is_better: Flag = False


class Autopilot(KindSettings):
    field = "autopilot"
    title = "autopilot"
    # It steers by conversions as they come, so a long window costs little and steadies the site.
    default_window = timedelta(days=1)

    expected_visitors: Annotated[int, Field(ge=1, le=2**53)] | None = None
    holdout_share: Annotated[float, Field(ge=0, le=0.5)] = 0.02
    metric: MetricSettings | None = None
    lower_is_better: Flag = False
    alpha: Annotated[float, Field(ge=1e-6, le=0.5)] = 0.05
    require_approval: Flag = False
    pinned: Flag = False
    max_unproven_share: Annotated[float, Field(ge=0, le=1)] = 1.0
    guardrails: tuple[Guardrail, ...] = ()

    @field_validator("holdout_share")
    @classmethod
    def _check_holdout(cls, share: float) -> float:
        if 0 < share < _LEAST_HOLDOUT:
            raise ValueError(f"must be 0, or at least {units.share(_LEAST_HOLDOUT)}")
        return share

    @model_validator(mode="after")
    def _check_goals(self) -> Self:
        if len(self.guardrails) > _MOST_GUARDRAILS:
            raise ValueError(
                f"has {len(self.guardrails)} guardrails; the limit is {_MOST_GUARDRAILS}"
            )
        if len(self.metrics) <= len(self.guardrails):
            raise ValueError("has two guardrails with one goal_id")
        return self

    @cached_property
    def text(self) -> str:
        return json.dumps(self.to_dict())

    @staticmethod
    @lru_cache(maxsize=256)
    def from_text(text: str) -> "Autopilot":
        return Autopilot.parse(json.loads(text))

    @property
    def metrics(self) -> Mapping[str, Metric]:
        return self._metrics

    @cached_property
    def _metrics(self) -> dict[str, Metric]:
        stated = {"": self.metric} | {each.goal_id: each.metric for each in self.guardrails}
        return {goal_id: _bounded(each or MetricSettings()) for goal_id, each in stated.items()}

    @cached_property
    def signs(self) -> tuple[int, ...]:
        """For each goal, 1 if more is better and -1 if less is."""
        goals: list[Autopilot | Guardrail] = [self, *self.guardrails]
        return tuple(-1 if each.lower_is_better else 1 for each in goals)

    @property
    def headline(self) -> str:
        most = "lowest" if self.lower_is_better else "highest"
        return f"Autopilot for the {most} {self.metrics[''].quantity}"

    @property
    def winner(self) -> str:
        side = "below" if self.lower_is_better else "above"
        return (
            f"A winner is a candidate whose {self.metrics[''].quantity} is proven to be {side} the "
            "champion's, on visitors who came after its test opened."
        )


def _bounded(settings: MetricSettings) -> Metric:
    """The metric, unless it will never have a cap and a floor."""
    metric = settings.build()
    if metric.cap_percentile == 100 and None in (metric.cap, metric.floor):
        raise ValueError(
            "needs bounded outcomes for its proofs; lower cap_percentile, or state cap and floor"
        )
    return metric
