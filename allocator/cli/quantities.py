"""Numbers in options and program files, as people type them: 0.03, 3% or 100,000."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import typer

from allocator import units
from allocator.cli.output import note
from allocator.errors import InvalidInput


class _Percentage(float):
    """A number that was typed with a % sign, and so leaves no doubt."""


def parse_number(text: str | float) -> float:
    typed = str(text)
    try:
        number = units.read_number(typed)
    except InvalidInput:
        raise typer.BadParameter(f"{typed!r} is not a number such as 0.03, 3% or 100,000") from None
    return _Percentage(number) if "%" in typed else number


def parse_duration(flag: str, text: str) -> timedelta:
    try:
        duration = units.read_duration(text)
    except InvalidInput as error:
        raise InvalidInput(f"{flag} is {text!r}: {error}") from None
    if duration < timedelta(0):
        raise InvalidInput(f"{flag} cannot be negative (got {text!r})")
    return duration


def question(name: str, fraction: float | None) -> None:
    """Warn that a bare 10 is taken as 1,000%. It is not refused, since a script may mean it."""
    if fraction is not None and abs(fraction) >= 1 and not isinstance(fraction, _Percentage):
        taken = units.share(fraction, exact=True)
        note(f"warning: {name}: {units.BareNumber(fraction)}. It is taken as {taken}.")


def question_lifts(settings: Mapping[str, Any], source: str, path: str = "") -> None:
    """Question the lifts in a program's settings. Rates and shares above 1 are refused anyway."""
    for key, value in settings.items():
        if key == "lift" or path.endswith("lift."):
            bare = isinstance(value, int | float) and key in ("lift", "typical", "spread")
            question(f"{source}: {path}{key}", value if bare else None)
        if isinstance(value, Mapping) and "payload" not in key.lower():
            question_lifts(value, source, f"{path}{key}.")


def number_option(description: str, panel: str | None = None) -> Any:
    return typer.Option(
        parser=parse_number, metavar="NUMBER", help=description, rich_help_panel=panel
    )


def fraction_option(description: str, panel: str | None = None) -> Any:
    """An option for a lift, a rate or a share, which takes 4% or 0.04, and questions a bare 4."""

    def checked(parameter: typer.CallbackParam, value: float | None) -> float | None:
        question(parameter.opts[0], value)
        return value

    option = number_option(description, panel)
    option.callback, option.metavar = checked, "PERCENT"
    return option
