"""An A/B test: each goal's significance and intervals over time, or its intervals at one look."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from allocator.analysis.ab_judging import Replay
from allocator.plots.figure import GREY, literal, new_figure


def plot_ab_test(replay: Replay, time_unit: str) -> Figure:
    goal_ids = list(dict.fromkeys(row.goal_id for row in replay.results.comparisons))
    if not replay.sequential:
        return _plot_one_look(replay, goal_ids)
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


def _plot_one_look(replay: Replay, goal_ids: list[str]) -> Figure:
    figure, panels = new_figure(len(goal_ids), 1)
    causes = {(each.candidate_id, each.goal_id): f" ({each.cause})" for each in replay.endings}
    for goal_id, panel in zip(goal_ids, panels, strict=True):
        rows = [row for row in replay.results.comparisons if row.goal_id == goal_id]
        for place, row in enumerate(rows):
            ends = np.array([row.difference_low, row.difference_high], dtype=float)
            [line] = panel.plot(ends, [place, place], linewidth=2)
            panel.plot(
                np.array([row.difference], dtype=float), [place], "o", color=line.get_color()
            )
        labels = [row.candidate_id + causes.get((row.candidate_id, goal_id), "") for row in rows]
        panel.set_yticks(range(len(rows)), list(map(literal, labels)))
        panel.axvline(0, color=GREY, linewidth=1)
        title = literal(f"Goal {goal_id}: difference and interval")
        panel.set(title=title, xlabel="variant - control", ylim=(len(rows) - 0.5, -0.5))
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
