"""`allocator candidates submit`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from allocator import limits
from allocator.cli.file_options import Decimal, Encoding, Sheet, offering_commands
from allocator.cli.messages import (
    print_message,
)
from allocator.cli.output import JsonFlag, note, print_table, progress
from allocator.cli.remote import ProgramId, Remote, with_server
from allocator.errors import InvalidInput

INT32: dict[str, Any] = {"min": -(2**31), "max": 2**31 - 1, "metavar": "PRIORITY"}
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask about payloads unlike the default.")]


@with_server
def submit(
    server: Remote,
    program_id: ProgramId,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="A table, or a list with one to a line. - is standard input."
        ),
    ] = None,
    payload: Annotated[str | None, typer.Option(help="One candidate, as JSON or text.")] = None,
    candidate_id: Annotated[
        str | None, typer.Option("--id", help="Its id. Default: a hash of the payload.")
    ] = None,
    owner: Annotated[str, typer.Option(help="For each candidate that states none.")] = "",
    description: Annotated[str, typer.Option(help="For each candidate that states none.")] = "",
    priority: Annotated[int, typer.Option(help="Higher ones go first.", **INT32)] = 0,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show them, and queue nothing.")
    ] = False,
    yes: Yes = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Queue one candidate or a file of them, all or none. Submitting twice adds nothing."""
    from google.protobuf.json_format import MessageToDict

    from allocator.engine.payloads import shape_warnings

    if bool(file) == (payload is not None) or (file and candidate_id is not None):
        raise InvalidInput("give either a file, or --payload with an optional --id")
    program = server.call("GetProgram", program_id=program_id)
    # A server that knows validate_only always sends this field. An older one would queue them.
    if dry_run and not program.HasField("payload_schema"):
        raise InvalidInput("--dry-run needs a newer server")
    settings = MessageToDict(program, preserving_proto_field_name=True)
    default = settings.get("default_payload")
    if file:
        candidates = _read_file(file, default, encoding=encoding, decimal=decimal, sheet=sheet)
    else:
        candidates = [_read_payload(payload or "", candidate_id, default)]
    common = {"owner": owner, "description": description, "priority": priority}
    candidates = [common | candidate for candidate in candidates]
    payloads = [(each["candidate_id"], each["payload"]) for each in candidates]
    if settings.get("payload_schema") is None:
        confirm_shapes(shape_warnings(default, payloads), "Queue them anyway?", yes or dry_run)

    reply = server.call(
        "SubmitCandidates", program_id=program_id, candidates=candidates, validate_only=dry_run
    )
    if dry_run and not as_json:
        rows = ((name, json.dumps(each, ensure_ascii=False)) for name, each in payloads)
        print_table(("Candidate", "Payload"), rows)
    fields = [
        ("candidate", "" if file or dry_run else candidates[0]["candidate_id"]),
        ("would be queued" if dry_run else "queued", f"{reply.queued:,}"),
        ("submitted before", f"{reply.duplicates:,}"),
    ]
    print_message(reply, lambda _: fields, as_json)


def confirm_shapes(warnings: list[str], question: str, yes: bool) -> None:
    """Warn of payloads unlike the default. At a terminal, go on only if the person agrees."""
    for warning in warnings:
        note(f"warning: {warning}")
    if warnings and not yes and sys.stdin.isatty():
        typer.confirm(f"The site may not be able to show these. {question}", abort=True, err=True)


def _read_file(file: Path, default: Any, **options: str | None) -> list[dict[str, Any]]:
    from allocator.files.bounds import TABLE_BYTES, require_at_most
    from allocator.files.decoding import read_bytes
    from allocator.files.submission import read_submission

    notes: list[str] = []
    name, piped = str(file), None
    if name == "-":
        # It is read before the progress is shown, since someone may be pasting it.
        name, piped = "standard input", sys.stdin.buffer.read(TABLE_BYTES + 1)
        require_at_most(TABLE_BYTES, len(piped), "bytes", name)
    try:
        with offering_commands(), progress("Reading"):
            data = read_bytes(file, TABLE_BYTES) if piped is None else piped
            candidates = read_submission(data, name, default, notes, **options)
    finally:
        for each in notes:
            note(f"note: {each}")
    # Several requests could not be all or none.
    if len(candidates) > limits.SUBMITTED_CANDIDATES:
        raise InvalidInput(
            f"{name} has {len(candidates):,} candidates, and one submission takes up to "
            f"{limits.SUBMITTED_CANDIDATES:,}; split the file"
        )
    return candidates


def _read_payload(text: str, candidate_id: str | None, default: Any) -> dict[str, Any]:
    from allocator.files import candidate_from_fields

    if not text.strip():
        raise InvalidInput("--payload is empty")
    try:
        candidate = candidate_from_fields({"payload": text}, default)
    except InvalidInput as error:
        raise InvalidInput(f"--payload: {error}") from None
    return candidate if candidate_id is None else candidate | {"candidate_id": candidate_id}
