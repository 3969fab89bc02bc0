"""`allocator programs`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from allocator import limits
from allocator.cli.ab_results import print_results
from allocator.cli.candidate_names import CandidateNames
from allocator.cli.file_options import ProgramFile, load_program
from allocator.cli.gain_report import print_gain
from allocator.cli.messages import (
    enum_text,
    policy_text,
    print_listing,
    print_message,
    proto_json,
)
from allocator.cli.output import (
    JsonFlag,
    YesFlag,
    ask,
    note,
    print_json,
    progress,
)
from allocator.cli.program_edits import parse_edits
from allocator.cli.program_report import kind_text, print_program, prior_text
from allocator.cli.remote import ProgramId, Remote, with_server
from allocator.cli.submit import Yes, confirm_shapes
from allocator.errors import InvalidInput

commands = typer.Typer(help="Create, inspect and change a server's programs.", no_args_is_help=True)


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="programs")


@commands.command()
@with_server
def create(server: Remote, file: ProgramFile, yes: Yes = False, as_json: JsonFlag = False) -> None:
    """Create the program in a file. Repeating this with the same settings is harmless."""
    stated = load_program(file)
    settings = _as_message(stated)
    confirm_shapes(stated.variant_warnings, "Start the test anyway?", yes)
    with progress("Solving"):
        program = server.call("CreateProgram", program=settings)
    print_program(program, as_json)


@commands.command()
@with_server
def get(server: Remote, program_id: ProgramId, as_json: JsonFlag = False) -> None:
    """Show a program's settings, counts and warnings."""
    print_program(server.call("GetProgram", program_id=program_id), as_json)


@commands.command("list")
@with_server
def list_programs(
    server: Remote,
    archived: Annotated[bool, typer.Option("--archived", help="Include archived ones.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """List the programs."""
    pages = list(server.pages("ListPrograms", page_size=limits.PAGE_SIZE, show_archived=archived))
    programs = [program for page in pages for program in page.programs]
    for program_id in (each for page in pages for each in page.unreachable):
        note(f"note: left out {program_id}, which this server cannot read; upgrade the server")
    counts = ("Visitors", "Queued", "Running", "Discovered", "Rejected")

    def row(program: Any) -> list[str]:
        return [
            program.program_id,
            kind_text(program),
            enum_text(program, "state"),
            *(f"{getattr(program.status, name.lower()):,}" for name in counts),
            ", ".join(enum_text(warning, "kind") for warning in program.status.warnings),
        ]

    headers = ("Program", "Kind", "State", *counts, "Warnings")
    print_listing("programs", programs, headers, row, as_json)


@commands.command()
@with_server
def update(
    server: Remote,
    program_id: ProgramId,
    file: Annotated[
        Path | None, typer.Argument(metavar="[PROGRAM]", help="Replace every setting with these.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="FIELD=VALUE", help="Such as alpha=1%."),
    ] = None,
    resets: Annotated[
        list[str] | None,
        typer.Option("--unset", metavar="FIELD", help="Return a field to its default."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Change settings. Running candidates keep those that they started with."""
    if bool(file) == bool(changes or resets):
        raise InvalidInput("give either a program file, or --set and --unset")

    def kind() -> str:
        return str(server.call("GetProgram", program_id=program_id).WhichOneof("kind"))

    settings, paths = (
        (_as_message(load_program(file)), ["*"])
        if file
        else parse_edits(changes or [], resets or [], kind)
    )
    if settings.get("program_id") not in (None, "", program_id):
        raise InvalidInput(f"these settings are for {settings['program_id']!r}, not {program_id!r}")
    print_program(_update(server, program_id, settings, paths), as_json)


@commands.command()
@with_server
def pause(server: Remote, program_id: ProgramId, as_json: JsonFlag = False) -> None:
    """Give everyone the default payload. No window ends, so silence does not count."""
    print_program(server.call("PauseProgram", program_id=program_id), as_json)


@commands.command()
@with_server
def resume(
    server: Remote,
    program_id: ProgramId,
    void: Annotated[
        bool, typer.Option("--void", help="Tracking was broken: leave out the unresolved visitors.")
    ] = False,
    count_silence: Annotated[
        bool, typer.Option("--count-silence", help="Outcomes did stop: count the held silence.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """End a pause, and settle the silence that was held. Routers get a grace period to report."""
    if void and count_silence:
        raise InvalidInput("give only one of --void and --count-silence")
    ruling = "HELD_SILENCE_VOID" if void else "HELD_SILENCE_COUNT" if count_silence else None
    print_program(server.call("ResumeProgram", program_id=program_id, held_silence=ruling), as_json)


@commands.command()
@with_server
def archive(
    server: Remote,
    program_id: ProgramId,
    yes: YesFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Withdraw whatever is running and end the program for good. Its log stays."""
    ask(f"Archive {program_id!r} for good?", yes)
    print_program(server.call("ArchiveProgram", program_id=program_id), as_json)


@commands.command()
@with_server
def thresholds(
    server: Remote,
    program_id: ProgramId,
    policy_number: Annotated[
        int, typer.Option("--policy", min=0, help="An earlier version of them.", show_default=False)
    ] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Print the thresholds in force as CSV.

    After n observations, accept if total >= accept_at, and reject if total < reject_below.
    """
    pages = server.pages("GetThresholds", program_id=program_id, policy_number=policy_number)
    if as_json:
        whole = next(pages)
        document = proto_json(whole) | {"next_page_token": ""}
        for page in map(proto_json, pages):
            document["accept_at"] += page["accept_at"]
            document["reject_below"] += page["reject_below"]
        print_json(document)
        return
    for index, each in enumerate(pages):
        if index == 0:
            note(f"policy: {policy_text(each.policy, server.metric(program_id))}")
            print("n,accept_at,reject_below")
        rows = enumerate(zip(each.accept_at, each.reject_below, strict=True), each.first_count)
        sys.stdout.writelines(f"{n},{accept:.17g},{reject:.17g}\n" for n, (accept, reject) in rows)


@commands.command()
@with_server
def results(
    server: Remote,
    program_id: ProgramId,
    candidate_id: Annotated[
        str, typer.Argument(metavar="[CANDIDATE_ID]", help="In a search: a confirmed discovery.")
    ] = "",
    as_json: JsonFlag = False,
) -> None:
    """Show the statistics of an A/B test, or of a discovery's confirmation."""
    test = server.call("GetAbTestResults", program_id=program_id, candidate_id=candidate_id)
    if as_json:
        print_json(proto_json(test))
        return
    print_results(test, server.settings(program_id))


@commands.command()
@with_server
def gain(server: Remote, program_id: ProgramId, as_json: JsonFlag = False) -> None:
    """Show what an autopilot has earned, its champions, and where its traffic goes."""
    earned = server.call("GetGain", program_id=program_id)
    if as_json:
        print_json(proto_json(earned))
    else:
        print_gain(earned, server.settings(program_id), CandidateNames(server, program_id))


@commands.command()
@with_server
def pin(
    server: Remote,
    program_id: ProgramId,
    off: Annotated[bool, typer.Option("--off", help="Let candidates compete again.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Keep an autopilot's champion, and show it to everyone outside the holdout."""
    if not server.call("GetProgram", program_id=program_id).HasField("autopilot"):
        raise InvalidInput(f"{program_id!r} is not an autopilot, so it has no champion to pin")
    settings = {"autopilot": {"pinned": not off}}
    print_program(_update(server, program_id, settings, ["autopilot.pinned"]), as_json)


@commands.command("fit-prior")
@with_server
def fit_prior(
    server: Remote,
    program_id: ProgramId,
    apply: Annotated[bool, typer.Option("--apply", help="Use it for later candidates.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Fit a prior to a search's results so far, rejections included."""
    with progress("Fitting"):
        fit = server.call("FitPrior", program_id=program_id)
    prior = proto_json(fit.prior)
    if apply:
        _update(server, program_id, {"search": {"prior": prior}}, ["search.prior"])
    fields = [("candidates", f"{fit.candidates:,}"), ("prior", prior_text(fit.prior))]
    print_message(fit, lambda _: fields, as_json)
    note("later candidates will use this prior" if apply else "nothing changed; --apply uses it")


def _as_message(program: Any) -> dict[str, Any]:
    settings: dict[str, Any] = program.to_dict()
    if rule := settings.get("ab_test", {}).get("msprt"):
        name = rule["correction"].upper().removeprefix("CORRECTION_")
        rule["correction"] = f"CORRECTION_{name}"
    return settings


def _update(server: Remote, program_id: str, settings: dict[str, Any], paths: list[str]) -> Any:
    from pydantic.alias_generators import to_camel

    # Proto JSON writes a field mask as one string, in camel case.
    mask = ",".join(".".join(map(to_camel, path.split("."))) for path in paths)
    with progress("Solving"):
        program = settings | {"program_id": program_id}
        return server.call("UpdateProgram", program=program, update_mask=mask)
