"""What is measured on each visitor. To add a metric, write its module and list it here."""

from allocator.engine.metrics.base import Metric
from allocator.engine.metrics.binary import Binary
from allocator.engine.metrics.count import Count
from allocator.engine.metrics.numeric import Numeric

__all__ = ["METRICS", "Metric"]

METRICS: dict[str, type[Metric]] = {each.name: each for each in (Binary, Numeric, Count)}
