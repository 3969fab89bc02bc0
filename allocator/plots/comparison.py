"""The policies side by side: Figure 2 of Schmit, Shah and Johari (2019)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from allocator.analysis.comparison import Entry
from allocator.plots.figure import GREY, count_axis, new_figure
from allocator.plots.prior import draw_densities
from allocator.stats.priors import Floats, Prior

_MARKERS = "osD^vP"


def plot_comparison(
    entries: Sequence[Entry], prior: Prior, truths: Floats, alpha: float, quantity: str
) -> Figure:
    figure, (fit, visitors, false_share, power) = new_figure(2, 2)
    draw_densities(fit, prior, truths, quantity)

    policies = dict.fromkeys(entry.policy for entry in entries)
    for policy, marker in zip(policies, _MARKERS, strict=False):
        found = {e.threshold: e.performance for e in entries if e.policy == policy}
        for panel, measure in (
            (visitors, "observations_per_discovery"),
            (false_share, "false_discovery_proportion"),
            (power, "power"),
        ):
            values = np.array([getattr(each, measure, None) for each in found.values()], float)
            label = policy.replace("_", " ")
            panel.plot(list(found), values, marker=marker, markersize=4, label=label)

    visitors.set(title="Time to discovery", ylabel="visitors per discovery", yscale="log")
    count_axis(visitors.yaxis)
    figure.legend(*visitors.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    limit = false_share.axhline(alpha, color=GREY, linestyle="--", label="alpha")
    false_share.legend(handles=[limit], frameon=False)
    false_share.set(title="False discovery proportion", ylabel="discoveries that miss the target")
    power.set(title="Power", ylabel="true winners that are discovered")
    for panel in (false_share, power):
        panel.set_ylim(bottom=0)
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    for panel in (visitors, false_share, power):
        panel.set_xlabel(f"target {quantity}")
    return figure
