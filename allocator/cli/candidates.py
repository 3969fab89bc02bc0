"""`allocator candidates`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from allocator import limits
from allocator.cli.file_options import Decimal, Encoding, Sheet, print_notes
from allocator.cli.messages import (
    Fields,
    enum_text,
    estimate_text,
    payload_json,
    policy_text,
    print_listing,
    print_message,
    time_text,
)
from allocator.cli.output import JsonFlag
from allocator.cli.programs import print_program
from allocator.cli.quantities import number_option
from allocator.cli.remote import CandidateId, Limit, ProgramId, Remote, with_server
from allocator.errors import InvalidInput

commands = typer.Typer(help="Queue candidates, follow them and act on them.", no_args_is_help=True)

_INT32: dict[str, Any] = {"min": -(2**31), "max": 2**31 - 1, "metavar": "PRIORITY"}


class State(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DISCOVERED = "discovered"
    REJECTED = "rejected"
    WITHDRAWN = "withdrawn"


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="candidates")


@commands.command()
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
    priority: Annotated[int, typer.Option(help="Higher ones go first.", **_INT32)] = 0,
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


@commands.command("list")
@with_server
def list_candidates(
    server: Remote,
    program_id: ProgramId,
    state: Annotated[State | None, typer.Option(help="Queued ones come in queue order.")] = None,
    limit: Limit = None,
    as_json: JsonFlag = False,
) -> None:
    """List candidates in the order of submission."""
    wanted = state and f"CANDIDATE_STATE_{state.name}"
    listed = server.listing(
        "ListCandidates", "candidates", limit, program_id=program_id, state=wanted
    )

    def row(candidate: Any) -> list[object]:
        return [
            candidate.candidate_id,
            _standing(candidate),
            candidate.priority,
            f"{candidate.evidence.visitors:,}" if candidate.HasField("evidence") else "",
            estimate_text(candidate.evidence),
            candidate.owner,
            payload_json(candidate.payload, brief=True),
        ]

    headers = ("Candidate", "State", "Priority", "Visitors", "Estimate", "Owner", "Payload")
    print_listing("candidates", listed, headers, row, as_json)


@commands.command()
@with_server
def get(
    server: Remote, program_id: ProgramId, candidate_id: CandidateId, as_json: JsonFlag = False
) -> None:
    """Show a candidate with its evidence so far."""
    candidate = server.call("GetCandidate", program_id=program_id, candidate_id=candidate_id)
    print_message(candidate, _describe, as_json)


# Without this setting, a negative priority would be taken for an option.
@commands.command(context_settings={"ignore_unknown_options": True})
@with_server
def reprioritise(
    server: Remote,
    program_id: ProgramId,
    candidate_id: CandidateId,
    priority: Annotated[int, typer.Argument(help="Higher ones go first.", **_INT32)],
    as_json: JsonFlag = False,
) -> None:
    """Move a queued candidate."""
    candidate = server.call(
        "ReprioritiseCandidate", program_id=program_id, candidate_id=candidate_id, priority=priority
    )
    print_message(candidate, _describe, as_json)


@commands.command()
@with_server
def withdraw(
    server: Remote, program_id: ProgramId, candidate_id: CandidateId, as_json: JsonFlag = False
) -> None:
    """Take out a queued or running candidate, or stop a discovery's confirmation."""
    candidate = server.call("WithdrawCandidate", program_id=program_id, candidate_id=candidate_id)
    print_message(candidate, _describe, as_json)


@commands.command()
@with_server
def confirm(
    server: Remote,
    program_id: ProgramId,
    candidate_id: CandidateId,
    alpha: Annotated[float | None, number_option("The false positive rate. Default 0.05.")] = None,
    max_visitors: Annotated[float | None, number_option("Give up after this many.")] = None,
    traffic_share: Annotated[
        float | None, number_option("The test's share of new visitors. Default 0.5.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Test a discovery against the default on fresh visitors. `programs results` follows it."""
    candidate = server.call(
        "ConfirmCandidate",
        program_id=program_id,
        candidate_id=candidate_id,
        alpha=alpha,
        max_visitors=max_visitors,
        traffic_share=traffic_share,
    )
    print_message(candidate, _describe, as_json)


@commands.command()
@with_server
def promote(
    server: Remote, program_id: ProgramId, candidate_id: CandidateId, as_json: JsonFlag = False
) -> None:
    """Make a discovery's payload the default."""
    program = server.call("PromoteCandidate", program_id=program_id, candidate_id=candidate_id)
    print_program(program, as_json)


@commands.command()
@with_server
def demote(
    server: Remote, program_id: ProgramId, candidate_id: CandidateId, as_json: JsonFlag = False
) -> None:
    """Undo the latest promotion, restoring the default that it replaced."""
    program = server.call("DemoteCandidate", program_id=program_id, candidate_id=candidate_id)
    print_program(program, as_json)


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


def _standing(candidate: Any) -> str:
    state = enum_text(candidate, "state")
    if candidate.queue_position:
        return f"{state}, place {candidate.queue_position:,}"
    confirmation = enum_text(candidate, "confirmation").replace("running", "being confirmed")
    return f"{state}, {confirmation.replace('_', ' ')}" if confirmation else state


def _describe(candidate: Any) -> Fields:
    yield "candidate", candidate.candidate_id
    yield "state", _standing(candidate)
    yield "payload", payload_json(candidate.payload)
    yield "owner", candidate.owner
    yield "description", candidate.description
    yield "priority", candidate.priority
    yield "submitted", time_text(candidate.submit_time)
    if not candidate.HasField("evidence"):
        return
    evidence = candidate.evidence
    yield "visitors", f"{evidence.visitors:,}, of whom {evidence.unresolved_visitors:,} not counted"
    yield "observations", f"{evidence.observations:,}, with a total of {evidence.total:,.10g}"
    for threshold in filter(evidence.HasField, ("accept_at", "reject_past")):
        yield threshold.replace("_", " "), f"{getattr(evidence, threshold):,.10g}"
    if evidence.HasField("posterior"):
        yield "estimate", estimate_text(evidence)
        yield "meets the target", f"with probability {evidence.posterior.probability:.3g}"
    yield "policy", policy_text(evidence.policy)
