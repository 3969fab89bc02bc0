"""Connections to a SQLite file."""

import sqlite3
from pathlib import Path
from typing import Any

from sqlalchemy import Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError

from allocator.errors import FailedPrecondition
from allocator.store.backend import LOCK_WAIT_MS, Purpose, bad_address

# The first with RETURNING.
_OLDEST = (3, 35)
_WRITER = (
    # In a large database each new visitor rewrites one page of the index, so pages are small.
    "PRAGMA page_size = 2048",
    "PRAGMA synchronous = FULL",
    "PRAGMA foreign_keys = ON",
    "PRAGMA cache_size = -32768",
    "PRAGMA journal_size_limit = 67108864",
)
# A page that is written many times between checkpoints is copied to the database once.
_SERVER_CHECKPOINT_PAGES = 20_000
# Before SQLite 3.51.3, a checkpoint that closely follows another connection's can lose commits
# ("The WAL-Reset Bug" in SQLite's "Write-Ahead Logging"). So a command leaves checkpoints to the
# server, unless the log grows far longer than a server would let it.
_COMMAND_CHECKPOINT_PAGES = 250_000


class Sqlite:
    def __init__(self, address: str, *, serving: bool) -> None:
        try:
            self._url = make_url(address)
        except (ArgumentError, ValueError):
            raise bad_address() from None
        if self._url.get_backend_name() != "sqlite" or self._url.database in (None, "", ":memory:"):
            raise bad_address()
        if sqlite3.sqlite_version_info < _OLDEST:
            raise FailedPrecondition(
                f"this Python has SQLite {sqlite3.sqlite_version}, but {_OLDEST[0]}.{_OLDEST[1]} "
                "or later is needed; use a Python with a newer one, or PostgreSQL"
            )
        self.path = Path(self._url.database or "")
        pages = _SERVER_CHECKPOINT_PAGES if serving else _COMMAND_CHECKPOINT_PAGES
        self.writes = self._engine(*_WRITER, f"PRAGMA wal_autocheckpoint = {pages}")
        self.reads = self._engine()

    def __str__(self) -> str:
        return self._url.set(drivername="sqlite", query={}).render_as_string()

    def begin(self, driver: Any, purpose: Purpose, lock_wait_ms: int) -> None:
        if driver.lock_wait_ms != lock_wait_ms:
            driver.execute(f"PRAGMA busy_timeout = {lock_wait_ms}")
            driver.lock_wait_ms = lock_wait_ms
        # Python's own BEGIN comes only at the first write: too late for a snapshot or a lock.
        driver.execute("BEGIN IMMEDIATE" if purpose in (Purpose.WRITE, Purpose.BATCH) else "BEGIN")

    def is_lock_timeout(self, error: Exception) -> bool:
        return str(getattr(error, "sqlite_errorname", "")).startswith("SQLITE_BUSY")

    def _engine(self, *setup: str) -> Engine:
        options = {
            "timeout": LOCK_WAIT_MS / 1000,
            "isolation_level": None,
            "factory": _Connection,
            # Each size of batch has its own statements.
            "cached_statements": 256,
        }
        # The last connection used is the next, so one writer keeps one cache of pages.
        engine = create_engine(
            self._url, hide_parameters=True, connect_args=options, pool_use_lifo=True
        )

        @event.listens_for(engine, "connect")
        def configure(driver: Any, _: object) -> None:
            for statement in setup:
                driver.execute(statement)

        return engine


class _Connection(sqlite3.Connection):
    lock_wait_ms = LOCK_WAIT_MS
