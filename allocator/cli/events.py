"""`allocator events import`."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

from allocator.cli import file_options as options
from allocator.cli.file_options import column_option
from allocator.cli.importing import DryRun, Import
from allocator.cli.output import JsonFlag, note, progress
from allocator.cli.remote import Remote, with_server
from allocator.errors import InvalidInput

commands = typer.Typer(help="Import events from a file.", no_args_is_help=True)

# A site sends events for all of its visitors, so it is no fault that some reach no experiment.
_LEFT_OUT = ("unknown_assignment", "late", "no_listener", "conflict", "invalid_value")
_NAMES_LISTED = 5


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="events")


@commands.command("import")
@with_server
def import_events(
    server: Remote,
    file: options.DataFile,
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="EVENT", help="What every row is, such as purchase."),
    ] = None,
    dry_run: DryRun = False,
    name_column: Annotated[str | None, column_option("--name-column", "What each row is.")] = None,
    visitor_id: Annotated[str | None, column_option("--visitor-id", "Each row's visitor.")] = None,
    event_id: Annotated[
        str | None, column_option("--event-id", "Rows with the same id count once.")
    ] = None,
    value: Annotated[str | None, column_option("--value", "What a sum adds up.")] = None,
    no_values: Annotated[
        bool, typer.Option("--no-values", help="No column holds the events' values.")
    ] = False,
    missing: options.Missing = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Send a file's events to every program that listens for them. Running it again is safe.

    Each event counts as happening now, whatever time its row gives. One invalid row stores nothing.
    """
    from allocator.files import read_events

    if (name and name_column) or (value and no_values):
        both = "--value and --no-values" if value and no_values else "--name and --name-column"
        raise InvalidInput(f"give only one of {both}")
    columns = name_column, visitor_id, event_id, value
    with (
        options.open_table([file], encoding, decimal, sheet, columns) as table,
        progress("Reading"),
    ):
        events = read_events(
            table,
            name=name,
            name_column=name_column,
            visitor_id=visitor_id,
            event_id=event_id,
            value=value,
            no_values=no_values,
            missing=missing,
        )

    def call(batch: Sequence[dict[str, Any]], validate_only: bool) -> Any:
        return server.call("Track", events=batch, validate_only=validate_only)

    job = Import(file, events, table.row_numbers, call, dict.fromkeys(_LEFT_OUT, ""))
    job.check()
    found = job.results()
    if not dry_run and "invalid_value" not in found and found != {"no_listener"}:
        job.store()
    job.report({"invalid_value"}, as_json)
    if "invalid_value" in found:
        raise InvalidInput("nothing was stored; mend those rows")
    if "no_listener" in found:
        if found == {"no_listener"}:
            raise InvalidInput(f"{_unheard(job)}; a metric or a goal names its `event`")
        note(f"note: {_unheard(job)}")
    if not found & {"recorded", "duplicate"}:
        note("warning: no event counted, since none of these visitors is within an outcome window")


def _unheard(job: Import) -> str:
    both = zip(job.items, job.receipts, strict=True)
    names = sorted({event["name"] for event, receipt in both if receipt.result == "no_listener"})
    more = f" or {len(names) - _NAMES_LISTED:,} more" if names[_NAMES_LISTED:] else ""
    return f"no program listens for {', '.join(map(repr, names[:_NAMES_LISTED]))}{more}"
