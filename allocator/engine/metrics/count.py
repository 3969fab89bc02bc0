"""A count: how many times each visitor did something, such as place an order.

Real counts vary far more than a Poisson count does, since a few visitors do most of the buying. So
a count is judged like any other number, by the spread that the program's own visitors show.
"""

import math
from dataclasses import dataclass

import numpy as np

from allocator import units
from allocator.engine.metrics.numeric import Numeric
from allocator.stats.priors import Floats


@dataclass(frozen=True)
class Count(Numeric):
    name = "count"
    aggregation = "AGGREGATION_COUNT"
    mean_range = (0.0, math.inf)

    def fault(self, value: float) -> str:
        if value < 0 or value % 1 > 0:
            return f"value is {value!r}, but a count is a whole number, 0 or more"
        return super().fault(value)

    def add(self, so_far: float | None, value: float) -> float | None:
        return so_far if value < 0 else (so_far or 0.0) + 1

    def dispersion(self, value: float | None) -> float:
        """Those who convert just once are all alike."""
        once = 1 / max(value or 2, 1)
        return once + (1 - once) * super().dispersion(value)

    def draw(self, rng: np.random.Generator, means: Floats, sd: float | None) -> Floats:
        """Each visitor has a Poisson rate of their own, drawn from a gamma distribution."""
        means = np.fmax(means, 1e-9)
        scale = np.maximum((sd or 0) ** 2 / means - 1, 1e-6)
        return rng.poisson(rng.gamma(means / scale, scale)).astype(np.float64)

    def show_total(self, total: float) -> str:
        return units.estimate(total, f"{self.event} event".strip())

    @property
    def total_name(self) -> str:
        return f"{self.event} events".strip()
