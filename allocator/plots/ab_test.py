"""An A/B test over time: for each goal, its variants' significance and intervals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from allocator.analysis.ab_tests import Replay
from allocator.plots.figure import GREY, literal, new_figure


def plot_ab_test(replay: Replay, time_unit: str) -> Figure:
    goal_ids = list(dict.fromkeys(row.goal_id for row in replay.results.comparisons))
    figure, panels = new_figure(len(goal_ids), 2)
    for goal_id, left, right in zip(goal_ids, panels[::2], panels[1::2], strict=True):
        _draw_goal(replay, goal_id, left, right)
        left.axhline(1 - replay.settings.alpha, color=GREY, linestyle="--", linewidth=1)
        left.set(title=literal(f"Goal {goal_id}: significance"), ylabel="1 - q", ylim=(-0.02, 1.02))
        left.yaxis.set_major_formatter(PercentFormatter(1))
        right.axhline(0, color=GREY, linewidth=1)
        right.set(
            title=literal(f"Goal {goal_id}: difference and interval"), ylabel="variant - control"
        )
        for panel in (left, right):
            panel.set_xlabel(literal(time_unit))
    if replay.test_id:
        figure.suptitle(literal(f"Test {replay.test_id}"))
    return figure


def _draw_goal(replay: Replay, goal_id: str, left: Axes, right: Axes) -> None:
    times = np.array([time for time, _ in replay.history])
    lines, labels, later_ends = [], [], [0.0]
    for place, final in enumerate(replay.results.comparisons):
        if final.goal_id != goal_id:
            continue
        rows = [comparisons[place] for _, comparisons in replay.history]
        # None becomes NaN, which leaves a gap.
        q_value, difference, low, high = (
            np.array([getattr(row, name) for row in rows], dtype=float)
            for name in ("q_value", "difference", "difference_low", "difference_high")
        )
        [line] = left.plot(times, 1 - q_value, drawstyle="steps-post")
        right.plot(times, difference, color=line.get_color())
        right.fill_between(times, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        lines.append(line)
        labels.append(literal(final.candidate_id))
        for ending in replay.endings:
            if (ending.candidate_id, ending.goal_id) == (final.candidate_id, goal_id):
                labels[-1] += f" ({ending.cause})"
                for panel in (left, right):
                    panel.axvline(ending.time, color=line.get_color(), linestyle=":")
        later = np.array([low, difference, high])[:, len(rows) // 10 :]
        later_ends += later[~np.isnan(later)].tolist()
    left.legend(lines, labels, frameon=False)
    # The first intervals are so wide that they would flatten all the rest.
    bottom, top = min(later_ends), max(later_ends)
    if top > bottom:
        right.set_ylim(bottom - 0.1 * (top - bottom), top + 0.1 * (top - bottom))
    elif len(later_ends) == 1:
        right.text(0.5, 0.6, "Not enough data", ha="center", transform=right.transAxes)
