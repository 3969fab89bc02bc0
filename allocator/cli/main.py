"""The `allocator` command."""

import importlib
import io
import pkgutil
import sys

import typer

import allocator.cli
from allocator.cli.output import note
from allocator.errors import AllocatorError, ResourceExhausted, Unavailable

app = typer.Typer(
    help="Find winning variants with the fewest visitors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback()
def _root() -> None:
    pass


for _found in pkgutil.iter_modules(allocator.cli.__path__):
    if _found.name != "main":
        _module = importlib.import_module(f"allocator.cli.{_found.name}")
        if hasattr(_module, "register"):
            _module.register(app)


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
