"""A count: how many times each visitor did something, such as place an order.

Real counts vary far more than a Poisson count does, since a few visitors do most of the buying. So
a count is judged like any other number, by the spread that the program's own visitors show.
"""

import math
from dataclasses import dataclass

from allocator import units
from allocator.engine.metrics.numeric import Numeric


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

    def show_total(self, total: float) -> str:
        return units.estimate(total, f"{self.event} event".strip())
