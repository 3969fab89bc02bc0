"""The options that every command with a data file shares."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator.cli.output import note
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.engine.settings import Program
    from allocator.files import Results, Table


def column_option(flag: str, description: str) -> Any:
    return typer.Option(flag, metavar="COLUMN", help=description, rich_help_panel="Columns")


def _reading(flag: str, metavar: str, description: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=description, rich_help_panel="Reading the file")


DataFile = Annotated[Path, typer.Argument(metavar="FILE", help="CSV, TSV, JSON Lines or xlsx.")]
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


def load_program(file: Path) -> "Program":
    from allocator.engine.settings import Program
    from allocator.files import read_document

    document = read_document(file)
    try:
        return Program.parse(document)
    except InvalidInput as error:
        raise InvalidInput(f"{file}: {error}", field=error.field) from None


def load_results(
    file: Path,
    *,
    successes: str | None,
    trials: str | None,
    rate: str | None,
    min_trials: int = 0,
    label: str | None = None,
    numeric: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> "Results":
    from allocator.files import read_results, read_table

    wanted = (successes, trials, rate, label)
    table = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, columns=wanted)
    try:
        return read_results(
            table,
            successes=successes,
            trials=trials,
            rate=rate,
            min_trials=min_trials,
            label=label,
            numeric=numeric,
        )
    finally:
        print_notes(table)
