"""A recorded test's result, in sentences for a reader who is no statistician."""

from collections.abc import Iterator
from typing import NamedTuple

from allocator import units
from allocator.analysis.ab_judging import Replay
from allocator.engine.ab.results import Comparison
from allocator.engine.causes import Cause


class Finding(NamedTuple):
    """How one variant fared against the control on one goal."""

    comparison: Comparison
    standing: str
    """"better", "worse", "unclear" or "too_little_data"."""
    interval: str
    note: str


def findings(test: Replay) -> Iterator[Finding]:
    lower_is_better = {goal.goal_id: goal.lower_is_better for goal in test.settings.goals}
    for row in test.results.comparisons:
        standing = "too_little_data" if row.q_value is None else "unclear"
        if row.significant:
            fell = (row.difference or 0) < 0
            standing = "better" if fell == lower_is_better[row.goal_id] else "worse"
        yield Finding(row, standing, _interval(row), _note(test, row))


def conclusion(test: Replay) -> tuple[str, str]:
    """What the test shows on its primary goal, and the standing that it comes to."""
    goal = test.settings.goals[0]
    primary = [each for each in findings(test) if each.comparison.goal_id == goal.goal_id]
    control, sign = f"“{test.control}”", -1 if goal.lower_is_better else 1
    if winners := [each for each in primary if each.standing == "better"]:
        best = max(winners, key=lambda each: sign * (each.comparison.difference or 0))
        name = best.comparison.candidate_id
        return f"“{name}” beats {control} on {goal.goal_id}{_size(best)}.", "better"
    if all(each.standing == "worse" for each in primary):
        size = _size(primary[0]) if len(primary) == 1 else ""
        return f"Keep {control}: every variant is worse on {goal.goal_id}{size}.", "worse"
    if all(each.standing == "too_little_data" for each in primary):
        return f"There is not enough data to compare on {goal.goal_id}.", "unclear"
    return (
        f"No variant is shown to beat {control} on {goal.goal_id}. That is no proof that they are "
        "alike: the true lift may be anywhere in its interval."
    ), "unclear"


def _size(finding: Finding) -> str:
    if finding.comparison.lift is None:
        return ""
    likely = f", and likely {finding.interval}" if finding.interval else ""
    return f": a lift of {units.lift(finding.comparison.lift)} as measured{likely}"


def _interval(row: Comparison) -> str:
    if row.lift_low is None or row.lift_high is None:
        return ""
    return f"{units.lift(row.lift_low)} to {units.lift(row.lift_high)}"


def _note(test: Replay, row: Comparison) -> str:
    cell = row.candidate_id, row.goal_id
    for ending in test.endings if test.sequential else ():
        if (ending.candidate_id, ending.goal_id) == cell and ending.cause is not Cause.INCONCLUSIVE:
            when = test.dates.get(ending.time)
            return (
                f"A live test would have stopped it as {ending.cause}{f' at {when}' * bool(when)}."
            )
    for ending in test.at_one_look:
        if (ending.candidate_id, ending.goal_id) == cell:
            return f"It is {ending.cause}, if the length of the test was fixed in advance."
    return ""
