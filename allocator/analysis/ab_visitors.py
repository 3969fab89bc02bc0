"""A recorded test whose rows are visitors, or their visits. Each visitor counts once."""

from dataclasses import replace

import numpy as np

from allocator import units
from allocator.analysis import ab_goals
from allocator.analysis.ab_arms import Arms
from allocator.analysis.ab_evidence import Evidence, Flaw, Floats, Indices, Measure, Request
from allocator.analysis.ab_order import Clock
from allocator.errors import InvalidInput
from allocator.files import Table, names
from allocator.files.cells import SQL_NULLS, shown
from allocator.files.column import Column, combinations, first_rows
from allocator.files.doubt import Ambiguous
from allocator.files.measures import holds_numbers
from allocator.files.times import holds_times

ROW = "row"
STRAYED = "its visitor was first seen in another arm"
"""The flaw of some rows, which a note sums up by visitors."""

_NO_ID = ("", *SQL_NULLS, "null", "NA", "N/A", "n/a", "NaN", "nan", "None", "(not set)")
# A column that keeps to one arm, and has fewer values than this, is a trait of the arms.
_FEWEST_UNITS = 20
_MOST_ROWS_PER_VISITOR = 100
_EACH_ROW = ("to count each row as a visitor", ["--unit", ROW])


def named_unit(table: Table, request: Request, taken: list[str]) -> str | None:
    """The column of visitors' ids, if the request or its own name says which that is."""
    if request.unit is not None:
        return None if request.unit == ROW else table.title(request.unit)
    named = [name for name in table.columns if names.PERSON.matches(name) and name not in taken]
    # A flag such as "subscriber" has a person's name and only two values.
    named = [n for n in named if len(table.column(n).distinct) >= min(3, len(table) / 2)]
    # A user id is often empty until its visitor signs in.
    return min(named, key=lambda name: table.column(name).among(_NO_ID).sum(), default=None)


def read_visitors(table: Table, request: Request, arms: Arms, clock: Clock | None) -> Evidence:
    taken = [*arms.taken, *([clock.title] if clock else [])]
    program = ab_goals.program_goals(request)
    stated = ab_goals.stated_goals(table, request)
    wanted = filter(None, [request.covariate, *(goal.covariate for goal in program.values())])
    covariates = {name: ab_goals.read_covariates(table, name) for name in wanted}
    taken += map(table.title, covariates)
    read = [ab_goals.goal_column(table, goal_id) for goal_id in stated]
    if both := set(read) & set(map(table.title, covariates)):
        raise InvalidInput(f"{shown(min(both))} cannot be both a goal and a covariate")
    unit = named_unit(table, request, taken + read)
    if unit is None and request.unit is None:
        unit = _find_repeated_unit(table, arms, taken + read)
    taken += [unit] if unit else []

    measures: list[Measure] = []
    for goal_id in stated or ab_goals.guess_goals(table, taken):
        optional = bool(measures) and not stated
        try:
            values = ab_goals.read_values(table, goal_id)
            _, denominator = ab_goals.split_ratio(table, goal_id) or (None, None)
            goal = program.get(goal_id) or ab_goals.found_goal(
                goal_id,
                request,
                primary=not measures,
                numeric=ab_goals.is_numeric(values),
                denominator=denominator,
            )
            ab_goals.require_valid(table, goal, values)
            values = ab_goals.without_gaps(table, goal, values, arms.arms, request.missing)
        except InvalidInput as error:
            if not optional:
                raise
            if names.outcome_rank(goal_id) is not None:
                table.notes.append(f"{error}; it is a goal only if --goal names it")
        else:
            measures.append(Measure(goal, values, covariates=covariates.get(goal.covariate or "")))
    if not stated:
        used = {*taken, *(measure.goal.goal_id for measure in measures)}
        table.note_unused([name for name in table.columns if name not in used])
    if unit is None:
        return Evidence("each row as one visitor", np.arange(len(table), dtype=np.int32), measures)
    return _by_visitor(table, request, arms, clock, unit, measures)


def _find_repeated_unit(table: Table, arms: Arms, taken: list[str]) -> str | None:
    """A column whose values repeat and keep to one arm is what was randomised, by any name."""
    shares = np.bincount(arms.arms.codes) / len(table)
    chance = float(shares @ shares)
    free = [name for name in table.columns if name not in taken]
    found = {}
    for name in free:
        column, is_id = table.column(name), names.ID.matches(name)
        repeats = len(table) - len(column.distinct)
        if not repeats or (not is_id and not _could_be_ids(name, column, len(free))):
            continue
        firsts = first_rows(column.codes, len(column.distinct))[column.codes]
        again = (firsts != np.arange(len(table))) & ~column.among(_NO_ID)
        if not again.any():
            continue
        kept = float((arms.arms.codes[firsts] == arms.arms.codes)[again].mean())
        beyond_chance = kept > (1 + chance) / 2 and chance ** (kept * again.sum()) < 1e-3
        # An id that nearly every row has to itself is a visitor's, even if its repeats change arm.
        mostly_single = is_id and repeats < len(table) / 4
        if mostly_single or (beyond_chance and len(column.distinct) >= _FEWEST_UNITS):
            found[name] = (not is_id, -round(kept, 2), len(column.distinct))
    best = min(found, key=found.__getitem__, default=None)
    if best and len(table) > _MOST_ROWS_PER_VISITOR * len(table.column(best).distinct):
        raise Ambiguous(
            f"{table.name}: each {shown(best)} has many rows, all in one arm. If those were "
            "randomised and not the rows, counting rows overstates the evidence",
            [(f"to count each {shown(best)} once", ["--unit", best]), _EACH_ROW],
        )
    return best


def _could_be_ids(name: str, column: Column, free_columns: int) -> bool:
    described = names.outcome_rank(name) is not None or names.COVARIATE.within(name)
    if described or free_columns < 2 or holds_times(column):
        return False
    return not holds_numbers(column) or all(map(str.isdigit, filter(None, column.sample())))


def _by_visitor(
    table: Table,
    request: Request,
    arms: Arms,
    clock: Clock | None,
    unit: str,
    measures: list[Measure],
) -> Evidence:
    """Merge each visitor's rows. As in the live service, their first row gives their arm."""
    ids, everyone = table.column(unit).as_text(), np.arange(len(table), dtype=np.int32)
    words = f"each {shown(unit)} as one visitor"
    if len(ids.distinct) == len(table):
        return Evidence(words, everyone, measures)
    visitors = np.where(ids.among(_NO_ID), len(ids.distinct) + everyone, ids.codes)
    if len(arms.tests.distinct) > 1:
        visitors = combinations(arms.tests.codes, visitors)
    groups = int(visitors.max()) + 1
    in_time = np.argsort(clock.times, kind="stable") if clock else everyone
    firsts = in_time[first_rows(visitors[in_time], groups)[visitors]]
    rows = np.flatnonzero(firsts == everyone)
    if len(rows) == len(table):
        return Evidence(words, everyone, measures)

    # "Control" and "control" are one arm.
    folded = Column.of([name.casefold() for name in arms.arms.distinct]).codes[arms.arms.codes]
    strayed = folded != folded[firsts]
    if both := len(np.unique(visitors[strayed])):
        if 2 * both > len(rows) >= _FEWEST_UNITS and request.unit is None:
            raise Ambiguous(
                f"{table.name}: {both:,} of {len(rows):,} values of {shown(unit)} are in more than "
                "one arm, so either they only number each arm's rows, or the split was not kept",
                [_EACH_ROW, ("to count each in its first arm", ["--unit", unit])],
            )
        several = "both arms" if len(arms.arms.distinct) == 2 else "more than one arm"
        table.notes.append(
            f"{table.name}: {units.count(both, 'visitor')} saw {several}, which blurs any "
            "difference. Each counts only in the first; check how they were assigned"
        )
    flaws = [
        Flaw(arms.tests[i], int(table.lines[i]), STRAYED) for i in np.flatnonzero(strayed).tolist()
    ]
    members = np.searchsorted(rows, firsts[~strayed])
    merged = [_merge(each, each.totals[~strayed], members, len(rows)) for each in measures]
    # Only a visitor's first row is sure to show what was known before their assignment.
    visitors_measures = [
        replace(each, totals=totals, covariates=_at(each.covariates, rows))
        for each, (totals, _) in zip(measures, merged, strict=True)
    ]
    if len(members) > len(rows):
        rules = ", ".join(
            f"{shown(each.goal.goal_id)} {rule}"
            for each, (_, rule) in zip(measures, merged, strict=True)
        )
        table.notes.append(
            f"{table.name}: merged {len(members):,} rows into {len(rows):,} visitors by "
            f"{shown(unit)}, with {rules}; --unit {ROW} counts every row"
        )
    return Evidence(words, rows, visitors_measures, flaws=flaws)


def _at(values: Floats | None, rows: Indices) -> Floats | None:
    return None if values is None else values[rows]


def _merge(measure: Measure, values: Floats, members: Indices, size: int) -> tuple[Floats, str]:
    """Each visitor's outcome from their rows' values, and the rule in words."""
    highest, lowest = np.full((2, size), np.nan)
    np.fmax.at(highest, members, values)
    np.fmin.at(lowest, members, values)
    if measure.goal.metric.mean_range[1] <= 1:
        return highest, "if any row has it"
    # A join copies a visitor's total to each of their rows, and it must not be multiplied.
    if np.array_equal(highest, lowest, equal_nan=True):
        return highest, "taken once, as it is the same in all their rows"
    sums = np.bincount(members, np.nan_to_num(values), size)
    return np.where(np.isnan(highest), np.nan, sums), "summed"
