"""Numbers in options, as people type them: 0.03, 3% or 100,000."""

from typing import Any

import typer


def parse_number(text: str | float) -> float:
    from allocator.files.cells import is_number, to_number

    typed = str(text)
    number = to_number(typed, ".") if is_number(typed) else None
    if number is None:
        raise typer.BadParameter(f"{typed!r} is not a number such as 0.03, 3% or 100,000")
    return number


def number_option(description: str, panel: str | None = None) -> Any:
    return typer.Option(
        parser=parse_number, metavar="NUMBER", help=description, rich_help_panel=panel
    )
