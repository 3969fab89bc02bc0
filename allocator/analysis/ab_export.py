"""An A/B test's own export, replayed visitor by visitor as the service read it."""

import re
from functools import partial

import numpy as np
from numpy.typing import NDArray

from allocator import units
from allocator.analysis import ab_goals
from allocator.analysis.ab_evidence import Floats, Indices, Request
from allocator.engine.ab.settings import Goal
from allocator.errors import InvalidInput
from allocator.files import Table, csv_line
from allocator.files.cells import name_key, shown

_OUTCOME, _COVARIATE = "outcome_", "covariate_"
_ESCAPE = re.compile(r"(?:^|(?<=[;|\t\r\n]))'")
_HEADER = ("assignment_id", "visitor_hash", "position", "candidate_id", "resolution")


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
    if several_runs or not _suffixes(table, _OUTCOME):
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
    voided, resolved = (each[order] for each in _resolutions(table))
    # The service reads in order, so nobody after the first unresolved visitor has counted.
    in_prefix = np.logical_and.accumulate(voided | resolved)
    counted = in_prefix & resolved
    if not counted.any():
        raise InvalidInput(f"no visitor in {table.name} is resolved yet; export it again later")
    for rows, kind in ((voided, "voided"), (~in_prefix & ~voided, "unresolved")):
        if rows.any():
            visitors = units.count(int(rows.sum()), f"{kind} visitor")
            table.notes.append(f"{table.name}: left out {visitors}, as the live test does")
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
    present, covariates = _suffixes(table, _OUTCOME), _suffixes(table, _COVARIATE)
    asked = [name.removeprefix(_OUTCOME) for name in request.goal_ids] or present
    ratios = {name: name.partition("/")[2] for name in asked if name not in present}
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


def _resolutions(table: Table) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which rows were voided, and which resolved."""
    column = table.groups("resolution")
    voided, resolved, unresolved = (
        column.where(partial(_spells, word)) for word in ("voided", "resolved", "unresolved")
    )
    if len(strange := np.flatnonzero(~(voided | resolved | unresolved))):
        cause = f"{shown(column[strange[0]])} is not resolved, unresolved or voided"
        raise table.error(int(strange[0]), "resolution", cause)
    return voided, resolved


def _spells(word: str, cell: str) -> bool:
    return name_key(cell) == word


def _outcomes(table: Table, goal_id: str) -> Floats:
    """A ratio that was asked for as "spend/orders" reads its numerator."""
    title = _OUTCOME + goal_id
    return table.numbers(title if table.has(title) else title.partition("/")[0])


def _suffixes(table: Table, prefix: str) -> list[str]:
    """What follows this prefix in the columns' names, however a spreadsheet has spelled it."""
    size = len(prefix)
    starting = (name for name in table.columns if name_key(name[:size]) == name_key(prefix))
    return [name[size:] for name in starting if name[size:]]
