"""The `allocator` command. Its modules import what is slow only when a command runs."""

import io
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from allocator import __version__
from allocator.cli import (
    analyze,
    assignments,
    candidates,
    compare,
    database,
    decisions,
    demo,
    design,
    events,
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
    webhooks,
)
from allocator.cli.output import note
from allocator.cli.waiting import start_clock
from allocator.errors import AllocatorError, ResourceExhausted, Unavailable

_MODULES = (
    *(demo, serve, keys, database),
    *(plan, thresholds, fit_prior, simulate, replay, compare, design, analyze),
    *(programs, candidates, decisions, events, outcomes, assignments, webhooks, router),
)

# Commands that do one job share a line, so that all of them fit on a screen of 24 by 80.
_OVERVIEW = """\
Usage: allocator [--version] COMMAND [--help]

Find winning variants with the fewest visitors. Start with `allocator demo`.

Run the service
  demo, serve                   Try it on synthetic traffic, or run it
  keys                          Create and revoke API keys
  backup, restore, copy, prune  Look after its database
  verify                        Recompute every decision
Plan and analyse, without a server
  plan, thresholds              Forecast a program, or print its thresholds
  simulate, replay, compare     Try a program on past results
  fit-prior, fit-mixing         Learn from past results
  design, analyze               Size an A/B test, or analyse a recorded one
Call a server
  programs                      Create and change programs, and read results
  candidates                    Queue, preview and promote candidates
  decisions, audit              Read what was decided, and who changed what
  events, outcomes              Import a file of what visitors did
  assignments                   Export assignments, or erase a visitor
  webhooks                      Tell a URL or a chat tool what happens
  assign, report, health        Make a router's calls by hand
"""


class _Commands(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(_OVERVIEW)


app = typer.Typer(
    cls=_Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
for _module in _MODULES:
    _module.register(app)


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
    start_clock()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A payload may hold characters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="allocator")
    except AllocatorError as error:
        note(f"error: {error}")
        sys.exit(1 if isinstance(error, Unavailable | ResourceExhausted) else 2)
