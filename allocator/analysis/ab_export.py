"""An A/B test's own export, replayed visitor by visitor as the service read it."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from allocator import units
from allocator.analysis import ab_goals
from allocator.analysis.ab_evidence import Floats, Indices, Request
from allocator.engine.ab.settings import Goal
from allocator.errors import InvalidInput
from allocator.files import Table, csv_line
from allocator.files.cells import name_key, shown

_OUTCOME, _NUMERATOR, _COVARIATE = "outcome_", "numerator_", "covariate_"
_PER = re.compile(r"(?=[_ ]per[_ ](.+))", re.IGNORECASE)
_LEFT_OUT = {
    "voided": "as the live test does",
    "unresolved": "as the live test does until their turn comes",
    "uncounted": "who were still waiting to be counted when the test ended",
}
_ESCAPE = re.compile(r"(?:^|(?<=[;|\t\r\n]))'")
_HEADER = ("assignment_id", "visitor_hash", "position", "candidate_id", "resolution")


class _GoalColumn(NamedTuple):
    title: str
    denominator: str | None = None


def is_export(table: Table) -> bool:
    """Whether `allocator assignments export` wrote it, even if it has since lost a column."""
    return sum(map(table.has, _HEADER)) >= len(_HEADER) - 1


def keep_evidence(table: Table, request: Request) -> None:
    """Leave the table with the rows that the live test had counted, in the order that it did."""
    for_rows = request.arm_column, request.control, request.unit, request.trials, request.order
    if any(for_rows) or request.baseline is not None:
        raise InvalidInput(
            f"{table.name} is a program's export, which is read as the service read it, so it "
            "takes no --arm, --control, --unit, --trials, --order or --baseline"
        )
    several_runs = table.has("run") and len(table.column("run").distinct) > 1
    if several_runs or not _goal_columns(table):
        raise InvalidInput(
            f"{table.name} is the export of a search or an autopilot, whose arms did not all run "
            "at the same time; see its results with `allocator decisions list`"
        )
    positions = table.counts("position")
    # The pages of a resumed export may overlap. A position's last row is its latest.
    order = len(table) - 1 - np.unique(positions[::-1], return_index=True)[1]
    if missing := int(positions.max()) + 1 - len(order):
        table.notes.append(
            f"{table.name} lacks {units.count(missing, 'assignment')}, so its results may differ "
            "from the live ones"
        )
    voided, resolved, uncounted = (each[order] for each in _resolutions(table))
    # The service reads in order, so nobody after the first unresolved visitor has counted.
    in_prefix = np.logical_and.accumulate(voided | resolved)
    counted = in_prefix & resolved
    if not counted.any():
        raise InvalidInput(f"no visitor in {table.name} is resolved yet; export it again later")
    unresolved = ~(in_prefix | voided | uncounted)
    for rows, (kind, why) in zip((voided, unresolved, uncounted), _LEFT_OUT.items(), strict=True):
        if rows.any():
            visitors = units.count(int(rows.sum()), f"{kind} visitor")
            table.notes.append(f"{table.name}: left out {visitors}, {why}")
    if not request.from_program:
        table.notes.append(
            f"{table.name}: if the test stated its own rule, weights, caps or directions, add "
            "--program, since an export does not hold them"
        )
    table.keep(order[counted])


def read_arm_ids(table: Table) -> tuple[list[str], Indices]:
    """The arms that are present, and each row's place among them."""
    column = table.groups("candidate_id")
    # In CSV, an id that a spreadsheet would run as a formula was written after an apostrophe.
    plain = {name: _ESCAPE.sub("", name) for name in column.distinct}
    escaped = (name for name in column.distinct if csv_line([plain[name]]) == csv_line([name]))
    names = {name: name for name in column.distinct} | {name: plain[name] for name in escaped}
    return list(names.values()), column.codes


def find_goals(table: Table, request: Request) -> list[Goal]:
    """The program's goals, or else those of the request or the file, with the primary first."""
    if program := ab_goals.program_goals(request):
        return list(program.values())
    present, covariates = _goal_columns(table), _suffixes(table, _COVARIATE)
    by_title = {column.title: goal_id for goal_id, column in present.items()}
    asked = [by_title.get(name, name.removeprefix(_OUTCOME)) for name in request.goal_ids]
    asked = asked or list(present)
    ratios = {name: _column_of(table, name).denominator for name in asked}
    goals: list[Goal] = []
    for goal_id in dict.fromkeys([*asked, *filter(None, ratios.values())]):
        numeric = ab_goals.is_numeric(_outcomes(table, goal_id))
        goal = ab_goals.found_goal(
            goal_id, request, primary=not goals, numeric=numeric, denominator=ratios.get(goal_id)
        )
        if covariates and not (goals or goal.denominator or goal.covariate):
            table.notes.append(
                f"{table.name}: took {shown(covariates[0])} as the covariate of the primary goal "
                "alone; --program gives each goal its own settings"
            )
            goal = Goal.parse(goal.to_dict() | {"covariate": covariates[0]})
        goals.append(goal)
    return goals


def read_outcomes(table: Table, goals: list[Goal]) -> Floats:
    """A row for each visitor, with a column for each goal."""
    columns = [_outcomes(table, goal.goal_id) for goal in goals]
    for goal, values in zip(goals, columns, strict=True):
        ab_goals.require_valid(table, goal, values)
    return np.column_stack(columns)


def read_covariates(table: Table, names: tuple[str, ...]) -> Floats:
    """A row for each visitor, with a column for each of these covariates."""
    titles = [_COVARIATE + name if table.has(_COVARIATE + name) else name for name in names]
    columns = [ab_goals.read_covariates(table, title) for title in titles]
    return np.column_stack([np.empty((len(table), 0)), *columns])


def _resolutions(table: Table) -> tuple[NDArray[np.bool_], ...]:
    """Which rows were voided, which resolved, and which never counted."""
    column = table.groups("resolution")
    voided, unresolved, uncounted, resolved = (
        column.where(partial(_spells, word)) for word in (*_LEFT_OUT, "resolved")
    )
    if len(strange := np.flatnonzero(~(voided | resolved | unresolved | uncounted))):
        cause = f"{shown(column[strange[0]])} is not resolved, unresolved, uncounted or voided"
        raise table.error(int(strange[0]), "resolution", cause)
    return voided, resolved, uncounted


def _spells(word: str, cell: str) -> bool:
    return name_key(cell) == word


def _outcomes(table: Table, goal_id: str) -> Floats:
    return table.numbers(_column_of(table, goal_id).title)


def _column_of(table: Table, goal_id: str) -> _GoalColumn:
    """A ratio that was asked for as "spend/orders" reads its numerator."""
    columns = _goal_columns(table)
    loosely = {name_key(name): column for name, column in columns.items()}
    above, _, below = goal_id.partition("/")
    if column := columns.get(goal_id) or loosely.get(name_key(goal_id)):
        return column
    numerator = loosely.get(name_key(above), _GoalColumn(_OUTCOME + above))
    return _GoalColumn(numerator.title, below or None)


def _goal_columns(table: Table) -> dict[str, _GoalColumn]:
    """Each goal's column, by the goal's id, in the file's order."""
    plain = {name_key(goal_id): goal_id for goal_id in _suffixes(table, _OUTCOME)}
    columns = {}
    for title in table.columns:
        if goal_id := _suffix(title, _OUTCOME):
            columns[goal_id] = _GoalColumn(title)
        elif ratio := _suffix(title, _NUMERATOR):
            # A goal's own id may hold "_per_", so the denominator is the ending that names a goal.
            splits = (each for each in _PER.finditer(ratio) if name_key(each[1]) in plain)
            if not (split := next(splits, None)):
                raise InvalidInput(
                    f"{table.name} has no column for the denominator of {shown(title)}; put that "
                    "column back, or remove this one"
                )
            columns[ratio[: split.start()]] = _GoalColumn(title, plain[name_key(split[1])])
    return columns


def _suffixes(table: Table, prefix: str) -> list[str]:
    return [suffix for title in table.columns if (suffix := _suffix(title, prefix))]


def _suffix(title: str, prefix: str) -> str:
    """What follows this prefix in a column's name, however a spreadsheet has spelled it."""
    size = len(prefix)
    return title[size:] if name_key(title[:size]) == name_key(prefix) else ""
