"""Where candidates are accepted and rejected: Figure 1 of Schmit, Shah and Johari (2019)."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import NDArray

from allocator.engine.search.settings import Search
from allocator.plots.figure import BLUE, GREEN, GREY, RED, count_axis, new_figure
from allocator.stats import Thresholds
from allocator.stats.priors import Floats

_POINTS = 500


def plot_thresholds(
    search: Search, thresholds: Thresholds, others: Mapping[str, Thresholds]
) -> Figure:
    """The search's regions, and the rejection thresholds of `others` for comparison.

    Totals grow with the count and would hide the band between them, so each threshold is drawn as
    the estimate that a candidate has on reaching it.
    """
    figure, (panel,) = new_figure()
    last = thresholds.max_observations
    counts = np.unique(np.geomspace(1, last, _POINTS).round().astype(np.int64))
    accept, reject = _estimates(search, thresholds, counts)
    target = _shown(search, search.problem.threshold)
    marker = "o" if np.isfinite(accept).sum() == 1 else ""
    panel.plot(counts, accept, color=GREEN, marker=marker, label="accept")
    name = search.policy_name.replace("_", " ")
    panel.plot(counts, reject, color=RED, marker=marker, label=f"reject, {name}")
    for name, other in others.items():
        reached = counts[counts < other.max_observations]
        rejected = _estimates(search, other, reached)[1]
        panel.plot(reached, rejected, "--", color=BLUE, linewidth=1, label=f"reject, {name}")
    panel.axhline(target, color=GREY, linewidth=1, label="target")

    low, high = panel.get_ylim()
    good, bad = (low, high) if thresholds.below else (high, low)
    panel.fill_between(counts, accept, good, color=GREEN, alpha=0.12, linewidth=0)
    panel.fill_between(counts, reject, bad, color=RED, alpha=0.12, linewidth=0)

    quantity = "lift" if _as_lift(search) else search.primary_metric.quantity
    panel.set(
        title=f"Thresholds for {search.goal}",
        xlabel=search.observer.unit,
        ylabel=f"estimated {quantity} (posterior mean)",
        xscale="log",
        xlim=(1, 1.1 * last),
        ylim=(low, high),
    )
    count_axis(panel.xaxis)
    if quantity != "mean":
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _estimates(
    search: Search, thresholds: Thresholds, counts: NDArray[np.int64]
) -> tuple[Floats, Floats]:
    """At the first total that accepts and the first that rejects; NaN where there is none."""
    # `bounds` gives the total that a rejected candidate has passed, and counts pass it by one.
    past = (1 if thresholds.below else -1) if thresholds.binary else 0

    def estimate(n: int, total: float) -> float:
        possible = 0 <= total <= n if thresholds.binary else np.isfinite(total)
        return _shown(search, search.problem.prior.update(n, total).mean) if possible else np.nan

    bounds = [(n, *thresholds.bounds(n)) for n in counts.tolist()]
    return (
        np.array([estimate(n, accept) for n, accept, _ in bounds]),
        np.array([estimate(n, reject + past) for n, _, reject in bounds]),
    )


def _as_lift(search: Search) -> bool:
    return search.observer.lift_at(search.problem.threshold) is not None


def _shown(search: Search, mean: float) -> float:
    lift = search.observer.lift_at(mean)
    return mean if lift is None else lift
