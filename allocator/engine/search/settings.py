"""A search's settings, and the statistical problem that they pose.

With a lift target the problem is not on the metric itself:

- Binary. An observation is a conversion, and is 1 if it came from the candidate's half of the
  visitors. Its mean is (1 + lift) / (2 + lift), whatever the baseline rate does.
- Numeric. An observation is a pair of visitors: candidate - control - target * (control -
  baseline). The last term is noise at the usual baseline. When the baseline drifts, it keeps the
  mean above target * baseline exactly when the true lift is above the target.
"""

import math
from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from allocator import limits, stats
from allocator.engine.validation import Settings
from allocator.errors import InvalidInput

Positive = Annotated[float, Field(gt=0, le=limits.OUTCOME_MAGNITUDE)]
Bounded = Annotated[float, Field(ge=-limits.OUTCOME_MAGNITUDE, le=limits.OUTCOME_MAGNITUDE)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1, le=limits.HORIZON)]
Lift = Annotated[float, Field(gt=-1, le=1000)]


class BetaPrior(Settings):
    a: Positive
    b: Positive


class BetaComponent(BetaPrior):
    weight: Positive


class BetaMixturePrior(Settings):
    components: Annotated[
        tuple[BetaComponent, ...], Field(min_length=1, max_length=limits.MIXTURE_COMPONENTS)
    ]


class NormalPrior(Settings):
    mean: Bounded = 0.0
    sd: Positive
    observation_sd: Positive


class RatePrior(Settings):
    typical: Probability
    spread: Positive

    @model_validator(mode="after")
    def _check_spread(self) -> Self:
        widest = math.sqrt(self.typical * (1 - self.typical))
        if self.spread >= widest:
            raise ValueError(
                f"has a spread of {self.spread:g}, but rates that average {self.typical:g} cannot "
                f"spread more than {widest:.3g}; state it as a rate, such as {self.typical / 4:.2g}"
            )
        return self


class LiftPrior(Settings):
    typical: Lift = 0.0
    spread: Annotated[float, Field(ge=1e-6, le=1000)]
    observation_sd: Positive | None = None


class Prior(Settings):
    beta: BetaPrior | None = None
    beta_mixture: BetaMixturePrior | None = None
    normal: NormalPrior | None = None
    rate: RatePrior | None = None
    lift: LiftPrior | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        self.require_one_of(*type(self).model_fields)
        return self

    @classmethod
    def of(cls, prior: stats.Prior) -> Self:
        if isinstance(prior, stats.Beta):
            return cls(beta=BetaPrior(a=prior.a, b=prior.b))
        if isinstance(prior, stats.Normal):
            return cls(
                normal=NormalPrior(
                    mean=prior.mean, sd=prior.sd, observation_sd=prior.observation_sd
                )
            )
        parts = (BetaComponent(weight=weight, a=beta.a, b=beta.b) for weight, beta in prior.parts)
        return cls(beta_mixture=BetaMixturePrior(components=tuple(parts)))


class Target(Settings):
    above: Bounded | None = None
    below: Bounded | None = None
    lift: Lift | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        self.require_one_of("above", "below", "lift")
        return self

    def __str__(self) -> str:
        if self.lift is not None:
            return f"a lift above {self.lift * 100:g}%"
        return f"above {self.above:g}" if self.below is None else f"below {self.below:g}"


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
    candidates_per_week: Positive
    visitors_per_week: Positive


class Search(Settings):
    prior: Prior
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
    max_running: Annotated[int, Field(ge=1, le=limits.RUNNING_CANDIDATES)] = 32
    supply: Supply | None = None
    baseline: Positive | None = None
    silence_value: Bounded = 0.0

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self.require_one_of(*POLICIES, optional=True)
        if self.controlled and self.prior.rate:
            raise ValueError("has a lift target, so it needs prior.lift in place of prior.rate")
        if not self.controlled and self.prior.lift:
            raise ValueError("has prior.lift, so it needs target.lift, or else prior.rate")
        if not self.controlled and self.baseline is not None:
            raise ValueError("has a baseline, which only a lift target uses; remove it")
        if self.numeric and self.baseline is None and (self.target.lift or self.prior.lift):
            raise ValueError("needs a baseline, the control's usual mean, to measure a lift")
        if not self.numeric and self.silence_value not in (0, 1):
            raise ValueError(f"is binary, so silence_value must be 0 or 1: {self.silence_value}")
        if not self.numeric and (self.baseline or 0) >= 1:
            raise ValueError(f"is binary, so baseline is a rate, below 1: {self.baseline}")
        try:
            _ = self.problem
        except InvalidInput as error:
            if error.field != "threshold" or not self.controlled:
                raise
            raise ValueError(
                f"would discover every candidate before any data, as the prior all but promises "
                f"{self.target}; raise target.lift, or lower the typical lift or widen its spread"
            ) from None
        return self

    @cached_property
    def controlled(self) -> bool:
        """Whether half of each candidate's visitors see the control."""
        return self.target.lift is not None

    @cached_property
    def numeric(self) -> bool:
        lift = self.prior.lift
        return bool(self.prior.normal or (lift and lift.observation_sd))

    @cached_property
    def counts_conversions(self) -> bool:
        """Whether an observation is a conversion, which takes an unknown number of visitors."""
        return self.controlled and not self.numeric

    @cached_property
    def visitors_per_observation(self) -> float:
        """For conversions without a baseline this is 1: costs are then counted in conversions."""
        if self.counts_conversions:
            return 1 / (self.baseline or 1)
        return 2 if self.controlled else 1

    @cached_property
    def policy_name(self) -> str:
        return next((name for name in POLICIES if getattr(self, name) is not None), "optimal")

    @property
    def policy(self) -> stats.Policy:
        parameters = getattr(self, self.policy_name) or OptimalPolicy()
        return POLICIES[self.policy_name](**parameters.model_dump())

    @cached_property
    def problem(self) -> stats.Problem:
        target = self.target
        if target.lift is not None:
            threshold = self.mean_at(target.lift)
        else:
            threshold = (target.above if target.below is None else target.below) or 0.0
        return stats.Problem(self._distribution(), threshold, self.alpha, target.below is not None)

    def mean_at(self, lift: float) -> float:
        """The mean observation of a candidate with this lift."""
        return lift * (self.baseline or 0) if self.numeric else (1 + lift) / (2 + lift)

    def lift_at(self, mean: float) -> float | None:
        """The inverse of `mean_at`, where there is one."""
        if self.numeric:
            return mean / self.baseline if self.baseline else None
        return mean / (1 - mean) - 1 if self.controlled and mean < 1 else None

    def difference(self, candidate: float, control: float) -> float:
        """The observation that a pair of numeric outcomes makes."""
        return candidate - control - (self.target.lift or 0) * (control - (self.baseline or 0))

    def _distribution(self) -> stats.Prior:
        prior = self.prior
        if prior.beta:
            return stats.Beta(prior.beta.a, prior.beta.b)
        if prior.beta_mixture:
            parts = prior.beta_mixture.components
            betas = tuple(stats.Beta(part.a, part.b) for part in parts)
            return stats.BetaMixture(tuple(part.weight for part in parts), betas)
        if prior.normal:
            return stats.Normal(prior.normal.mean, prior.normal.sd, prior.normal.observation_sd)
        if prior.rate:
            return stats.Beta.from_mean_sd(prior.rate.typical, prior.rate.spread)
        assert prior.lift
        typical, spread = prior.lift.typical, prior.lift.spread
        if prior.lift.observation_sd:
            pair_sd = prior.lift.observation_sd * math.hypot(1, 1 + (self.target.lift or 0))
            return stats.Normal(self.mean_at(typical), self.mean_at(spread), pair_sd)
        # The ratio of the rates is then beta prime; these shapes give it the stated mean and sd.
        ratio = 1 + typical
        b = 2 + ratio * (ratio + 1) / spread**2
        return stats.Beta(ratio * (b - 1), b)
