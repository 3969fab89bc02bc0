"""A search's settings, and the statistical problem that they pose."""

import math
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Annotated, ClassVar, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from allocator import limits, stats, units
from allocator.engine.assignments import CONTROL_ARM
from allocator.engine.kind_settings import KindSettings
from allocator.engine.metrics import Metric
from allocator.engine.metrics.base import Results
from allocator.engine.metrics.observer import Observer, Question
from allocator.engine.metrics.settings import MetricSettings
from allocator.engine.priors import Prior
from allocator.engine.targets import Target
from allocator.engine.validation import (
    Bounded,
    Count,
    Duration,
    Flag,
    Positive,
    Probability,
    Settings,
)
from allocator.errors import InvalidInput
from allocator.stats.learning import learn_lift_prior


class OptimalPolicy(Settings):
    pass


class HeuristicPolicy(Settings):
    lookahead: Count = 2000
    beta: Probability = 0.2


class SizedPolicy(Settings):
    size: Count = 1000


class BayesianSequentialPolicy(Settings):
    beta: Probability | None = None


class MsprtPolicy(Settings):
    mixing_sd: Positive | None = None


# Each policy's settings have the field names of its class in `stats`.
POLICIES: dict[str, type[stats.Policy]] = {
    "optimal": stats.Optimal,
    "heuristic": stats.Heuristic,
    "fixed_sample": stats.FixedSample,
    "early_stopping": stats.EarlyStopping,
    "bayesian_sequential": stats.BayesianSequential,
    "msprt": stats.Msprt,
}


class Supply(Settings):
    """The delays and the conversion rate are for forecasts. The engine measures what they do."""

    candidates_per_week: Annotated[Positive, Field(exclude_if=lambda value: not value)] = 0.0
    visitors_per_week: Positive
    candidates_once: Annotated[int, Field(ge=1, le=limits.QUEUED_CANDIDATES)] | None = None
    delay: Duration | None = None
    delay_p90: Duration | None = None
    conversion_rate: Annotated[float, Field(gt=0, le=1)] | None = None

    @field_validator("delay", "delay_p90")
    @classmethod
    def _check_delay(cls, delay: timedelta | None, info: ValidationInfo) -> timedelta | None:
        if delay is None:
            return None
        if not timedelta(0) < delay <= timedelta(seconds=limits.WINDOW_SECONDS):
            raise ValueError("must be above 0, and at most 90 days")
        if info.field_name == "delay_p90" and delay < (info.data.get("delay") or timedelta.max):
            raise ValueError("needs a median delay too, and cannot be shorter than that")
        return delay

    @model_validator(mode="after")
    def _check_candidates(self) -> Self:
        if bool(self.candidates_per_week) == bool(self.candidates_once):
            raise ValueError("needs either candidates_per_week or candidates_once")
        return self


class Search(KindSettings):
    field = "search"
    title = "search"
    rivals: ClassVar[Mapping[str, Collection[str]]] = {
        "search": POLICIES,
        "search.prior": Prior.model_fields,
        "search.target": Target.model_fields,
    }

    prior: Prior | None = None
    target: Target
    alpha: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    optimal: OptimalPolicy | None = None
    heuristic: HeuristicPolicy | None = None
    fixed_sample: SizedPolicy | None = None
    early_stopping: SizedPolicy | None = None
    bayesian_sequential: BayesianSequentialPolicy | None = None
    msprt: MsprtPolicy | None = None
    horizon: Count | None = None
    candidate_cost: Annotated[float, Field(ge=0, le=1e12)] | None = None
    max_running: Annotated[int, Field(ge=1, le=limits.RUNNING_CANDIDATES)] | None = None
    supply: Supply | None = None
    baseline: Positive | None = None
    silence_value: Bounded = 0.0
    lower_is_better: Flag = False
    metric: MetricSettings | None = None
    max_confirmation_share: Annotated[float, Field(gt=0, le=1)] | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self.require_one_of(*POLICIES, optional=True)
        if self.prior is None and self.target.lift is None:
            raise InvalidInput("search.prior is required, unless the target is a lift")
        _ = self.problem
        return self

    @cached_property
    def primary_metric(self) -> Metric:
        """An aggregation can make it numeric, and so can a normal prior or a stated sd."""
        numeric = bool(self.prior and (self.prior.normal or self.prior.observation_sd))
        return (self.metric or MetricSettings()).build(self.silence_value, numeric=numeric)

    @property
    def metrics(self) -> Mapping[str, Metric]:
        return {"": self.primary_metric}

    @cached_property
    def observer(self) -> Observer:
        """How the settings read outcomes. A running candidate's is its policy's `observer`."""
        prior = self.prior or self.learn_prior(())
        asked = prior, self.target, self.alpha, self.baseline, self.lower_is_better
        rate = self.supply.conversion_rate if self.supply else None
        mean = self.baseline or (prior.normal.mean if prior.normal else None)
        variation = self.primary_metric.variation(rate, mean / rate if mean and rate else None)
        question = Question(*asked, variation=variation, rate_is_stated=bool(rate))
        return self.primary_metric.observer(question)

    def learn_prior(self, results: Sequence[Results]) -> Prior:
        """The prior of a search that states none: sceptical at first, and then its results'."""
        lift = self.target.lift or 0
        if self.lower_is_better and lift >= 1:
            raise ValueError(f"needs lifts below 1, since lower is better (got {lift:g})")
        rows = [
            (r.observations, r.total, r.candidates, math.exp(-r.control_gain) / r.control_ratio)
            for r in results
        ]
        columns, lower = zip(*rows, strict=True), self.lower_is_better
        return Prior.of(learn_lift_prior(*columns, target_lift=lift, lower_is_better=lower))

    @property
    def problem(self) -> stats.Problem:
        return self.observer.problem

    @property
    def headline(self) -> str:
        return f"Search for {self.goal}"

    @property
    def goal(self) -> str:
        """The target as a phrase, such as "a rate above 27%"."""
        if self.target.lift is not None:
            return self.target.phrase(self.lower_is_better)
        metric = self.primary_metric
        return f"a {metric.quantity} {self.target.phrase(show=metric.show)}"

    @property
    def winner(self) -> str:
        lift, quantity = self.target.lift, self.primary_metric.quantity
        if lift is None:
            return f"A winner is a candidate with {self.goal}."
        good, bad = ("below", "above") if self.lower_is_better else ("above", "below")
        opening = f"A winner is a candidate whose {quantity} is"
        if lift >= 0:
            margin = f"more than {units.share(lift, exact=True)} " if lift else ""
            return f"{opening} {margin}{good} the control's."
        hint = " To search for a fall, set lower_is_better and a positive lift."
        return (
            f"{opening} {good} the control's, or less than {units.share(-lift, exact=True)} "
            f"{bad} it.{'' if self.lower_is_better else hint}"
        )

    @property
    def expected_rate(self) -> float | None:
        return self.observer.expected_rate

    @property
    def has_control(self) -> bool:
        return CONTROL_ARM in self.observer.arms

    @property
    def confirmation_share(self) -> float:
        """The share of new visitors that a team's confirmations may take together."""
        return self.max_confirmation_share or 0.5

    @cached_property
    def policy_name(self) -> str:
        return next((name for name in POLICIES if getattr(self, name) is not None), "optimal")

    @property
    def policy(self) -> stats.Policy:
        parameters = getattr(self, self.policy_name) or OptimalPolicy()
        return POLICIES[self.policy_name](**parameters.model_dump())
