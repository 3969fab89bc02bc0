"""A numeric metric: each visitor's outcome is any number, such as what they spent.

Under a lift target an observation is a pair of visitors: candidate - control - target * (control -
baseline). The last term is noise at the usual baseline. When the baseline drifts, it keeps the
mean above target * baseline exactly when the true lift is above the target.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from allocator import limits, stats, units
from allocator.engine.assignments import CANDIDATE_ARM
from allocator.engine.metrics.base import Metric, Results
from allocator.engine.metrics.observer import LiftObserver, Observer, Question, Tally
from allocator.engine.priors import Prior
from allocator.stats.priors import Floats


@dataclass(frozen=True)
class Numeric(Metric):
    name = "numeric"
    aggregation = "AGGREGATION_SUM"
    quantity = "mean"
    mean_range = (-math.inf, math.inf)
    ab_rules = frozenset({"msprt", "fixed_horizon"})
    sd_follows_mean = False

    @property
    def accumulates(self) -> bool:
        return bool(self.event)

    def fault(self, value: float) -> str:
        return self.event_fault(value)

    def add(self, so_far: float | None, value: float) -> float | None:
        largest = limits.OUTCOME_MAGNITUDE
        return min(max((so_far or 0.0) + value, -largest), largest)

    def observer(self, question: Question) -> Observer:
        return Means(question) if question.target.lift is None else Pairs(question)

    def fit_prior(self, results: Sequence[Results]) -> stats.Prior:
        from allocator.stats.fitting import fit_normal

        each = [row[:3] for row in results for _ in range(row.candidates)]
        return fit_normal(*zip(*each, strict=True))

    def draw(self, rng: np.random.Generator, means: Floats, sd: float | None) -> Floats:
        return means + rng.normal(0, sd or 1, len(means))

    def as_goal(self) -> dict[str, object]:
        goal = {"numeric": True, "floor": self.floor, "cap_percentile": self.cap_percentile}
        return super().as_goal() | goal

    def show(self, mean: float, *, exact: bool = False) -> str:
        return units.estimate(mean, exact=exact)

    def show_total(self, total: float) -> str:
        return f"{units.estimate(total)} in {self.event or 'outcome'} value"


class Means(Observer):
    """Each visitor's number is an observation."""

    def prior(self) -> stats.Prior:
        normal = self.question.prior.normal
        assert normal
        return stats.Normal(normal.mean, normal.sd, normal.observation_sd)

    @property
    def explanation(self) -> str:
        mirrored = "the target is below a threshold, so the total is minus the sum of the outcomes"
        return mirrored if self.problem.below else ""


class Pairs(LiftObserver):
    """Each visitor is paired with the next, who sees the other arm, and they are compared."""

    unit = "pairs of visitors"
    deals_blocks = True

    def prior(self) -> stats.Prior:
        prior = self.question.prior
        if prior.normal:
            mean, sd = prior.normal.mean, prior.normal.sd
        else:
            assert prior.lift
            mean, sd = self.mean_at(self.sign * prior.lift.typical), self.mean_at(prior.lift.spread)
        assert prior.observation_sd
        mean -= (1 + self.target_lift) * self.question.control_gain
        return stats.Normal(mean, sd, prior.observation_sd * self._pair_scale)

    def stated(self, prior: stats.Prior) -> Prior:
        assert isinstance(prior, stats.Normal)
        return Prior.of(replace(prior, observation_sd=prior.observation_sd / self._pair_scale))

    @property
    def _pair_scale(self) -> float:
        """The sd of a pair's observation, over the sd of one visitor's outcome."""
        return math.hypot(1, 1 + self.target_lift)

    @property
    def explanation(self) -> str:
        order = "control minus candidate" if self.problem.below else "candidate minus control"
        return f"n counts pairs of visitors, and the total sums {order}"

    def observe(self, tally: Tally, arm: int, value: float) -> float | None:
        other = tally.unpaired
        if other is None:
            tally.unpaired = value
            return None
        tally.unpaired = None
        return self.mean_observation(*((value, other) if arm == CANDIDATE_ARM else (other, value)))

    def mean_observation(self, candidate: float, control: float) -> float:
        return candidate - control - self.target_lift * (control - (self.question.baseline or 0))

    def mean_outcome(self, observation: float, control: float) -> float:
        return control + observation

    def mean_at(self, lift: float) -> float:
        return lift * (self.question.baseline or 0)

    def lift_at(self, mean: float) -> float | None:
        baseline = self.question.baseline
        return mean / baseline if baseline else None

    def gain_at(self, mean: float) -> float:
        return mean

    def _check(self) -> None:
        super()._check()
        if self.question.baseline is None and (self.target_lift or self.question.prior.lift):
            raise ValueError("needs a baseline, the control's usual mean, to measure a lift")
