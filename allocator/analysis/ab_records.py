"""Recorded A/B tests whose rows are cumulative summaries of a variant and its control."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from allocator import limits
from allocator.analysis.ab_arms import ARM_COLUMNS, TEST_COLUMNS
from allocator.analysis.ab_evidence import Flaw
from allocator.files import Table
from allocator.stats.ab.looks import Moments

_GOAL = ("goal_id", "metric_id", "goal", "metric")
_TIME = ("time_since_start", "time", "day")
_COUNTS = ("count_c", "count_t")
_MEANS = ("mean_c", "mean_t")
_VARIANCES = ("variance_c", "variance_t")

# The names by which the reader can tell the header from a title above it.
KNOWN_COLUMNS = (*ARM_COLUMNS, "user_id", *_COUNTS, *_MEANS, *_VARIANCES)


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
