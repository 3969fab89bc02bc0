"""Which columns of a recorded test are its goals, and which direction is good for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from allocator import limits
from allocator.analysis.ab_evidence import Floats, Request
from allocator.engine.ab.settings import AbTest, Goal
from allocator.errors import InvalidInput
from allocator.files import Table, names
from allocator.files.cells import is_missing, shown
from allocator.files.column import Column
from allocator.files.doubt import Ambiguous
from allocator.files.gaps import settle_gaps
from allocator.files.measures import holds_numbers, measured_columns
from allocator.files.times import holds_times
from allocator.stats.ab.sample_ratio import sample_ratio_p_value

_MOST_STATUSES = 6
_ONE_SIDED_P_VALUE = 0.05


def program_goals(request: Request) -> dict[str, Goal]:
    """The goals that the request's program lists, by id."""
    if "goals" not in request.ab_test:
        return {}
    stated = {"variants": [{"candidate_id": "any"}], "goals": request.ab_test["goals"]}
    return {goal.goal_id: goal for goal in AbTest.parse(stated).goals}


def stated_goals(table: Table, request: Request) -> list[str]:
    """The ids of the goals that were asked for, followed by any denominators that they lack."""
    stated = list(program_goals(request) or request.goal_ids)
    ratios = filter(None, (split_ratio(table, goal_id) for goal_id in request.goal_ids))
    return list(dict.fromkeys([*stated, *(denominator for _, denominator in ratios)]))


def split_ratio(table: Table, goal_id: str) -> tuple[str, str] | None:
    """The two columns of a goal such as "revenue/orders", unless a column has that very name."""
    above, slash, below = goal_id.partition("/")
    is_ratio = slash and "=" not in above and not table.has(goal_id) and table.has(above)
    return (above, below) if is_ratio else None


def found_goal(
    goal_id: str, request: Request, *, primary: bool, numeric: bool, denominator: str | None = None
) -> Goal:
    """The goal for a column. Its name gives the direction, unless the request turns it."""
    lower = names.lower_is_better(goal_id.removesuffix(f"/{denominator}"))
    if primary and request.lower_is_better is not None:
        lower = request.lower_is_better
    settings: Mapping[str, Any] = {
        "goal_id": goal_id,
        "numeric": numeric,
        "lower_is_better": lower,
        "cap": request.cap if primary else None,
        "cap_percentile": request.cap_percentile if numeric else None,
        "denominator": denominator,
        "covariate": None if denominator else request.covariate,
    }
    return Goal.parse(settings)


def is_numeric(values: Floats) -> bool:
    return not ((values == 0) | (values == 1) | np.isnan(values)).all()


def require_totals_suffice(goal: Goal) -> None:
    """Refuse the settings that cannot be applied to rows of totals."""
    for name in ("cap", "floor", "cap_percentile", "denominator", "covariate"):
        if getattr(goal, name) is not None:
            raise InvalidInput(f"a {name} needs one row for each visitor; remove it")


def read_covariates(table: Table, title: str) -> Floats:
    """Each row's number, or NaN if it has none."""
    values, largest = table.numbers(title, allow_missing=True), limits.OUTCOME_MAGNITUDE
    known = np.flatnonzero(~np.isnan(values))
    table.require_within(title, values[known], -largest, largest, known)
    return values


def by_likelihood(columns: Sequence[str]) -> list[str]:
    """Those that are named as outcomes, with the likeliest primary goal first."""
    ranks = {name: rank for name in columns if (rank := names.outcome_rank(name)) is not None}
    return sorted(ranks, key=lambda name: (ranks[name], "conver" not in name.casefold()))


def guess_goals(table: Table, taken: Sequence[str]) -> list[str]:
    """The columns of visitors' outcomes, with the primary first. Ids, dates and traits are not."""
    free = [name for name in table.columns if name not in taken]
    measured = [name for name in measured_columns(table) if name in free]
    measured = [name for name in measured if not _numbers_the_rows(table.column(name))]
    named = by_likelihood([n for n in free if n in measured or _is_time_or_blank(table.column(n))])
    named = [name for name in named if not (_is_trait(name) and "conver" not in name.casefold())]
    unnamed = [name for name in measured if name not in named and not _is_trait(name)]
    # An outcome in words, such as "Converted", must not lose to a number that happens to be there.
    few = [name for name in free if 1 < len(table.column(name).distinct) <= _MOST_STATUSES]
    worded = [n for n in few if n not in measured and by_likelihood([n, *table.column(n).distinct])]
    if named or (len(unnamed) == 1 and not worded):
        return (named + unnamed)[: limits.GOALS]
    statuses = [
        f"{name}={cell}"
        for name in worded or ([] if measured else few)
        for cell in table.column(name).distinct
        if cell
    ]
    events = [name for name in free if _is_time_or_blank(table.column(name))]
    raise Ambiguous(
        f"no column of {table.name} is plainly the outcome; name it with --goal",
        [
            (f"for {shown(each)}", ["--goal", each])
            for each in statuses + events + (unnamed or measured)
        ],
    )


def goal_column(table: Table, goal_id: str) -> str:
    """The column that a goal reads: "status" for "status=paid", and "spend" for "spend/orders"."""
    name = (split_ratio(table, goal_id) or goal_id.partition("="))[0]
    return table.title(name if not table.has(goal_id) and table.has(name) else goal_id)


def read_values(table: Table, goal_id: str) -> Floats:
    """Each row's outcome, with NaN for a missing one.

    A goal is a column of numbers, a column with a time for those who converted and nothing for
    the rest, or "COLUMN=TEXT" for the rows that have that text. A ratio reads its numerator.
    """
    title = goal_column(table, goal_id)
    column = table.column(title)
    if not (table.has(goal_id) or split_ratio(table, goal_id)):
        wanted = goal_id.partition("=")[2].strip().casefold()
        matches = table.groups(title).where(lambda cell: cell.casefold() == wanted)
        if not matches.any():
            raise InvalidInput(f"no row of {table.name} has {shown(wanted)} in {shown(title)}")
        return matches.astype(np.float64)
    if _is_time_or_blank(column):
        table.notes.append(f"{table.name}, column {title!r}: took a time as 1, and no time as 0")
        return (~column.where(is_missing)).astype(np.float64)
    try:
        return table.numbers(title, allow_missing=True)
    except InvalidInput as error:
        if holds_numbers(column) or len(column.distinct) > _MOST_STATUSES:
            raise
        texts = [cell for cell in column.distinct if cell]
        choices = [(f"to count {shown(cell)}", ["--goal", f"{title}={cell}"]) for cell in texts]
        raise Ambiguous(str(error), choices) from None


def without_gaps(
    table: Table, goal: Goal, values: Floats, arms: Column, missing: str | None
) -> Floats:
    """The values, with each missing one skipped as NaN or filled, as the user chose."""
    gaps = np.flatnonzero(np.isnan(values))
    title, remark = goal_column(table, goal.goal_id), _one_sided(arms, arms.codes[gaps])
    values[gaps] = settle_gaps(
        table, title, gaps, missing, filler=goal.silence_value, remark=remark
    )
    return values


def require_valid(table: Table, goal: Goal, values: Floats) -> None:
    """A metric takes 0 and 1 or a range, so the ends and one other value stand for all."""
    other = values[((values != 0) & (values != 1) & ~np.isnan(values)).argmax()]
    for value in map(float, (other, np.fmin.reduce(values), np.fmax.reduce(values))):
        if not np.isnan(value) and (fault := goal.metric.fault(value)):
            raise table.error(int((values == value).argmax()), goal.goal_id, f"the {fault}")


def _one_sided(arms: Column, gap_arms: Any) -> str:
    """A warning, if one arm has more of the gaps than chance would give it."""
    if not len(gap_arms) or len(arms.distinct) < 2:
        return ""
    shares = np.bincount(arms.codes) / len(arms)
    counts = np.bincount(gap_arms, minlength=len(shares))
    worst = int((counts / len(gap_arms) - shares).argmax())
    own, rest = int(counts[worst]), int(counts.sum() - counts[worst])
    alone = not rest and shares[worst] ** own < _ONE_SIDED_P_VALUE / len(shares)
    if not alone and sample_ratio_p_value(own, rest, float(shares[worst])) >= _ONE_SIDED_P_VALUE:
        return ""
    return (
        f". The gaps are one-sided, with {own:,} of {len(gap_arms):,} in the arm "
        f"{shown(arms.distinct[worst])}, so the result may be biased"
    )


def _is_trait(name: str) -> bool:
    return names.COVARIATE.within(name) or names.EARLIER.within(name)


def _is_time_or_blank(column: Column) -> bool:
    return holds_times(column) and bool(column.where(is_missing).any())


def _numbers_the_rows(column: Column) -> bool:
    head = column.head(20)
    return (
        len(head) > 4
        and all(map(str.isdecimal, head))
        and set(np.diff(list(map(float, head)))) == {1}
    )
