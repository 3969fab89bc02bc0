"""`allocator assignments`: what is stored of each visitor."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from enum import StrEnum, auto
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from allocator import units
from allocator.cli.output import JsonFlag, YesFlag, ask, note, print_json, print_line, progress
from allocator.cli.remote import Limit, ProgramId, Remote, with_server
from allocator.errors import InvalidInput, Unavailable

if TYPE_CHECKING:
    import pyarrow as pa

    from allocator.cli.table_writers import TableWriter

commands = typer.Typer(help="Export visitors' assignments, or erase one.", no_args_is_help=True)


class Format(StrEnum):
    CSV = auto()
    JSONL = auto()
    PARQUET = auto()


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="assignments")


@commands.command()
@with_server
def export(
    server: Remote,
    program_id: ProgramId,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Default: standard output."),
    ] = None,
    file_format: Annotated[
        Format | None, typer.Option("--format", help="Default: the file's ending, or else csv.")
    ] = None,
    after: Annotated[
        str, typer.Option(metavar="ASSIGNMENT_ID", help="Resume: write the rows after this one.")
    ] = "",
    limit: Limit = None,
) -> None:
    """Write a row for each assignment, with its outcomes, as CSV, JSON Lines or Parquet."""
    file_format = file_format or _format_of(output)
    if after and output and output.is_file():
        raise InvalidInput(f"{output} exists, and would be overwritten; resume into a new file")
    if file_format is Format.PARQUET and not output and sys.stdout.isatty():
        raise InvalidInput("Parquet is not text; name a file with --output")
    visitors = server.call("GetProgram", program_id=program_id).status.visitors
    pages = _pages(server, program_id, after, limit or sys.maxsize)
    # A file is not touched until the server has agreed to fill it.
    first, rows = next(pages), 0
    try:
        with (
            _opened(output) as file,
            closing(_writer(file_format, file, first.schema)) as writer,
            progress("Exporting", None if after else min(visitors, limit or visitors)) as done,
        ):
            for page in filter(len, chain([first], pages)):
                with _uninterrupted():
                    writer.write(page)
                    rows, after = rows + len(page), page["assignment_id"][-1].as_py()
                done(rows)
    except (Unavailable, KeyboardInterrupt):
        note(_summary("stopped after", rows, after))
        raise
    note(_summary("exported", rows, after if rows == limit else ""))


@commands.command()
@with_server
def salt(server: Remote, program_id: ProgramId, as_json: JsonFlag = False) -> None:
    """Print the salt with which `visitor_hash` turns your ids into an export's hashes."""
    digits = server.call("GetSalt", program_id=program_id).salt
    if as_json:
        print_json({"salt": digits})
    else:
        print_line(digits)


@commands.command()
@with_server
def erase(
    server: Remote,
    visitor_id: Annotated[str, typer.Argument(metavar="VISITOR_ID")],
    program: Annotated[
        str, typer.Option(metavar="PROGRAM_ID", help="Default: every program.")
    ] = "",
    yes: YesFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Unlink a visitor from all that is stored, for good. No decision changes."""
    ask(f"Erase {visitor_id!r} from {program or 'every program'}? It cannot be undone.", yes)
    reply = server.call("EraseVisitor", visitor_id=visitor_id, program_id=program)
    erased = dict(sorted(reply.assignments.items()))
    if as_json:
        print_json({"assignments": erased})
        return
    for program_id, count in erased.items():
        print_line(f"{program_id}: erased the visitor from {units.count(count, 'assignment')}")
    if not erased:
        print_line("No assignment has this visitor id.")


def _format_of(output: Path | None) -> Format:
    ending = output.suffix.lower().removeprefix(".") if output else "csv"
    try:
        return Format("jsonl" if ending == "ndjson" else ending)
    except ValueError:
        raise InvalidInput(
            f"{output} does not end in .csv, .jsonl or .parquet; rename it, or give --format"
        ) from None


def _pages(server: Remote, program_id: str, after: str, wanted: int) -> Iterator["pa.Table"]:
    # Arrow's own allocator would keep tens of megabytes that it no longer uses.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    import pyarrow as pa

    while wanted:
        size = min(wanted, 2**31 - 1)
        reply = server.call("ExportAssignments", program_id=program_id, after=after, page_size=size)
        yield (page := pa.ipc.open_stream(reply.arrow_stream).read_all())
        if not (after := reply.next_after):
            return
        wanted -= len(page)


@contextmanager
def _opened(output: Path | None) -> Iterator[BinaryIO]:
    if output is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    try:
        with output.open("wb") as file:
            yield file
    except OSError as error:
        raise InvalidInput(f"cannot write {output}: {error.strerror}") from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off a Ctrl-C, so that the cursor which is printed is that of the file's last row."""
    caught: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if caught:
        signal.raise_signal(signal.SIGINT)


def _writer(file_format: Format, file: BinaryIO, schema: "pa.Schema") -> "TableWriter":
    from allocator.cli import table_writers

    match file_format:
        case Format.CSV:
            return table_writers.CsvWriter(file, schema)
        case Format.JSONL:
            return table_writers.JsonLinesWriter(file, schema)
        case Format.PARQUET:
            return table_writers.ParquetWriter(file, schema)


def _summary(verb: str, rows: int, last: str) -> str:
    later = f"; for the rows that follow, use --after {last}" if last else ""
    return f"{verb} {units.count(rows, 'assignment')}{later}"
