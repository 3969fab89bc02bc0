"""A recorded test's result, in sentences for a reader who is no statistician."""

from allocator import units
from allocator.analysis.ab_judging import Replay
from allocator.engine.ab.results import Comparison
from allocator.engine.ab.settings import Goal
from allocator.engine.causes import Cause
from allocator.service.charts import Trend
from allocator.service.labels import quoted
from allocator.web.wording import bounds


def standing(goal: Goal, row: Comparison) -> str:
    """How the variant fared against the control, as the name of a badge."""
    if row.significant:
        return "better" if goal.sign * (row.difference or 0) > 0 else "worse"
    return "not_enough_data" if row.q_value is None else "unclear"


def conclusion(test: Replay) -> tuple[str, str]:
    """What the test shows on its primary goal, and the standing that it comes to."""
    goal, control = test.settings.goals[0], quoted(test.control)
    rows = [row for row in test.results.comparisons if row.goal_id == goal.goal_id]
    standings = {standing(goal, row) for row in rows}
    if "better" in standings:
        winners = (row for row in rows if standing(goal, row) == "better")
        best = max(winners, key=lambda row: abs(row.difference or 0))
        return (
            f"{quoted(best.candidate_id)} beats {control} on {goal.title}{_size(best)}.",
            "better",
        )
    if standings == {"worse"}:
        size = _size(rows[0]) if len(rows) == 1 else ""
        return f"Keep {control}: every variant is worse on {goal.title}{size}.", "worse"
    if standings == {"not_enough_data"}:
        return f"There is not enough data to compare on {goal.title}.", "unclear"
    return (
        f"No variant is shown to beat {control} on {goal.title}. That is no proof that they are "
        "alike: the true lift may be anywhere in its interval."
    ), "unclear"


def remark(test: Replay, row: Comparison) -> str:
    """What another way of looking at the test would have said of this comparison."""
    cell = row.candidate_id, row.goal_id
    for ending in test.endings if test.sequential else ():
        if (ending.candidate_id, ending.goal_id) == cell and ending.cause is not Cause.INCONCLUSIVE:
            when = f" at {test.dates[ending.time]}" if ending.time in test.dates else ""
            return f"A live test would have stopped it as {ending.cause}{when}."
    for ending in test.at_one_look:
        if (ending.candidate_id, ending.goal_id) == cell:
            return f"It is {ending.cause}, if the length of the test was fixed in advance."
    return ""


def trend_of(test: Replay, goal: Goal) -> Trend:
    """The test on one goal, in the form in which a live test is shown."""
    looks: dict[str, list[tuple[int, Comparison]]] = {}
    for comparisons in [each for _, each in test.history[:-1]] + [test.results.comparisons]:
        rows = [row for row in comparisons if row.goal_id == goal.goal_id]
        control = max(row.control_observations for row in rows)
        visitors = control + sum(row.observations for row in rows)
        for row in rows:
            looks.setdefault(row.candidate_id, []).append((visitors, row))
    return Trend(test.settings, goal, test.results, looks)


def _size(row: Comparison) -> str:
    if row.lift is None:
        return ""
    if row.lift_low is None:
        return f": a lift of {units.lift(row.lift)}"
    return f": a lift of {units.lift(row.lift)} ({bounds(row.lift_low, row.lift_high, units.lift)})"
