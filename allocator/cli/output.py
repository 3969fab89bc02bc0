"""Results on standard output, as tables or JSON; notes and progress on standard error."""

import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterable, Sequence
from itertools import compress, groupby
from typing import Annotated, TextIO

import typer
from rich.cells import cell_len

from allocator.cli import layout
from allocator.cli.waiting import progress as progress

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]

YesFlag = Annotated[bool, typer.Option("--yes", help="Do not ask, even on a terminal.")]

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PIPED_WIDTH = 200
_LEAST_WIDTH = 40


def _plain(value: object) -> str:
    """Users' text stays text: no escape sequence reaches the terminal."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], str(value))


def _screen_width(stream: TextIO) -> int | None:
    """None if the stream goes to a file or a pipe, and COLUMNS does not ask for a width."""
    if stream.isatty() or os.environ.get("COLUMNS", "").isdecimal():
        return max(shutil.get_terminal_size().columns, _LEAST_WIDTH)
    return None


def _print_prose(text: str, stream: TextIO) -> None:
    """An indented line is a command to copy, so it stays in one piece, as does any long word."""
    width = _screen_width(stream)
    for line in _plain(text).split("\n"):
        whole = width is None or line.startswith(" ")
        parts = [line] if whole else layout.wrap(line, width or 0, cut_words=False)
        print("\n".join(parts), file=stream, flush=True)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_line(text: str = "") -> None:
    _print_prose(text, sys.stdout)


def note(text: str) -> None:
    _print_prose(text, sys.stderr)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Empty columns are left out. If the rest cannot fit, each row is printed as a list."""
    cells = [list(map(_plain, row)) for row in rows]
    filled = [any(column) for column in zip(*cells, strict=True)] or [True] * len(headers)
    names, *cells = (list(compress(row, filled)) for row in (list(map(_plain, headers)), *cells))
    if title:
        print_line(title)
    widths = layout.column_widths([names, *cells], _screen_width(sys.stdout) or _PIPED_WIDTH)
    if widths is None:
        for row in cells:
            print()
            print_fields((name, cell) for name, cell in zip(names, row, strict=True) if cell)
    else:
        rule = ["-" * width for width in widths]
        lines = (line for row in (names, rule, *cells) for line in layout.row_lines(row, widths))
        print("", *lines, sep="\n")
    print(flush=True)


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    """One thing's properties, a name and a value to a line."""
    rows = [(_plain(name), _plain(value)) for name, value in fields]
    width = _screen_width(sys.stdout) or _PIPED_WIDTH
    left = min(max((cell_len(name) for name, _ in rows), default=0), width // 2)
    for row in rows:
        print(*layout.row_lines(row, (left, width - left - len(layout.GAP))), sep="\n", flush=True)


def command_line(command: str, *arguments: str) -> str:
    """A command for the user to copy, indented so that it is printed in one piece."""
    return f"  allocator {command} {shlex.join(arguments)}"


def row_ranges(numbers: Sequence[int]) -> str:
    """Ascending row numbers as "row 3" or "rows 3, 7-9"."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda e: e[1] - e[0]))
    listed = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return f"row{'s' * (len(numbers) > 1)} {listed}"


def ask(question: str, already_agreed: bool) -> None:
    """On a terminal, stop unless the person agrees. A script is not asked."""
    if not already_agreed and sys.stdin.isatty():
        typer.confirm(question, abort=True, err=True)
