"""A numeric metric: each visitor's outcome is any number, such as what they spent."""

import math
from dataclasses import dataclass

import numpy as np

from allocator import limits, units
from allocator.engine.metrics.base import Metric
from allocator.engine.metrics.means import Means, Pairs
from allocator.engine.metrics.observer import Observer, Question
from allocator.engine.metrics.outcomes import Outcomes
from allocator.engine.metrics.shares import Shares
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
        if question.target.lift is None:
            return Means(question)
        # Shares suit an amount that starts at 0. A normal prior asks for differences instead.
        from_zero = not self.silence and self.caps(Outcomes()).clip(0) == 0
        by_shares = self.cuts_wild_values and from_zero and not question.prior.normal
        return Shares(question) if by_shares else Pairs(question)

    def draw(self, rng: np.random.Generator, means: Floats, sd: float | None) -> Floats:
        sd = sd or 1
        if not self.cuts_wild_values:
            return means + rng.normal(0, sd, len(means))
        # Spend: some visitors buy, and their orders are log-normal.
        dispersion = 1 + (sd / np.maximum(abs(means), 1e-9 * sd)) ** 2
        chance = np.minimum(math.e / dispersion, 1)
        spread = np.sqrt(np.log(dispersion * chance))
        orders = means / chance * np.exp(spread * rng.normal(size=len(means)) - spread**2 / 2)
        return np.where(rng.random(len(means)) < chance, orders, 0.0)

    def dispersion(self, value: float | None) -> float:
        return 2.5

    def as_goal(self) -> dict[str, object]:
        goal = {"numeric": True, "floor": self.floor, "cap_percentile": self.cap_percentile}
        return super().as_goal() | goal

    def show(self, mean: float, *, exact: bool = False) -> str:
        return units.estimate(mean, exact=exact)

    def show_total(self, total: float) -> str:
        return f"{units.estimate(total)} in {self.total_name}"
