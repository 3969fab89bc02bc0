"""Results on standard output, as tables or JSON; notes and progress on standard error."""

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Annotated

import typer
from rich import box
from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]

YesFlag = Annotated[bool, typer.Option("--yes", help="Do not ask, even on a terminal.")]

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PIPED_WIDTH = 200
_WRAPPED_ROWS = 500


def _plain(value: object) -> Text:
    """Users' text stays text: no rich markup, and no escape sequence reaches the terminal."""
    return Text(_CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], str(value)))


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr, highlight=False)
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    return console


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_line(text: str = "") -> None:
    _console().print(_plain(text), soft_wrap=True)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    rows = list(rows)
    if len(rows) > _WRAPPED_ROWS:
        _print_long_table(headers, rows, title)
        return
    table = Table(title=_plain(title) or None, title_justify="left", box=box.SIMPLE_HEAD)
    for header in headers:
        table.add_column(_plain(header), overflow="fold")
    for row in rows:
        table.add_row(*map(_plain, row))
    _console().print(table)


def _print_long_table(headers: Sequence[str], rows: Sequence[Sequence[object]], title: str) -> None:
    """A line to a row. Wrapping cells to the terminal takes rich about a millisecond a row."""
    lines = [[" ".join(_plain(cell).plain.split()) for cell in row] for row in (headers, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    if title:
        print_line(title)
    for line in lines:
        print("   ".join(map(set_cell_size, line, widths)).rstrip())


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    """One thing's properties, a name and a value to a line."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for name, value in fields:
        table.add_row(_plain(name), _plain(value))
    _console().print(table)


def row_ranges(numbers: Sequence[int]) -> str:
    """Ascending row numbers as "row 3" or "rows 3, 7-9"."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda e: e[1] - e[0]))
    listed = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return f"row{'s' * (len(numbers) > 1)} {listed}"


def note(text: str) -> None:
    _console(stderr=True).print(_plain(text), soft_wrap=True)


def ask(question: str, already_agreed: bool) -> None:
    """On a terminal, stop unless the person agrees. A script is not asked."""
    if not already_agreed and sys.stdin.isatty():
        typer.confirm(question, abort=True, err=True)


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal, and yield the function that sets how much is done."""
    console = _console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, completed=done)
