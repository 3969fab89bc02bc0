"""A binary metric: each visitor converts or does not.

Under a lift target an observation is a conversion, and is 1 if it came from the candidate and 0 if
from the control. With m control visitors for each of the candidate's, its mean is (1 + lift) /
(1 + lift + m), whatever the baseline rate does and whoever else shares that control.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from allocator import stats, units
from allocator.engine.assignments import CANDIDATE_ARM
from allocator.engine.metrics.base import Metric
from allocator.engine.metrics.observer import LiftObserver, Observer, Question, Results, Tally
from allocator.engine.priors import Prior
from allocator.stats.learning import at_odds
from allocator.stats.priors import Floats


@dataclass(frozen=True)
class Binary(Metric):
    name = "binary"
    aggregation = "AGGREGATION_ANY"
    quantity = "rate"
    mean_range = (0.0, 1.0)
    ab_rules = frozenset({"msprt", "miller", "girshick", "fixed_horizon"})
    sd_follows_mean = True
    difference_scale = 100
    difference_unit = "points"

    def __post_init__(self) -> None:
        for name in ("cap", "floor", "cap_percentile"):
            if getattr(self, name) is not None:
                raise ValueError(
                    f"is binary, so it takes no {name}; remove that, or set numeric or an "
                    "aggregation that counts or sums"
                )
        if self.silence not in (0, 1):
            raise ValueError(f"is binary, so silence_value must be 0 or 1 (got {self.silence})")

    def fault(self, value: float) -> str:
        return "" if value in (0, 1) else f"value is {value!r}, but a binary metric takes 0 or 1"

    def add(self, so_far: float | None, value: float) -> float | None:
        return so_far if value < 0 else 1.0

    def observer(self, question: Question) -> Observer:
        return Rates(question) if question.target.lift is None else Conversions(question)

    def draw(self, rng: np.random.Generator, means: Floats, sd: float | None) -> Floats:
        return (rng.random(len(means)) < means).astype(np.float64)

    def show(self, mean: float, *, exact: bool = False) -> str:
        return units.rate(mean, exact=exact)

    def show_total(self, total: float) -> str:
        return units.estimate(total, "conversion")

    @property
    def total_name(self) -> str:
        return "conversions"

    def show_basis(self, total: float, visitors: int) -> str:
        return f"{units.count(total)} of {units.count(visitors)}"


class _ZerosAndOnes(Observer):
    """What the observers of a binary metric share."""

    def fit_prior(self, results: Sequence[Results]) -> stats.Prior:
        from allocator.stats.fitting import NotEnoughData, fit_counts

        observations, total, _, candidates, ratios, _ = zip(*results, strict=True)
        if set(ratios) != {1}:
            raise NotEnoughData("candidates that shared a control are not independent")
        return fit_counts(observations, total, candidates)


class Rates(_ZerosAndOnes):
    """Each visitor's 0 or 1 is an observation, as in the paper."""

    def prior(self) -> stats.Prior:
        if rate := self.question.prior.rate:
            return stats.Beta.from_mean_sd(rate.typical, rate.spread)
        return _stated_betas(self.question.prior)

    @property
    def explanation(self) -> str:
        mirrored = "the target is below a threshold, so the total is the count of zeros"
        return mirrored if self.problem.below else ""

    @property
    def expected_rate(self) -> float | None:
        return self.problem.prior.mean


class Conversions(_ZerosAndOnes, LiftObserver):
    """Each conversion is an observation: 1 if it was the candidate's, and 0 if the control's.

    That share is binomial only if each visitor's arm is drawn by a coin of their own.
    """

    unit = "conversions"
    shares_control = True

    def prior(self) -> stats.Prior:
        odds = math.exp(-self.question.control_gain) / self.question.control_ratio
        return at_odds(self._stated_prior(), odds)

    def _stated_prior(self) -> stats.Beta | stats.BetaMixture:
        lift = self.question.prior.lift
        if lift is None:
            return _stated_betas(self.question.prior)
        # The ratio of the rates is then beta prime; these shapes give it the stated mean and sd.
        ratio = 1 + self.sign * lift.typical
        b = 2 + ratio * (ratio + 1) / lift.spread**2
        return stats.Beta(ratio * (b - 1), b)

    @property
    def explanation(self) -> str:
        counted = "control" if self.problem.below else "candidate"
        return f"n counts conversions, and the total those that came from the {counted}"

    def observe(self, tally: Tally, arm: int, value: float) -> float | None:
        if not value:
            return None
        return float(arm == CANDIDATE_ARM)

    def count_waiting(self, tally: Tally, value: float | None, change: int) -> None:
        if value:
            tally.conversions_ahead += change

    def promised(self, tally: Tally, unresolved: int) -> float:
        return tally.observations + tally.conversions_ahead

    @property
    def visitors_per_observation(self) -> float:
        baseline = self.question.baseline or 1
        return self.visitors_needed(baseline, baseline)

    @property
    def cost_unit(self) -> str:
        return "visitors" if self.question.baseline else self.unit

    @property
    def expected_rate(self) -> float | None:
        return self.question.baseline

    def visitors_seen_per_observation(self, conversion_rate: float | None) -> float | None:
        rate = conversion_rate or self.question.baseline
        return self.visitors_needed(rate, rate) if rate else None

    def visitors_needed(self, candidate: float, control: float) -> float:
        """The candidate is charged its own visitors, and an equal part of the control's."""
        ratio = self.question.control_ratio
        return (1 + ratio / self.question.running) / (candidate + ratio * control)

    def mean_observation(self, candidate: float, control: float) -> float:
        return candidate / (candidate + self.question.control_ratio * control)

    def mean_outcome(self, observation: float, control: float) -> float:
        return control * self.question.control_ratio * observation / (1 - observation)

    def mean_at(self, lift: float) -> float:
        return (1 + lift) / (1 + self.question.control_ratio + lift)

    def lift_at(self, mean: float) -> float | None:
        return self.question.control_ratio * mean / (1 - mean) - 1 if mean < 1 else None

    def as_stated(self, mean: float) -> float:
        """The candidate's share of the conversions, had the split been even."""
        ratio = self.question.control_ratio
        return ratio * mean / (1 + (ratio - 1) * mean)

    def gain_at(self, mean: float) -> float:
        return float(special.logit(min(max(mean, 1e-6), 1 - 1e-6)))

    def _check(self) -> None:
        super()._check()
        if (baseline := self.question.baseline or 0) >= 1:
            raise ValueError(f"is binary, so baseline is a rate, below 1: {baseline}")


def _stated_betas(prior: Prior) -> stats.Beta | stats.BetaMixture:
    if prior.beta:
        return stats.Beta(prior.beta.a, prior.beta.b)
    assert prior.beta_mixture
    parts = prior.beta_mixture.components
    betas = tuple(stats.Beta(part.a, part.b) for part in parts)
    return stats.BetaMixture(tuple(part.weight for part in parts), betas)
