"""Commands that look after a database directly: backup, restore, copy, prune and verify."""

import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from allocator import limits
from allocator.cli.local import DatabaseUrl, audit_locally, now_ms, opened, resolve, with_cause
from allocator.cli.output import JsonFlag, print_json, print_line, progress
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from sqlalchemy import Connection

# A SQLite server that waits for the lock only polls for it, and must find it free.
_REST_PER_TRANSACTION = 2
_LEAST_REST_SECONDS = 0.01


def register(app: typer.Typer) -> None:
    for command in (backup, restore, copy, prune, verify):
        app.command()(command)


def backup(file: Path, database: DatabaseUrl = None) -> None:
    """Copy a SQLite database to a new file, while its server runs."""
    from allocator.store.backup import back_up

    with progress("Backing up"):
        back_up(resolve(database), file)
    print_line(f"Backed up to {file} ({file.stat().st_size:,} bytes).")


def restore(file: Path, database: DatabaseUrl = None) -> None:
    """Make a new SQLite database from a backup."""
    from allocator.store import backup

    with progress("Restoring"):
        backup.restore(file, resolve(database))
    with opened(database) as restored, restored.write() as connection:
        audit_locally(connection, "restore_database", ascii(file.name))
    print_line(f"Restored {file} to {restored}.")


def copy(
    target: Annotated[
        str,
        typer.Argument(
            metavar="URL", envvar="ALLOCATOR_COPY_TO", help="An empty postgresql://... database."
        ),
    ],
    database: DatabaseUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """Copy a stopped server's SQLite database to PostgreSQL, all or nothing."""
    from allocator.store.copying import copy_to_postgres

    with progress("Copying"), with_cause():
        rows = copy_to_postgres(resolve(database), target)
    if as_json:
        print_json(rows)
    else:
        shown = ("programs", "candidates", "assignments", "decisions", "api_keys")
        print_line(f"Copied {', '.join(f'{name}: {rows[name]:,}' for name in shown)}.")


def prune(
    retention_days: Annotated[
        float,
        typer.Option(
            envvar="ALLOCATOR_RETENTION_DAYS",
            help="Keep an ended run's assignments for this long after its last window.",
        ),
    ],
    database: DatabaseUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """Delete old assignments, while servers run. Decisions are kept."""
    from allocator.store import retention

    if not 0 <= retention_days <= limits.RETENTION_DAYS:
        raise InvalidInput(
            f"--retention-days is {retention_days:g}, but must be from 0 to "
            f"{limits.RETENTION_DAYS:,}"
        )

    def write(work: "Callable[[Connection], int]") -> int:
        with source.write() as connection:
            start = time.monotonic()
            result = work(connection)
        time.sleep(max(_LEAST_REST_SECONDS, _REST_PER_TRANSACTION * (time.monotonic() - start)))
        return result

    with opened(database) as source, progress("Pruning"):
        pruned = retention.prune(source, write, now_ms(), retention_days)
        if pruned.assignments:
            with source.write() as connection:
                audit_locally(connection, "prune_assignments", str(pruned))
    if as_json:
        print_json(asdict(pruned))
    else:
        print_line(f"Pruned {pruned}.")


def verify(database: DatabaseUrl = None, as_json: JsonFlag = False) -> None:
    """Recompute every retained decision from the assignments. Exits 1 on any difference."""
    from allocator.store import verification

    with opened(database) as source, progress("Verifying"):
        result = verification.verify(source)
    if as_json:
        print_json(asdict(result))
    else:
        for difference in result.differences:
            print_line(difference)
        print_line(
            f"Programs: {result.programs:,}. Assignments: {result.assignments:,}. "
            f"Decisions: {result.decisions:,} recomputed, {result.pruned_decisions:,} pruned. "
            f"Differences: {result.difference_count:,}."
        )
    if result.difference_count:
        raise typer.Exit(1)
