"""An analysis in words and figures, the same for the command and for the dashboard."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from allocator import units
from allocator.analysis.ab_evidence import Flaw
from allocator.analysis.ab_judging import Replay
from allocator.analysis.ab_tests import Analysis
from allocator.analysis.ab_visitors import STRAYED
from allocator.engine.ab.results import Comparison
from allocator.engine.ab.settings import Goal

_HEADERS = (
    "Variant",
    "Goal",
    "Control",
    "With variant",
    "Lift",
    "Expected lift",
    "q-value",
    "Result",
)
_ROWS_SHOWN = 5
_REMARKS_SHOWN = 12


@dataclass(frozen=True)
class Report:
    reading: list[str]
    """How the file was read."""
    headers: Sequence[str]
    rows: list[list[str]]
    """One for each variant and goal."""
    remarks: list[str]
    """What a reader of the table should know."""
    left_out: list[str]
    """The rows of the file that were left out, by cause."""


def report(analysis: Analysis) -> Report:
    rows = [row for test in analysis.tests for row in _rows(test, analysis.time_unit)]
    first = 0 if analysis.tests[0].test_id else 1
    return Report(
        analysis.reading.splitlines(),
        ("Test", *_HEADERS)[first:],
        [row[first:] for row in rows],
        list(_remarks(analysis)),
        describe_flaws(analysis.flaws),
    )


def describe_flaws(flaws: Sequence[Flaw]) -> list[str]:
    """One line for each kind of flaw. Causes that differ only in their numbers are one kind."""
    kinds = defaultdict(list)
    for flaw in (each for each in flaws if each.cause != STRAYED):
        kinds[re.sub(r"\d[\d.,e+-]*", "", flaw.cause)].append(flaw)
    lines = []
    for alike in kinds.values():
        rows = f"row{'s' * (len(alike) > 1)} " + ", ".join(str(f.row) for f in alike[:_ROWS_SHOWN])
        if len(alike) > _ROWS_SHOWN:
            rows = f"{units.count(len(alike), 'row')}, such as {rows}"
        varied = any(flaw.cause != alike[0].cause for flaw in alike)
        lines.append(f"left out {rows}: {alike[0].cause}{', and the like' * varied}")
    return lines


def _rows(test: Replay, time_unit: str) -> Iterator[list[str]]:
    endings = {(ending.candidate_id, ending.goal_id): ending for ending in test.endings}
    at_one_look = {(each.candidate_id, each.goal_id): each.cause for each in test.at_one_look}
    goals = {goal.goal_id: goal for goal in test.settings.goals}
    for row in test.results.comparisons:
        result, goal = _standing(row), goals[row.goal_id]
        if ending := endings.get((row.candidate_id, row.goal_id)):
            when = test.dates.get(ending.time) or f"{time_unit} = {ending.time:,.10g}"
            stop = f"stops as {ending.cause} at {when}" if test.sequential else str(ending.cause)
            result = stop if row.q_value is None else f"{result}; {stop}"
        elif cause := at_one_look.get((row.candidate_id, row.goal_id)):
            result += f" over all looks; {cause} at one look"
        yield [
            test.test_id,
            row.candidate_id,
            goal.title,
            _arm(goal, row.control_observations, row.control_mean),
            _arm(goal, row.observations, row.mean),
            _lift(row),
            units.lift(row.shrunk_lift),
            units.p_value(row.q_value),
            result,
        ]


def _arm(goal: Goal, visitors: int, mean: float | None) -> str:
    """An arm's size and outcome. A known baseline has an outcome and no size."""
    if mean is None:
        return units.UNKNOWN if visitors else "no visitors"
    if not visitors:
        return goal.metric.show(mean, exact=True)
    size = units.count(visitors)
    if goal.is_plain_rate:
        return f"{units.count(round(mean * visitors))} of {size} ({goal.metric.show(mean)})"
    if goal.denominator:
        return f"{units.estimate(mean)} (ratio of {size})"
    return f"{goal.metric.show(mean)} ({goal.metric.quantity} of {size})"


def _lift(row: Comparison) -> str:
    """The lift with its interval or, where it has none, with the interval for the difference."""
    lift = units.lift(row.lift)
    if row.lift_low is not None:
        low, high = units.lift(row.lift_low), units.lift(row.lift_high)
        return f"{lift} (at least {low})" if row.lift_high is None else f"{lift} ({low} to {high})"
    if row.difference_low is None:
        return lift
    low, high = (units.estimate(x, signed=True) for x in (row.difference_low, row.difference_high))
    return f"{lift} (difference {low} to {high})"


def _standing(row: Comparison) -> str:
    if row.significant:
        return "higher" if (row.difference or 0) > 0 else "lower"
    return "not enough data" if row.q_value is None else "not significant"


def _remarks(analysis: Analysis) -> Iterator[str]:
    tests = analysis.tests
    rows = [row for test in tests for row in test.results.comparisons]
    significant = units.count(sum(row.significant for row in rows))
    yield (
        f"Tests: {units.count(len(tests))}. Significant comparisons: {significant} of "
        f"{units.count(len(rows))}."
    )
    if any(row.shrunk_lift is not None for row in rows):
        past = tests[0].results.design.past_variants
        guide = f", as this file's {units.count(past, 'variant')} suggest" if past else ""
        yield f"The expected lift is pulled towards 0{guide}, since winners tend to have had luck."
    details = [remark for test in tests for remark in _adjustments(test)]
    yield from details[:_REMARKS_SHOWN]
    if len(details) > _REMARKS_SHOWN:
        yield f"There are {units.count(len(details) - _REMARKS_SHOWN)} more like these."
    if not all(test.sequential for test in tests):
        yield (
            "One look suits a finished test. For one that you keep checking, list the rows in "
            "order of time and add --order rows."
        )
    if any(test.at_one_look for test in tests):
        yield "One look is valid if the test's length was fixed in advance: --order none."


def _adjustments(test: Replay) -> Iterator[str]:
    """What covariates and caps did to the outcomes."""
    place = f"{test.test_id}, " if test.test_id else ""
    for row in test.results.comparisons:
        if row.variance_removed is not None:
            removed = f"the covariate removed {units.share(row.variance_removed)} of the variance"
            yield f"{place}{row.candidate_id}, {row.goal_id}: {removed}."
    for arm in test.results.arms:
        for goal in (each for each in arm.goals if each.share_cut):
            ends = (("at least", goal.floor), ("at most", goal.cap))
            limits = (f"{side} {units.estimate(end)}" for side, end in ends if end is not None)
            yield (
                f"{place}{arm.candidate_id}, {goal.goal_id}: counting each outcome as "
                f"{' and '.join(limits)} cut off {units.share(goal.share_cut or 0)} of the value."
            )
