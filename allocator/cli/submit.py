"""`allocator candidates submit`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from allocator import limits
from allocator.cli.file_options import Decimal, Encoding, Sheet, print_notes
from allocator.cli.messages import (
    print_message,
)
from allocator.cli.output import JsonFlag
from allocator.cli.remote import ProgramId, Remote, with_server
from allocator.errors import InvalidInput

INT32: dict[str, Any] = {"min": -(2**31), "max": 2**31 - 1, "metavar": "PRIORITY"}


@with_server
def submit(
    server: Remote,
    program_id: ProgramId,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="CSV, TSV, JSON Lines or xlsx.")
    ] = None,
    payload: Annotated[str | None, typer.Option(help="One candidate, as JSON or text.")] = None,
    candidate_id: Annotated[
        str | None, typer.Option("--id", help="Its id. Default: a hash of the payload.")
    ] = None,
    owner: Annotated[str, typer.Option(help="For each candidate that states none.")] = "",
    description: Annotated[str, typer.Option(help="For each candidate that states none.")] = "",
    priority: Annotated[int, typer.Option(help="Higher ones go first.", **INT32)] = 0,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Queue one candidate or a file of them, all or none. Submitting twice adds nothing."""
    if file and payload is None and candidate_id is None:
        candidates = _read_file(file, encoding, decimal, sheet)
    elif payload is not None and not file:
        candidates = [_read_payload(payload, candidate_id)]
    else:
        raise InvalidInput("give either a file, or --payload with an optional --id")
    common = {"owner": owner, "description": description, "priority": priority}
    candidates = [common | candidate for candidate in candidates]
    reply = server.call("SubmitCandidates", program_id=program_id, candidates=candidates)
    fields = [
        ("candidate", "" if file else candidates[0]["candidate_id"]),
        ("queued", f"{reply.queued:,}"),
        ("submitted before", f"{reply.duplicates:,}"),
    ]
    print_message(reply, lambda _: fields, as_json)


def _read_file(
    file: Path, encoding: str | None, decimal: str | None, sheet: str | None
) -> list[dict[str, Any]]:
    from allocator.files import read_candidates, read_table

    wanted = ("candidate_id", "payload")
    table = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, columns=wanted)
    try:
        candidates = read_candidates(table)
    finally:
        print_notes(table)
    # Several requests could not be all or none.
    if len(candidates) > limits.SUBMITTED_CANDIDATES:
        raise InvalidInput(
            f"{file} has {len(candidates):,} candidates, and one submission takes up to "
            f"{limits.SUBMITTED_CANDIDATES:,}; split the file"
        )
    return candidates


def _read_payload(text: str, candidate_id: str | None) -> dict[str, Any]:
    from allocator.files import candidates_from_lines

    lines = text.strip().replace("\r", "\n").split("\n")
    if not lines[0]:
        raise InvalidInput("--payload is empty")
    if len(lines) > 1:
        text = " ".join(lines) if lines[0][0] in "{[" else json.dumps(text)
    try:
        [candidate] = candidates_from_lines(text)
    except InvalidInput as error:
        raise InvalidInput(f"--payload: {str(error).removeprefix('line 1: ')}") from None
    return candidate if candidate_id is None else candidate | {"candidate_id": candidate_id}
