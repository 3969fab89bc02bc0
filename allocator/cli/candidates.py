"""`allocator candidates`."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated, Any

import typer

from allocator.cli.candidate_report import chance_of, print_candidate, print_candidates
from allocator.cli.messages import duration_json, proto_json, time_text
from allocator.cli.output import JsonFlag, YesFlag, ask, note, print_json, print_line, progress
from allocator.cli.program_report import print_program
from allocator.cli.quantities import fraction_option, number_option, parse_duration
from allocator.cli.remote import CandidateId, Limit, ProgramId, Remote, with_server
from allocator.cli.submit import INT32, submit
from allocator.errors import InvalidInput

commands = typer.Typer(help="Queue candidates, follow them and act on them.", no_args_is_help=True)
commands.command()(submit)


class State(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DISCOVERED = "discovered"
    REJECTED = "rejected"
    WITHDRAWN = "withdrawn"


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="candidates")


@commands.command("list")
@with_server
def list_candidates(
    server: Remote,
    program_id: ProgramId,
    state: Annotated[
        State | None,
        typer.Option(
            metavar="|".join(State),
            help="Queued ones come in order.",
        ),
    ] = None,
    limit: Limit = None,
    as_json: JsonFlag = False,
) -> None:
    """List candidates in the order of submission, or running ones with the likeliest first."""
    wanted = state and f"CANDIDATE_STATE_{state.name}"
    # The --json form keeps the API's order.
    ranked = state is State.RUNNING and not as_json
    most = None if ranked else limit
    listed: Iterable[Any] = server.listing(
        "ListCandidates", "candidates", most, program_id=program_id, state=wanted
    )
    if ranked:
        listed = sorted(listed, key=chance_of, reverse=True)[:limit]
    print_candidates(server, program_id, listed, as_json)


@commands.command()
@with_server
def get(
    server: Remote, program_id: ProgramId, candidate_id: CandidateId, as_json: JsonFlag = False
) -> None:
    """Show a candidate with its evidence so far."""
    candidate = server.call("GetCandidate", program_id=program_id, candidate_id=candidate_id)
    print_candidate(server, program_id, candidate, as_json)


# Without this setting, a negative priority would be taken for an option.
@commands.command(context_settings={"ignore_unknown_options": True})
@with_server
def reprioritise(
    server: Remote,
    program_id: ProgramId,
    candidate_id: CandidateId,
    priority: Annotated[int, typer.Argument(help="Higher ones go first.", **INT32)],
    as_json: JsonFlag = False,
) -> None:
    """Move a queued candidate."""
    candidate = server.call(
        "ReprioritiseCandidate", program_id=program_id, candidate_id=candidate_id, priority=priority
    )
    print_candidate(server, program_id, candidate, as_json)


@commands.command()
@with_server
def withdraw(
    server: Remote, program_id: ProgramId, candidate_id: CandidateId, as_json: JsonFlag = False
) -> None:
    """Take out a queued or running candidate, or stop a discovery's confirmation."""
    candidate = server.call("WithdrawCandidate", program_id=program_id, candidate_id=candidate_id)
    print_candidate(server, program_id, candidate, as_json)


@commands.command()
@with_server
def preview(
    server: Remote,
    program_id: ProgramId,
    candidate_id: Annotated[
        str, typer.Argument(metavar="[CANDIDATE_ID]", help="Unset: the default payload.")
    ] = "",
    page: Annotated[
        str, typer.Option(metavar="URL", help="The page to open. Unset: the program's preview_url.")
    ] = "",
    lasts: Annotated[
        str, typer.Option(metavar="DURATION", help="How long the link works, up to 30 days.")
    ] = "1 day",
    as_json: JsonFlag = False,
) -> None:
    """Print a link that shows a candidate on the real site, without counting the visit."""
    made = server.call(
        "CreatePreview",
        program_id=program_id,
        candidate_id=candidate_id,
        page_url=page,
        ttl=duration_json(parse_duration("--lasts", lasts)),
    )
    if as_json:
        print_json(proto_json(made))
        return
    print_line(made.url or f"?allocator_preview={made.token}")
    if not made.url:
        note("Add that to a page's address. With --page, or a preview_url, you get a whole link.")
    note(f"Anyone who has it can see the candidate, until {time_text(made.expire_time)}.")


@commands.command()
@with_server
def confirm(
    server: Remote,
    program_id: ProgramId,
    candidate_id: CandidateId,
    alpha: Annotated[float | None, fraction_option("The false positive rate. Default 5%.")] = None,
    max_visitors: Annotated[float | None, number_option("Give up after this many.")] = None,
    traffic_share: Annotated[
        float | None, fraction_option("The test's share of new visitors. Default 50%.")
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
    print_candidate(server, program_id, candidate, as_json)


@commands.command()
@with_server
def promote(
    server: Remote,
    program_id: ProgramId,
    candidate_id: CandidateId,
    yes: YesFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a discovery's payload the default, or approve an autopilot's promotion.

    In a search, whatever has a control starts again against it.
    """
    ids = {"program_id": program_id, "candidate_id": candidate_id}
    if server.call("GetCandidate", **ids).against_earlier_default:
        note(
            f"warning: {candidate_id!r} was measured against an earlier default, and may be worse "
            "than the present one; `allocator candidates confirm` tries it against that"
        )
        ask("Promote it anyway?", yes)
    with progress("Solving"):
        program = server.call("PromoteCandidate", **ids)
    print_program(program, as_json)


@commands.command()
@with_server
def demote(
    server: Remote,
    program_id: ProgramId,
    candidate_id: Annotated[
        str, typer.Argument(metavar="[CANDIDATE_ID]", help="Unset: whichever is the default.")
    ] = "",
    as_json: JsonFlag = False,
) -> None:
    """Undo the latest promotion, restoring the default that it replaced."""
    if not candidate_id:
        candidate_id = server.call("GetProgram", program_id=program_id).status.promoted_candidate_id
    if not candidate_id:
        raise InvalidInput(f"{program_id!r} has no promotion to undo")
    program = server.call("DemoteCandidate", program_id=program_id, candidate_id=candidate_id)
    print_program(program, as_json)
