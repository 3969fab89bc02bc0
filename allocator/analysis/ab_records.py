"""Recorded A/B tests, read from a table of cumulative summaries or of visitors."""

import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from allocator import limits
from allocator.errors import InvalidInput
from allocator.files import Table
from allocator.files.cells import DECIMAL_MARKS, name_key, shown, to_number
from allocator.stats.ab.looks import Moments

_TEST = ("experiment_id", "test_id", "program_id")
_VARIANT = ("candidate_id", "variant_id", "variant", "arm", "group")
_GOAL = ("goal_id", "metric_id", "goal", "metric")
_TIME = ("time_since_start", "time", "day")
_VISITOR = ("visitor_id", "user_id")
_COUNTS = ("count_c", "count_t")
_MEANS = ("mean_c", "mean_t")
_VARIANCES = ("variance_c", "variance_t")
_NOT_GOALS = (*_TEST, *_VARIANT, *_TIME, *_VISITOR, "assignment_id", "id", "date", "timestamp")

# The names by which the reader can tell the header from a title above it.
KNOWN_COLUMNS = (*_VARIANT, *_VISITOR, *_COUNTS, *_MEANS, *_VARIANCES)


@dataclass(frozen=True)
class Flaw:
    """A row that was left out, and why."""

    test_id: str
    row: int
    cause: str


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
    return _first_present(table, _TIME)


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
    ids = (_ids(table, _TEST, ""), _ids(table, _VARIANT, "variant"), _ids(table, _GOAL, "goal"))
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


def read_arms(table: Table, column: str | None) -> list[str]:
    """The arm that each visitor saw."""
    column = column or _first_present(table, _VARIANT)
    if column is None:
        raise InvalidInput(
            f"{table.name} has no column that says which arm a visitor saw; name it with --arm, "
            f"or give cumulative summaries in the columns {', '.join((*_COUNTS, *_MEANS))}. "
            f"Its columns are {', '.join(map(shown, table.columns[:20]))}"
        )
    arms = _ids(table, [column], "", required=True)
    _note_lookalikes(table, arms)
    return arms


def _note_lookalikes(table: Table, arms: Sequence[str]) -> None:
    """Ids are text, so a slip such as "Blue." makes an arm of its own, which is easy to miss."""
    spellings: dict[str, str] = {}
    for name, _ in Counter(arms).most_common():
        letters = unicodedata.normalize("NFKC", name).casefold().strip(".,;: ")
        usual = spellings.setdefault(letters, name)
        if name != usual:
            table.notes.append(
                f"{table.name}, row {table.row_numbers[arms.index(name)]}: the arm {shown(name)} "
                f"looks like {shown(usual)}; if they are one variant, spell them alike"
            )


def guess_goals(table: Table, arm_column: str | None) -> list[str]:
    """Every column that holds numbers and is not an id, an arm or a time."""
    taken = set(map(name_key, (*_NOT_GOALS, arm_column or "")))
    others = [column for column in table.columns if name_key(column) not in taken]
    goals = [column for column in others if any(map(_is_outcome, set(table.labels(column))))]
    if not goals:
        raise InvalidInput(f"{table.name} has no column of outcomes; name it with --goal")
    if len(others) > 1:
        table.notes.append(
            f"{table.name}: took {', '.join(map(shown, goals))} as the goals, the first as the "
            "primary; choose others with --goal"
        )
    return goals


def _is_outcome(cell: str) -> bool:
    readings = (to_number(cell, mark) for mark in DECIMAL_MARKS)
    return any(number is not None and not math.isnan(number) for number in readings)


def group_visitors(table: Table) -> tuple[dict[str, list[int]], list[Flaw]]:
    """The indexes of each test's rows. A visitor counts once, as in the live service."""
    column = _first_present(table, _VISITOR)
    visitors = table.labels(column) if column else [""] * len(table)
    tests: dict[str, list[int]] = defaultdict(list)
    first_rows: dict[tuple[str, str], int] = {}
    flaws = []
    for index, key in enumerate(zip(_ids(table, _TEST, ""), visitors, strict=True)):
        row = table.row_numbers[index]
        if key[1] and first_rows.setdefault(key, row) != row:
            flaws.append(Flaw(key[0], row, f"the same {column} as row {first_rows[key]}"))
        else:
            tests[key[0]].append(index)
    return dict(tests), flaws


def _first_present(table: Table, names: Iterable[str]) -> str | None:
    return next(filter(table.has, names), None)


def _ids(table: Table, names: Sequence[str], default: str, *, required: bool = False) -> list[str]:
    column = names[0] if required else _first_present(table, names)
    if column is None:
        return [default] * len(table)
    ids = table.labels(column)
    if "" in ids:
        raise table.error(ids.index(""), column, "the id is missing")
    return ids
