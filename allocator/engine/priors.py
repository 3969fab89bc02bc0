"""The forms in which a program states what it knows of a candidate before its first visitor."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from allocator import limits, stats, units
from allocator.engine.validation import Bounded, Lift, Positive, Probability, Settings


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
    observation_sd: Positive | None = None


class RatePrior(Settings):
    typical: Probability
    spread: Positive

    @model_validator(mode="after")
    def _check_spread(self) -> Self:
        widest = math.sqrt(self.typical * (1 - self.typical))
        if self.spread >= widest:
            raise ValueError(
                f"has a spread of {units.rate(self.spread, exact=True)}, but rates that average "
                f"{units.rate(self.typical, exact=True)} cannot spread more than "
                f"{units.rate(widest)}; state it as a rate, such as {units.rate(self.typical / 4)}"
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

    @property
    def observation_sd(self) -> float | None:
        """The standard deviation of one outcome, if it is stated as a first guess."""
        form = self.normal or self.lift
        return form.observation_sd if form else None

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
