"""Recorded A/B tests whose rows are cumulative summaries of a variant and its control."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from allocator import limits
from allocator.analysis.ab_arms import TEST_COLUMNS
from allocator.analysis.ab_evidence import ARM_COLUMNS, SUMMARY_COLUMNS, Flaw
from allocator.errors import InvalidInput
from allocator.files import Table
from allocator.files.cells import shown
from allocator.stats.ab.looks import Moments, two_sample_look
from allocator.stats.ab.mixing import MixingFit, fit_mixing

_GOAL = ("goal_id", "metric_id", "goal", "metric")
_TIME = ("time_since_start", "time", "day")
_COUNTS, _MEANS, _VARIANCES = SUMMARY_COLUMNS[:2], SUMMARY_COLUMNS[2:4], SUMMARY_COLUMNS[4:]


@dataclass(frozen=True)
class Summary:
    """A variant and its control on one goal, from the start of the test up to `time`."""

    candidate_id: str
    goal_id: str
    time: float
    control: Moments
    variant: Moments


@dataclass
class RecordedTest:
    """Its ids include those with no sound row; its summaries are the sound rows, by time."""

    candidate_ids: dict[str, None] = field(default_factory=dict)
    goal_ids: dict[str, None] = field(default_factory=dict)
    summaries: list[Summary] = field(default_factory=list)


def holds_summaries(table: Table) -> bool:
    return any(map(table.has, (*_COUNTS, *_MEANS)))


def holds_variances(table: Table) -> bool:
    return any(map(table.has, _VARIANCES))


def time_column(table: Table) -> str | None:
    return table.first_present(*_TIME)


def read_summaries(table: Table) -> tuple[dict[str, RecordedTest], list[Flaw]]:
    """Each test by its id, and the flawed rows. Without variances, the means are rates."""
    columns = {name: table.numbers(name, True).tolist() for name in (*_COUNTS, *_MEANS)}
    rates = not holds_variances(table)
    for variance, mean in zip(_VARIANCES, _MEANS, strict=True):
        columns[variance] = (
            [rate * (1 - rate) for rate in columns[mean]]
            if rates
            else table.numbers(variance, True).tolist()
        )
    clock = time_column(table)
    times = table.numbers(clock, True).tolist() if clock else None
    ids = (
        _ids(table, TEST_COLUMNS, ""),
        _ids(table, ARM_COLUMNS, "variant"),
        _ids(table, _GOAL, "goal"),
    )
    series = defaultdict(list)
    for index, key in enumerate(zip(*ids, strict=True)):
        series[key].append(index)

    tests: dict[str, RecordedTest] = defaultdict(RecordedTest)
    flaws = []
    for (test_id, candidate_id, goal_id), indexes in series.items():
        test = tests[test_id]
        test.candidate_ids[candidate_id] = test.goal_ids[goal_id] = None
        timed = [(times[i] if times else float(n), i) for n, i in enumerate(indexes, start=1)]
        untimed = (table.row_numbers[index] for time, index in timed if math.isnan(time))
        flaws += [Flaw(test_id, number, f"{clock} is missing") for number in untimed]
        last = None
        for time, index in sorted(entry for entry in timed if not math.isnan(entry[0])):
            row = {name: column[index] for name, column in columns.items()}
            if cause := _flaw_in_numbers(row, rates) or _flaw_in_sequence(row, time, last):
                flaws.append(Flaw(test_id, table.row_numbers[index], cause))
                continue
            arms = (
                Moments.from_summary(int(row[count]), row[mean], row[variance])
                for count, mean, variance in zip(_COUNTS, _MEANS, _VARIANCES, strict=True)
            )
            last = Summary(candidate_id, goal_id, time, *arms)
            test.summaries.append(last)
    for test in tests.values():
        test.summaries.sort(key=lambda summary: summary.time)
    return dict(tests), sorted(flaws, key=lambda flaw: flaw.row)


def fit_mixing_by_goal(table: Table) -> tuple[dict[str, MixingFit], list[Flaw]]:
    """Fit to the last sound summary of each variant. A goal that has no fit gets a note."""
    tests, flaws = read_summaries(table)
    looks: dict[str, list[tuple[float, float]]] = {}
    for test in tests.values():
        for last in {(row.candidate_id, row.goal_id): row for row in test.summaries}.values():
            if look := two_sample_look(last.control, last.variant):
                looks.setdefault(last.goal_id, []).append((look[0], look[1]))
    fits, refusals = {}, []
    for goal_id, past in looks.items():
        try:
            fits[goal_id] = fit_mixing(*zip(*past, strict=True))
        except InvalidInput as error:
            refusals.append(f"goal {shown(goal_id)}: {error}")
    if not fits:
        raise InvalidInput("; ".join(refusals) or f"{table.name} has no row with enough data")
    table.notes += refusals
    return fits, flaws


def _flaw_in_numbers(row: dict[str, float], rates: bool) -> str | None:
    if missing := [name for name, value in row.items() if math.isnan(value)]:
        return f"{' and '.join(missing)} {'is' if len(missing) == 1 else 'are'} missing"
    for count, mean, variance in zip(_COUNTS, _MEANS, _VARIANCES, strict=True):
        if row[count] == 0:
            return f"{count} is zero"
        if not (0 < row[count] <= 2**53 and row[count].is_integer()):
            return f"{count} is not a count (got {row[count]:g})"
        if rates and not 0 <= row[mean] <= 1:
            return f"{mean} is not a rate, and there is no {variance} column (got {row[mean]:g})"
        if row[variance] < 0:
            return f"{variance} is negative (got {row[variance]:g})"
        if max(abs(row[mean]), math.sqrt(row[variance])) > limits.OUTCOME_MAGNITUDE:
            return f"{mean} or the root of {variance} is beyond {limits.OUTCOME_MAGNITUDE:g}"
    return None


def _flaw_in_sequence(row: dict[str, float], time: float, last: Summary | None) -> str | None:
    if last is None:
        return None
    if time == last.time:
        return f"an earlier row has the same variant, goal and time ({time:g})"
    for name, before in zip(_COUNTS, (last.control, last.variant), strict=True):
        if row[name] < before.count:
            return f"{name} falls from {before.count:,} to {row[name]:,.0f}"
    return None


def _ids(table: Table, names: Sequence[str], default: str) -> list[str]:
    column = table.first_present(*names)
    if column is None:
        return [default] * len(table)
    ids = table.labels(column)
    if "" in ids:
        raise table.error(ids.index(""), column, "the id is missing")
    return ids
