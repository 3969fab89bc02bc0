"""What `allocator analyze` prints."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from allocator.cli.output import note, print_line, print_table, row_ranges

if TYPE_CHECKING:
    from allocator.analysis.ab_evidence import Flaw
    from allocator.analysis.ab_judging import Replay
    from allocator.analysis.ab_tests import Analysis
    from allocator.engine.ab.results import Comparison
    from allocator.engine.metrics import Metric

_HEADERS = ("Variant", "Goal", "Control", "With variant", "Lift", "Interval", "q", "Result")
_ROWS_SHOWN = 5


def note_flaws(flaws: Sequence["Flaw"]) -> None:
    """One line for each kind of flaw. Causes that differ only in their numbers are one kind."""
    from allocator.analysis.ab_visitors import STRAYED

    kinds = defaultdict(list)
    for flaw in (each for each in flaws if each.cause != STRAYED):
        kinds[re.sub(r"\d[\d.,e+-]*", "", flaw.cause)].append(flaw)
    for alike in kinds.values():
        rows = row_ranges([flaw.row for flaw in alike[:_ROWS_SHOWN]])
        if len(alike) > _ROWS_SHOWN:
            rows = f"{len(alike):,} rows, such as {rows}"
        varied = any(flaw.cause != alike[0].cause for flaw in alike)
        note(f"left out {rows}: {alike[0].cause}{', and the like' * varied}")


def document(analysis: "Analysis") -> dict[str, object]:
    tests = [
        {
            "test_id": test.test_id,
            "control": test.control,
            "sequential": test.sequential,
            "endings": list(map(asdict, test.endings)),
            "at_one_look": list(map(asdict, test.at_one_look)),
        }
        | asdict(test.results)
        for test in analysis.tests
    ]
    flaws = list(map(asdict, analysis.flaws))
    reading = " ".join(analysis.reading.splitlines())
    return {"time_unit": analysis.time_unit, "reading": reading, "tests": tests, "flaws": flaws}


def print_analysis(analysis: "Analysis") -> None:
    rows = [row for test in analysis.tests for row in _rows(test, analysis.time_unit)]
    first = 0 if analysis.tests[0].test_id else 1
    print_line(analysis.reading)
    print_table(("Test", *_HEADERS)[first:], (row[first:] for row in rows))
    significant = sum(c.significant for test in analysis.tests for c in test.results.comparisons)
    print_line(
        f"Tests: {len(analysis.tests):,}. Significant comparisons: {significant:,} of "
        f"{len(rows):,}. Rows left out: {len(analysis.flaws):,}. Intervals bound the difference "
        "in means."
    )
    if not all(test.sequential for test in analysis.tests):
        print_line("One look suits a finished test. For one that you keep checking: --order rows.")
    if any(test.at_one_look for test in analysis.tests):
        print_line("One look is valid if the test's length was fixed in advance: --order none.")


def _rows(test: "Replay", time_unit: str) -> Iterator[list[str]]:
    endings = {(ending.candidate_id, ending.goal_id): ending for ending in test.endings}
    at_one_look = {(each.candidate_id, each.goal_id): each.cause for each in test.at_one_look}
    for row in test.results.comparisons:
        result, metric = _standing(row), test.settings.metrics[row.goal_id]
        if ending := endings.get((row.candidate_id, row.goal_id)):
            when = test.dates.get(ending.time) or f"{time_unit} = {ending.time:,.10g}"
            stop = f"stops as {ending.cause} at {when}" if test.sequential else str(ending.cause)
            result = stop if row.q_value is None else f"{result}; {stop}"
        elif cause := at_one_look.get((row.candidate_id, row.goal_id)):
            result += f" over all looks; {cause} at one look"
        ends = row.difference_low, row.difference_high
        yield [
            test.test_id,
            row.candidate_id,
            row.goal_id,
            _arm(metric, row.control_observations, row.control_mean),
            _arm(metric, row.observations, row.mean),
            _number(row.lift, "+.2%"),
            "-" if None in ends else " to ".join(_number(end, "+.3g") for end in ends),
            _number(row.q_value, ".2g"),
            result,
        ]


def _arm(metric: "Metric", visitors: int, mean: float | None) -> str:
    """An arm's size and outcome. A known baseline has an outcome and no size."""
    if mean is None or not visitors:
        return "no visitors" if mean is None else metric.show(mean, exact=True)
    if metric.sd_follows_mean:
        return f"{round(mean * visitors):,} of {visitors:,} ({metric.show(mean)})"
    return f"{metric.show(mean)} ({metric.quantity} of {visitors:,})"


def _standing(row: "Comparison") -> str:
    if row.significant:
        return "higher" if (row.difference or 0) > 0 else "lower"
    return "not enough data" if row.q_value is None else "not significant"


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
