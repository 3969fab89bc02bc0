"""The geometry of the charts. `templates/chart.html` turns it into SVG."""

from allocator.web.charts.bars import interval_bars, progress_of
from allocator.web.charts.paths import path_chart
from allocator.web.charts.trends import gain_chart, interval_chart, significance_chart

__all__ = [
    "gain_chart",
    "interval_bars",
    "interval_chart",
    "path_chart",
    "progress_of",
    "significance_chart",
]
