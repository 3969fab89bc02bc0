"""The options that every command with a data file shares."""

import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator.cli.output import note, progress
from allocator.cli.quantities import question_lifts
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.engine.settings import Program
    from allocator.files import Table

_MOST_CHOICES = 8


class Gap(StrEnum):
    SKIP = "skip"
    ZERO = "zero"


class RateUnits(StrEnum):
    PERCENT = "percent"
    FRACTION = "fraction"


def column_option(flag: str, description: str) -> Any:
    return typer.Option(flag, metavar="COLUMN", help=description, rich_help_panel="Columns")


def _reading(flag: str, metavar: str, description: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=description, rich_help_panel="Reading the file")


FORMATS = "CSV, TSV, JSON Lines, xlsx or Parquet, which may be compressed."
DataFile = Annotated[Path, typer.Argument(metavar="FILE", help=FORMATS)]
ProgramFile = Annotated[
    Path, typer.Argument(metavar="PROGRAM", help="A JSON or TOML program file.")
]
Encoding = Annotated[
    str | None, _reading("--encoding", "NAME", "The code page, such as cp1252, if not Unicode.")
]
Decimal = Annotated[
    str | None, _reading("--decimal", "MARK", "'.' or ',', if the file leaves it in doubt.")
]
Sheet = Annotated[str | None, _reading("--sheet", "NAME", "The sheet of a workbook.")]
Missing = Annotated[
    Gap | None, _reading("--missing", "skip|zero", "Leave out empty cells, or read them as 0.")
]
RateUnit = Annotated[
    RateUnits | None, _reading("--rate-unit", "percent|fraction", "Whether 0.5 is 0.5% or 50%.")
]
Candidate = Annotated[
    str | None, column_option("--candidate", "What each row showed. Rows that share it are summed.")
]
Successes = Annotated[str | None, column_option("--successes", "Each row's conversions.")]
Trials = Annotated[str | None, column_option("--trials", "Each row's visitors.")]
Rate = Annotated[str | None, column_option("--rate", "Each row's rate or mean, taken as exact.")]
MinTrials = Annotated[
    int,
    typer.Option(
        "--min-trials", min=0, help="Drop rows with fewer trials.", rich_help_panel="Columns"
    ),
]


def print_notes(table: "Table") -> None:
    """Tell the user, once, what the reader has skipped or assumed so far."""
    while table.notes:
        note(f"note: {table.notes.pop(0)}")


@contextmanager
def offering_commands() -> Iterator[None]:
    """Where a file can be read in several ways, end the refusal with the command for each."""
    from allocator.files.doubt import Ambiguous

    try:
        yield
    except Ambiguous as doubt:
        lines = [
            f"  {meaning}:\n    {_command_with(options)}"
            for meaning, options in islice(doubt.choices.items(), _MOST_CHOICES)
        ]
        raise InvalidInput("\n".join([str(doubt), *lines]), field=doubt.field) from None


def _command_with(options: Sequence[str]) -> str:
    """The command that is running, with these options in place of any of the same names."""
    flags = {each for each in options if each.startswith("--")}
    given, kept = iter(sys.argv[1:]), []
    for argument in given:
        if argument in flags:
            next(given, None)
        elif argument.partition("=")[0] not in flags:
            kept.append(argument)
    return shlex.join(["allocator", *kept, *options])


@contextmanager
def open_table(
    files: Sequence[Path],
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
    columns: Iterable[str | None],
) -> Iterator["Table"]:
    """Read the files as one table. When the block ends, in any way, its notes are printed."""
    from allocator.files import read_table
    from allocator.files.stacking import stack

    read = partial(
        read_table, encoding=encoding, decimal=decimal, sheet=sheet, columns=list(columns)
    )
    with offering_commands():
        with progress("Reading"):
            table = stack([read(file) for file in files])
        try:
            yield table
        finally:
            print_notes(table)


def load_program(file: Path) -> "Program":
    from allocator.engine.settings import Program
    from allocator.files import read_document

    document = read_document(file)
    question_lifts(document, str(file))
    try:
        return Program.parse(document)
    except InvalidInput as error:
        raise InvalidInput(f"{file}: {error}", field=error.field) from None
