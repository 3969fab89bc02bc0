"""`allocator outcomes import`."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Annotated, Any

import typer

from allocator.cli.file_options import (
    DataFile,
    Decimal,
    Encoding,
    Missing,
    Sheet,
    column_option,
    open_table,
)
from allocator.cli.importing import DryRun, Import, Receipt
from allocator.cli.output import JsonFlag, progress
from allocator.cli.remote import ProgramId, Remote, with_server
from allocator.errors import InvalidInput

commands = typer.Typer(help="Import outcomes from a file.", no_args_is_help=True)

_PROBLEMS = {
    "unknown_assignment": "the program has no such assignment",
    "late": "the outcome window has ended",
    "conflict": "another value is stored already",
    "invalid_value": "",
}


class Skippable(StrEnum):
    unknown_assignment = "unknown"
    late = "late"
    conflict = "conflict"


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="outcomes")


@commands.command("import")
@with_server
def import_outcomes(
    server: Remote,
    program_id: ProgramId,
    file: DataFile,
    skip: Annotated[
        list[Skippable] | None,
        typer.Option(
            metavar="KIND",
            help="Leave out unknown, late or conflict rows, and store the rest. Repeatable.",
        ),
    ] = None,
    dry_run: DryRun = False,
    visitor_id: Annotated[str | None, column_option("--visitor-id", "Each row's visitor.")] = None,
    value: Annotated[str | None, column_option("--value", "Each row's outcome.")] = None,
    missing: Missing = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Store a file's outcomes, all or none. Running it again is safe."""
    from allocator.files import read_outcomes

    wanted = (visitor_id or "visitor_id", "assignment_id", value or "value")
    with open_table([file], encoding, decimal, sheet, wanted) as table, progress("Reading"):
        outcomes = read_outcomes(table, visitor_id=visitor_id, value=value, missing=missing)

    def call(batch: Sequence[dict[str, Any]], validate_only: bool) -> Any:
        fields = {"program_id": program_id, "outcomes": batch, "validate_only": validate_only}
        return server.call("BatchReportOutcomes", **fields)

    job = Import(file, outcomes, table.row_numbers, call, _PROBLEMS)
    if not table.has(value or "value"):
        _require_binary(job)
    job.check()
    _find_repeats(job, _primary_goal(server, program_id, outcomes))
    faults = _PROBLEMS.keys() - {kind.name for kind in skip or ()}
    found = job.results() & faults
    if not (dry_run or found):
        job.store()
    job.report(faults, as_json)
    if found:
        flags = " ".join(f"--skip {kind}" for kind in Skippable if kind.name in found)
        advice = f"mend those rows, or pass {flags}" if flags else "mend those rows"
        raise InvalidInput(f"nothing was stored; {advice}")


def _require_binary(job: Import) -> None:
    """A router's key cannot read the program, but it can ask whether 0.5 would be a valid value."""
    goals = {each.get("goal_id", "") for each in job.items}
    probes = [{"goal_id": goal_id, "value": 0.5} for goal_id in goals]
    if {each.result for each in job.send(probes, validate_only=True)} - {"invalid_value"}:
        raise InvalidInput(
            "the metric is numeric, so the rows cannot each count as 1; name their values' "
            "column with --value"
        )


def _primary_goal(server: Remote, program_id: str, outcomes: Sequence[dict[str, Any]]) -> str:
    """Its id matters only where some rows name their goal and others do not."""
    if len({"goal_id" in each for each in outcomes}) < 2:
        return ""
    goals = server.call("GetProgram", program_id=program_id).ab_test.goals
    return goals[0].goal_id if goals else ""


def _find_repeats(job: Import, primary_goal: str) -> None:
    """The server judges each row on its own, so rows that repeat each other are found here."""
    from allocator.files.outcomes import repeated_outcomes

    outcomes, receipts = job.items, job.receipts
    new = {i: each for i, each in enumerate(outcomes) if receipts[i].result == "recorded"}
    for index, first in repeated_outcomes(new, primary_goal).items():
        problem = f"row {job.row_numbers[first]} gives this visitor another value"
        same = outcomes[first]["value"] == outcomes[index]["value"]
        receipts[index] = Receipt("duplicate") if same else Receipt("conflict", problem)
