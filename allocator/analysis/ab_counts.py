"""A recorded test whose rows are totals: for an arm, or for an arm on one day or in one segment."""

import numpy as np

from allocator import limits
from allocator.analysis import ab_goals
from allocator.analysis.ab_arms import Arms
from allocator.analysis.ab_evidence import Evidence, Floats, Measure, Request
from allocator.analysis.ab_order import Clock
from allocator.analysis.ab_running import without_running_totals
from allocator.analysis.ab_visitors import ROW, named_unit
from allocator.errors import InvalidInput
from allocator.files import Table, names
from allocator.files.cells import shown
from allocator.files.column import combinations
from allocator.files.doubt import Ambiguous
from allocator.files.gaps import settle_gaps
from allocator.files.measures import measured_columns, nested_counts, read_successes, trials_columns
from allocator.files.rates import read_rates

# A longer file holds totals only if a column's name says so.
_MOST_TOTALS = 100_000
_EACH_ROW = ("to count each row as one visitor", ["--unit", ROW])


def find_trials(table: Table, request: Request, arms: Arms, clock: Clock | None) -> str | None:
    """The column that counts each row's visitors, or those of them who did not convert.

    It is None if each row is one visitor or one visit.
    """
    if request.trials:
        if request.unit:
            raise InvalidInput("give --trials for rows of totals or --unit for visitors, not both")
        return table.title(request.trials)
    if request.unit or named_unit(table, request, arms.taken):
        return None
    measured = _free_numbers(table, arms, clock)
    large = [name for name in measured if _highest(table, name) > 1]
    if not large:
        return None
    stated = set(map(names.words, request.goal_ids))
    named = [name for name in trials_columns(large) if names.words(name) not in stated]
    if named and len(measured) > 1 and (names.trials_rank(named[0]) or 0) < names.PEOPLE_RANKS:
        return named[0]

    # Totals have one row for each arm and day or segment, and visitors have many.
    segments = [
        column.codes
        for name, column in zip(table.columns, table.cells, strict=True)
        if name not in measured and 2 * len(column.distinct) <= len(table)
    ]
    if len(table) > _MOST_TOTALS and not named:
        return None
    keyed = combinations(arms.tests.codes, arms.arms.codes, *segments).max() + 1 == len(table)
    as_totals = [
        (f"if {shown(name)} counts each row's visitors", ["--trials", name])
        for name in named or large
    ]
    if named and any(names.counts_successes(name) for name in large):
        if keyed:
            return named[0]
        raise Ambiguous(
            f"each row of {table.name} could be a total or a visitor", [*as_totals, _EACH_ROW]
        )
    if not keyed:
        return None
    if len(measured) == 2 and len(failures := list(filter(names.FAILURES.matches, measured))) == 1:
        return failures[0]
    nested = nested_counts(table, measured)
    if nested and len(large) == 2:
        return nested[1]
    raise Ambiguous(
        f"the rows of {table.name} look like totals, but no column plainly counts their visitors; "
        "a comparison needs that count beside the conversions",
        [*(as_totals if len(measured) > 1 else []), _EACH_ROW],
    )


def read_counts(
    table: Table, request: Request, arms: Arms, clock: Clock | None, trials: str
) -> Evidence:
    rows = np.arange(len(table))
    sizes = _column(table, request, trials)
    known = ~np.isnan(sizes)
    table.require_counts(trials, sizes[known], rows[known])
    free = [name for name in _free_numbers(table, arms, clock) if name != trials]
    program = ab_goals.program_goals(request)
    stated = list(program or request.goal_ids)
    if any(ab_goals.split_ratio(table, goal_id) for goal_id in stated):
        raise InvalidInput("a ratio needs one row for each visitor, to show how it varies")
    unit = f"each row as a total of {shown(trials)}"

    goal_ids = stated or _guess_goals(table, free)
    if names.FAILURES.matches(trials):
        sizes += _column(table, request, goal_ids[0])
        unit += f" and {shown(goal_ids[0])}"
    sd = next(filter(names.SD.within, free), None)
    measures: list[Measure] = []
    for goal_id in goal_ids:
        try:
            is_mean = bool(
                sd and not names.counts_successes(goal_id) and not names.RATE.within(goal_id)
            )
            goal = program.get(goal_id) or ab_goals.found_goal(
                goal_id, request, primary=not measures, numeric=is_mean
            )
            ab_goals.require_totals_suffice(goal)
            if is_mean:
                means, scatter = _read_means(table, request, goal_id, free, sizes)
                measures.append(Measure(goal, means * sizes, scatter, sizes))
            else:
                hits = _read_hits(table, request, arms, goal_id, sizes, trials)
                measures.append(Measure(goal, hits, hits * (1 - hits / sizes.clip(1)), hits))
        except InvalidInput as error:
            if stated or not measures:
                raise
            table.notes.append(f"{error}; it is a goal only if --goal names it")
    if not stated:
        used = [*goal_ids, *([sd] if sd else [])]
        table.note_unused([name for name in free if name not in used])

    evidence = Evidence(unit, rows, measures, np.nan_to_num(sizes))
    return without_running_totals(table, request, arms, clock, evidence, [trials, *free])


def _free_numbers(table: Table, arms: Arms, clock: Clock | None) -> list[str]:
    taken = [*arms.taken, clock.title if clock else ""]
    free = [name for name in measured_columns(table) if name not in taken]
    return [name for name in free if not names.ARRIVAL_TIME.matches(name)]


def _highest(table: Table, name: str) -> float:
    column = table.column(name)
    # Under one of the marks, a count with a thousands separator is a number.
    sample = column.take(np.arange(0, len(column), len(column) // 1000 + 1))
    return max(float(np.nan_to_num(sample.numbers(mark)).max()) for mark in ".,")


def _guess_goals(table: Table, free: list[str]) -> list[str]:
    if any(map(names.SD.within, free)) and (means := list(filter(names.MEAN.within, free))):
        return means[:1]
    counts = [name for name in ab_goals.by_likelihood(free) if names.counts_successes(name)]
    counts = [name for name in counts if not names.FAILURES.matches(name)] or counts
    # "Total clicks" counts some people twice where "Unique clicks" does not.
    spoken = set(map(names.words, counts))
    counts = [n for n in counts if f"unique {names.words(n).removeprefix('total ')}" not in spoken]
    rates = [name for name in free if names.RATE.within(name)]
    rates = ab_goals.by_likelihood(rates) or rates
    unnamed = [name for name in free if names.trials_rank(name) is None]
    if found := counts or rates or (unnamed if len(unnamed) == 1 else []):
        return found[: limits.GOALS]
    raise Ambiguous(
        f"no column of {table.name} plainly counts the conversions; name it with --goal",
        [(f"for {shown(name)}", ["--goal", name]) for name in free],
    )


def _column(table: Table, request: Request, name: str, *, whole: bool = True) -> Floats:
    return _filled(table, request, name, table.numbers(name, allow_missing=True, whole=whole))


def _filled(table: Table, request: Request, name: str, values: Floats) -> Floats:
    gaps = np.flatnonzero(np.isnan(values))
    values[gaps] = settle_gaps(table, name, gaps, request.missing)
    return values


def _read_hits(
    table: Table, request: Request, arms: Arms, name: str, sizes: Floats, trials: str
) -> Floats:
    """How many of each row's visitors converted, or NaN where the row is left out."""
    amount = names.MONEY.within(name) or names.DERIVED.within(name)
    if amount and not (names.RATE.within(name) or names.counts_successes(name)):
        raise InvalidInput(
            f"{table.name}, column {name!r}: totals of an amount do not show how it varies between "
            "visitors; give a row for each visitor, or columns of the mean and the sd"
        )
    is_rate = names.RATE.within(name)
    values = (
        read_rates(table, name, request.rate_unit)
        if is_rate
        else table.numbers(name, True, whole=True)
    )
    values = _filled(table, request, name, np.where(sizes == 0, np.nan_to_num(values), values))
    known = np.flatnonzero(~np.isnan(values + sizes))
    hits = np.full(len(table), np.nan)
    if is_rate:
        table.require_within(name, values[known], 0, 1, known)
        table.notes.append(
            f"{table.name}: took {shown(name)} times {shown(trials)} as the conversions"
        )
        hits[known] = (values * sizes)[known].round()
    elif _splits_the_rows(table, arms, name, values, trials):
        table.notes.append(
            f"{table.name}: took {shown(trials)} as how many have the row's {shown(name)}"
        )
        hits = values * sizes
    else:
        hits[known] = read_successes(table, name, values[known], known)
    if len(excess := np.flatnonzero(hits > sizes)):
        raise InvalidInput(
            f"{table.place(excess, name)}: {hits[excess[0]]:,.0f} exceeds the "
            f"{sizes[excess[0]]:,.0f} in {shown(trials)}; choose columns that count each visitor "
            "once, with --goal and --trials"
        )
    return hits


def _splits_the_rows(table: Table, arms: Arms, name: str, values: Floats, trials: str) -> bool:
    """Whether the goal is a 0 or 1 that the rows were grouped by, as SQL's GROUP BY writes it."""
    if not np.isin(values, (0, 1)).all():
        return False
    others = [
        column.codes
        for title, column in zip(table.columns, table.cells, strict=True)
        if title not in (table.title(name), trials) and not names.RATE.within(title)
    ]
    groups = combinations(arms.arms.codes, *others)
    apart = combinations(groups, values.astype(np.intp)).max() + 1 == len(table)
    return bool(apart and groups.max() + 1 < len(table))


def _read_means(
    table: Table, request: Request, name: str, free: list[str], sizes: Floats
) -> tuple[Floats, Floats]:
    """Each row's mean, and its squared deviations from the sample sd that goes with it."""
    own = set(names.words(name).split())
    sd = max(
        filter(names.SD.within, free), key=lambda each: len(own & set(names.words(each).split()))
    )
    means, sds = (_column(table, request, each, whole=False) for each in (name, sd))
    known, largest = np.flatnonzero(~np.isnan(means + sds)), limits.OUTCOME_MAGNITUDE
    table.require_within(name, means[known], -largest, largest, known)
    table.require_within(sd, sds[known], 0, largest, known)
    return means + 0 * sds, (sizes - 1).clip(0) * sds**2
