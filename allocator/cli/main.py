"""The `allocator` command. Its modules import what is slow only when a command runs."""

import io
import sys
from typing import Annotated, Any

import typer

from allocator import __version__
from allocator.cli import (
    analyze,
    candidates,
    compare,
    database,
    decisions,
    demo,
    design,
    fit_prior,
    keys,
    outcomes,
    plan,
    programs,
    replay,
    router,
    serve,
    simulate,
    thresholds,
)
from allocator.cli.output import note
from allocator.errors import AllocatorError, ResourceExhausted, Unavailable

_SECTIONS = {
    "Run the service": (demo, serve, keys, database),
    "Plan and analyse, without a server": (
        plan,
        thresholds,
        fit_prior,
        simulate,
        replay,
        compare,
        design,
        analyze,
    ),
    "Call a server": (programs, candidates, decisions, outcomes, router),
}

app = typer.Typer(
    help="Find winning variants with the fewest visitors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

for _title, _modules in _SECTIONS.items():
    for _module in _modules:
        _module.register(app)
    _entries: list[Any] = [*app.registered_commands, *app.registered_groups]
    for _entry in _entries:
        if not isinstance(_entry.rich_help_panel, str):
            _entry.rich_help_panel = _title


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exit 2 on input that the user can mend, and 1 when the server or the system failed."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A payload may hold characters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="allocator")
    except AllocatorError as error:
        note(f"error: {error}")
        sys.exit(1 if isinstance(error, Unavailable | ResourceExhausted) else 2)
