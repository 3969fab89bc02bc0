"""`allocator decisions` and `allocator audit`: a server's two logs."""

import json
import sys
import time
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from enum import StrEnum
from functools import cache, reduce
from itertools import islice
from typing import Annotated, Any

import typer

from allocator import units
from allocator.cli.candidate_names import CandidateNames
from allocator.cli.messages import (
    enum_text,
    estimate_text,
    optional,
    print_listing,
    proto_json,
    time_text,
)
from allocator.cli.output import JsonFlag, note, print_line, progress
from allocator.cli.remote import Limit, ProgramId, Remote, with_server
from allocator.errors import InvalidInput, Unavailable

commands = typer.Typer(help="Read, export and follow a decision log.", no_args_is_help=True)


class Verdict(StrEnum):
    DISCOVERED = "discovered"
    REJECTED = "rejected"
    WITHDRAWN = "withdrawn"


VerdictFilter = Annotated[
    Verdict | None,
    typer.Option(
        metavar="|".join(Verdict),
        help="Only this verdict.",
    ),
]


def _time_option(description: str) -> Any:
    return typer.Option(metavar="TIME", help=f"{description}: 2026-03-01, an ISO time, or 7d ago.")


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="decisions")
    app.command()(audit)


@commands.command("list")
@with_server
def list_decisions(
    server: Remote,
    program_id: ProgramId,
    verdict: VerdictFilter = None,
    candidate: Annotated[str, typer.Option(metavar="ID", help="Only this candidate.")] = "",
    since: Annotated[str | None, _time_option("At or after")] = None,
    until: Annotated[str | None, _time_option("Before")] = None,
    newest_first: Annotated[bool, typer.Option("--newest-first", help="Reverse it.")] = False,
    limit: Limit = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV for a spreadsheet.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """List a program's decisions, oldest first. --csv and --json add the counts behind each."""
    if as_csv and as_json:
        raise InvalidInput("give only one of --csv and --json")
    decisions = server.listing(
        "ListDecisions",
        "decisions",
        limit,
        program_id=program_id,
        verdict=verdict and f"VERDICT_{verdict.name}",
        candidate_id=candidate,
        start_time=_timestamp(since, "--since"),
        end_time=_timestamp(until, "--until"),
        newest_first=newest_first,
    )
    if as_csv:
        # Nothing is written until the last page has come, so a failure leaves no truncated export.
        with progress("Fetching decisions"):
            text = _as_csv(decisions)
        _print_csv(text)
        return

    metric, names = cache(lambda: server.metric(program_id)), CandidateNames(server, program_id)

    def row(decision: Any) -> list[object]:
        verdict_text, summary = enum_text(decision, "verdict"), names.summary(decision)
        # Other summaries hold their estimates already.
        if decision.comparison.HasField("lift"):
            summary += f" Its lift was {units.lift(decision.comparison.lift)}."
        elif decision.HasField("policy") and verdict_text != "discovered":
            estimate = estimate_text(decision, metric())
            summary += estimate and f" Its estimate was {estimate}."
        if decision.confirms_sequence and decision.HasField("comparison"):
            stance = "confirms" if verdict_text == "discovered" else "does not confirm"
            verdict_text = f"{stance} #{decision.confirms_sequence}"
        moment = time_text(decision.decide_time)
        return [decision.sequence, moment, names.of(decision.candidate_id), verdict_text, summary]

    headers = ("#", "Time", "Candidate", "Verdict", "What happened")
    print_listing("decisions", decisions, headers, row, as_json)


@commands.command()
@with_server
def watch(
    server: Remote,
    program_id: ProgramId,
    after: Annotated[
        int | None,
        typer.Option(min=0, metavar="SEQUENCE", help="Default: the latest. 0 replays the log."),
    ] = None,
    verdict: VerdictFilter = None,
    limit: Limit = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON line for each.")] = False,
) -> None:
    """Print decisions as they are made. After a dropped connection it resumes without a gap."""
    latest = server.call("ListDecisions", program_id=program_id, page_size=1, newest_first=True)
    if after is None:
        after = latest.decisions[0].sequence if latest.decisions else 0
    note(f"watching {program_id} after decision {after}")
    for decision in islice(_follow(server, program_id, after, verdict), limit):
        if as_json:
            print(json.dumps(proto_json(decision)), flush=True)
        else:
            moment = time_text(decision.decide_time)
            print_line(
                f"{decision.sequence}  {moment}  {decision.candidate_id}: {decision.summary}"
            )


@with_server
def audit(
    server: Remote,
    program_id: Annotated[str, typer.Argument(metavar="[PROGRAM_ID]", help="Default: all.")] = "",
    limit: Limit = None,
    as_json: JsonFlag = False,
) -> None:
    """List who changed what, oldest first."""
    events = server.listing("ListAuditEvents", "events", limit, program_id=program_id)

    def row(event: Any) -> list[str]:
        moment = time_text(event.event_time)
        return [moment, event.actor, event.action, event.program_id, event.detail]

    print_listing("events", events, ("Time", "Actor", "Action", "Program", "Detail"), row, as_json)


def _follow(server: Remote, program_id: str, after: int, verdict: Verdict | None) -> Iterator[Any]:
    from allocator.client.connection import backoff_seconds

    wanted, failures = verdict and f"VERDICT_{verdict.name}", 0
    while True:
        try:
            for decision in server.stream(
                "WatchDecisions", program_id=program_id, after_sequence=after, verdict=wanted
            ):
                after, failures = decision.sequence, 0
                yield decision
        except Unavailable as error:
            if not failures:
                note(f"{error}; will resume after decision {after}")
        failures += 1
        time.sleep(backoff_seconds(failures))


def _timestamp(text: str | None, flag: str) -> str | None:
    """A time without a zone is in UTC, as are those that are printed."""
    if text is None:
        return None
    try:
        if text[-1:].islower():
            moment = datetime.now(UTC) - units.read_duration(text.removesuffix(" ago"))
        else:
            moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC).isoformat()
    except (ValueError, OverflowError):
        forms = "2026-03-01, 2026-03-01T09:30+01:00 or, counting back from now, 12h or 7 days"
        raise InvalidInput(f"{flag} is {text!r}, but must be a time such as {forms}") from None


def _as_csv(decisions: Iterable[Any]) -> str:
    from allocator.files.export import DECISION_COLUMNS, csv_line

    lines = [csv_line(map("_".join, DECISION_COLUMNS))]
    for decision in decisions:
        converted = {
            "decide_time": decision.decide_time.ToJsonString(),
            "verdict": enum_text(decision, "verdict"),
            "cause": enum_text(decision, "cause"),
            "confirms_sequence": decision.confirms_sequence or None,
        }
        cells = (converted.get(p[0], reduce(_present, p, decision)) for p in DECISION_COLUMNS)
        lines.append(csv_line(cells))
    return "".join(lines)


def _print_csv(text: str) -> None:
    if sys.stdout.isatty():
        print_line(text.replace("\r\n", "\n").rstrip())
    else:
        sys.stdout.buffer.write(text.encode())


def _present(message: Any, field: str) -> Any:
    return None if message is None else optional(message, field)
