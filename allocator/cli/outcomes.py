"""`allocator outcomes import`.

A file may span many transactions, so it is made all or nothing in two passes: the server checks
every row, and only then stores any. A stored row is a duplicate from then on, even after its
window, so running an interrupted import again completes it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from enum import StrEnum
from itertools import islice
from typing import Annotated, Any

import typer

from allocator import limits
from allocator.cli.file_options import (
    DataFile,
    Decimal,
    Encoding,
    Missing,
    Sheet,
    column_option,
    open_table,
)
from allocator.cli.output import JsonFlag, note, print_fields, print_json, progress, row_ranges
from allocator.cli.remote import ProgramId, Remote, with_server
from allocator.errors import AllocatorError, InvalidInput, Unavailable

commands = typer.Typer(help="Import outcomes from a file.", no_args_is_help=True)

Receipt = tuple[str, str]
"""A row's result, in lower case without its prefix, and what is wrong with the row."""

_PROBLEMS = {
    "unknown_assignment": "the program has no such assignment",
    "late": "the outcome window has ended",
    "conflict": "another value is stored already",
}
_SHOWN = 20
_RESULTS = ("recorded", "duplicate", *_PROBLEMS, "invalid_value")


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
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and store nothing.")] = False,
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
    if not table.has(value or "value"):
        _require_binary(server, program_id, outcomes)

    rows = table.row_numbers
    accepted = {"recorded", "duplicate", *(kind.name for kind in skip or ())}
    receipts = _check(server, program_id, outcomes, rows)
    storing = not dry_run and all(result in accepted for result, _ in receipts)
    if storing:
        _store(server, program_id, outcomes, receipts)
    _print_summary(receipts, rows, storing, as_json)

    faults = defaultdict(list)
    for row, receipt in zip(rows, receipts, strict=True):
        if receipt[0] not in accepted:
            faults[receipt].append(row)
    for (_, problem), numbers in islice(faults.items(), _SHOWN):
        more = f" and {len(numbers) - _SHOWN:,} more" if numbers[_SHOWN:] else ""
        note(f"{file}, {row_ranges(numbers[:_SHOWN])}{more}: {problem}")
    if len(faults) > _SHOWN:
        note(f"and {len(faults) - _SHOWN:,} more problems; --json lists them all")
    if faults and storing:
        raise Unavailable("those rows changed on the server after the check; the rest are stored")
    if faults:
        found = {result for result, _ in faults}
        flags = " ".join(f"--skip {kind}" for kind in Skippable if kind.name in found)
        advice = f"mend those rows, or pass {flags}" if flags else "mend those rows"
        raise InvalidInput(f"nothing was stored; {advice}")


def _require_binary(server: Remote, program_id: str, outcomes: Sequence[dict[str, Any]]) -> None:
    """A router's key cannot read the program, but it can ask whether 0.5 would be a valid value."""
    goals = {each.get("goal_id", "") for each in outcomes}
    probes = [{"goal_id": goal_id, "value": 0.5} for goal_id in goals]
    receipts = _send(server, program_id, probes, validate_only=True)
    if any(result != "invalid_value" for result, _ in receipts):
        raise InvalidInput(
            "the metric is numeric, so the rows cannot each count as 1; name their values' "
            "column with --value"
        )


def _send(
    server: Remote, program_id: str, outcomes: Sequence[dict[str, Any]], *, validate_only: bool
) -> Iterator[Receipt]:
    from allocator.v1.router_service_pb2 import OutcomeResult

    names = {n: name.removeprefix("OUTCOME_RESULT_").lower() for name, n in OutcomeResult.items()}
    with progress("Checking" if validate_only else "Storing", len(outcomes)) as show:
        for start in range(0, len(outcomes), limits.BATCH_ITEMS):
            reply = server.call(
                "BatchReportOutcomes",
                program_id=program_id,
                outcomes=outcomes[start : start + limits.BATCH_ITEMS],
                validate_only=validate_only,
            )
            for index, result in enumerate(names[number] for number in reply.results):
                yield result, reply.problems.get(index) or _PROBLEMS.get(result, "")
            show(start + len(reply.results))


def _check(
    server: Remote, program_id: str, outcomes: Sequence[dict[str, Any]], rows: Sequence[int]
) -> list[Receipt]:
    """The server judges each row on its own, so rows that repeat each other are found here."""
    from allocator.files.outcomes import repeated_outcomes

    receipts = list(_send(server, program_id, outcomes, validate_only=True))
    primary_goal = ""
    if any("goal_id" in each for each in outcomes) and not all("goal_id" in e for e in outcomes):
        goals = server.call("GetProgram", program_id=program_id).ab_test.goals
        primary_goal = goals[0].goal_id if goals else ""
    new = {i: each for i, each in enumerate(outcomes) if receipts[i][0] == "recorded"}
    for index, first in repeated_outcomes(new, primary_goal).items():
        conflict = "conflict", f"row {rows[first]} gives this visitor another value"
        same = outcomes[first]["value"] == outcomes[index]["value"]
        receipts[index] = ("duplicate", "") if same else conflict
    return receipts


def _store(
    server: Remote, program_id: str, outcomes: Sequence[dict[str, Any]], receipts: list[Receipt]
) -> None:
    """Send the rows that passed, and replace their receipts with what became of them."""
    passed = [index for index, (result, _) in enumerate(receipts) if result == "recorded"]
    sent = _send(server, program_id, [outcomes[index] for index in passed], validate_only=False)
    done = 0
    try:
        for index, receipt in zip(passed, sent, strict=True):
            receipts[index] = receipt
            done += 1
    except AllocatorError as error:
        raise Unavailable(
            f"{error}; the import stopped with at least {done:,} of {len(passed):,} outcomes "
            "stored; run it again before their windows end to store the rest"
        ) from None


def _print_summary(
    receipts: Sequence[Receipt], rows: Sequence[int], stored: bool, as_json: bool
) -> None:
    tally = Counter(result for result, _ in receipts)
    if as_json:
        problems = [
            {"row": row, "result": f"OUTCOME_RESULT_{result.upper()}", "problem": problem}
            for row, (result, problem) in zip(rows, receipts, strict=True)
            if problem
        ]
        counts = {result: tally[result] for result in _RESULTS}
        print_json({"stored": stored, "rows": len(rows)} | counts | {"problems": problems})
        return
    labels = {"recorded": "recorded" if stored else "would be recorded"}
    shown = (result for result in _RESULTS if tally[result] or result == "recorded")
    fields = [(labels.get(each, each.replace("_", " ")), f"{tally[each]:,}") for each in shown]
    print_fields([("rows", f"{len(rows):,}"), *fields])
