"""Backing up a SQLite database while it serves, and restoring one. Neither overwrites a file."""

import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import URL

from allocator.errors import AlreadyExists, InvalidInput, Unavailable
from allocator.store.database import Database, DatabaseUnavailable, driver_of
from allocator.store.schema import require_known_schema

_DAMAGED = ("SQLITE_CORRUPT", "SQLITE_NOTADB")


def back_up(url: str, file: Path) -> None:
    """The schema is not upgraded, so a backup taken before an upgrade suits the old release."""
    _clone(_path_of(url, "pg_dump"), file)


def restore(file: Path, url: str) -> None:
    _clone(file, _path_of(url, "pg_restore"))


def _path_of(url: str, postgres_tool: str) -> Path:
    with closing(Database(url)) as database:
        if not database.is_sqlite:
            raise InvalidInput(f"this works on SQLite alone; for PostgreSQL use {postgres_tool}")
        return database.path


def _clone(source: Path, target: Path) -> None:
    """The target appears whole or not at all."""
    try:
        # A log left by another database would be applied to this one, and corrupt it.
        for suffix in ("", "-wal", "-journal"):
            if os.path.lexists(taken := f"{target}{suffix}"):
                raise AlreadyExists(f"{taken} exists; move it away, or choose another name")
        scratch = TemporaryDirectory(prefix=".allocator-", dir=target.parent)
    except OSError as error:
        raise InvalidInput(f"cannot write {target}: {error.strerror}") from None
    with scratch:
        draft = Path(scratch.name) / "draft"
        try:
            draft.touch(0o600)
            _write_snapshot(source, draft)
            draft.rename(target)
            _sync_folder(target.parent)
        except (OSError, DatabaseUnavailable) as error:
            cause = error.strerror if isinstance(error, OSError) else error.cause
            raise Unavailable(f"cannot copy {source} to {target}: {cause}") from None


def _write_snapshot(source: Path, draft: Path) -> None:
    url = URL.create("sqlite", database=str(source)).render_as_string()
    with closing(Database(url)) as database, closing(sqlite3.connect(draft)) as copy:
        require_known_schema(database)
        with database.read() as connection:
            try:
                # In one step it reads one snapshot. In several, each write would start it again.
                driver_of(connection).backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
                [finding] = copy.execute("PRAGMA integrity_check(1)").fetchone()
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorname not in _DAMAGED:
                    raise
                finding = str(error)
    if finding != "ok":
        raise InvalidInput(f"{source} is damaged: {' '.join(finding.split())}")


def _sync_folder(folder: Path) -> None:
    """SQLite has synced the file, but its name must outlast a power cut too."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
