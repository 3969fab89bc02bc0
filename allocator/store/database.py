"""Transactions, alike on SQLite and PostgreSQL."""

import re
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError

from allocator.errors import FailedPrecondition, Unavailable
from allocator.store.backend import LOCK_WAIT_MS, Backend, Purpose
from allocator.store.sqlite import Sqlite

DEFAULT_URL = "sqlite:///allocator.db"

_POSTGRES = re.compile(r"postgres(ql)?(\+\w+)?://|\s*\w+\s*=")
_NO_PRIVILEGE = "42501"
# After a failure that took this long, a server's pool refuses at once for as long again.
_SLOW_FAILURE_SECONDS = 1


class DatabaseUnavailable(Unavailable):
    """The message is for any caller; `cause` is the driver's, for operators."""

    def __init__(self, cause: str) -> None:
        super().__init__("the database is unavailable; it is safe to retry")
        self.cause = cause


class LockedOut(DatabaseUnavailable):
    """The database is well, but another transaction holds a lock that this one needs."""


class Database:
    def __init__(self, url: str, *, serving: bool = False) -> None:
        """A server has callers waiting, so with `serving` it gives up on a silent database."""
        self._backend = _backend_for(url, serving)
        self._serving = serving
        self._given_up: dict[Engine, tuple[float, str]] = {}
        """For a pool that has failed slowly: when to try it again, and the cause."""
        self._writes_failed = False
        self.is_sqlite = isinstance(self._backend, Sqlite)

    def __str__(self) -> str:
        """Where it is, without a password."""
        return str(self._backend)

    @property
    def path(self) -> Path:
        """The file of a SQLite database."""
        assert isinstance(self._backend, Sqlite)
        return self._backend.path

    def write(
        self, lock_wait_ms: int = LOCK_WAIT_MS, purpose: Purpose = Purpose.WRITE
    ) -> AbstractContextManager[Connection]:
        """A transaction that commits when its block ends. On SQLite it is the only writer."""
        return self._transaction(self._backend.writes, purpose, lock_wait_ms)

    def look_up(self, lock_wait_ms: int) -> AbstractContextManager[Connection]:
        """A snapshot for a writer, on a connection that has its recent pages at hand."""
        return self._transaction(self._backend.writes, Purpose.LOOK_UP, lock_wait_ms)

    def read(self) -> AbstractContextManager[Connection]:
        """A consistent snapshot, which neither waits for writers nor holds them up."""
        return self._transaction(self._backend.reads, Purpose.READ, LOCK_WAIT_MS)

    def close(self) -> None:
        """Drop the connections. A later transaction makes new ones."""
        self._backend.reads.dispose()
        self._backend.writes.dispose()

    @contextmanager
    def _transaction(
        self, engine: Engine, purpose: Purpose, lock_wait_ms: int
    ) -> Iterator[Connection]:
        start, dbapi = time.monotonic(), engine.dialect.loaded_dbapi
        retry_at, last_cause = self._given_up.get(engine, (start, ""))
        if start < retry_at:
            raise DatabaseUnavailable(last_cause)
        try:
            with engine.connect() as connection, connection.begin():
                self._backend.begin(driver_of(connection), purpose, lock_wait_ms)
                yield connection
        except (DBAPIError, dbapi.Error) as error:
            original = _first_error(error, dbapi.Error)
            is_bug = dbapi.IntegrityError | dbapi.ProgrammingError | dbapi.DataError
            if isinstance(original, is_bug) and getattr(original, "sqlstate", "") != _NO_PRIVILEGE:
                raise
            cause = str(original).strip().partition("\n")[0]
            if self._backend.is_lock_timeout(original):
                raise LockedOut(cause) from None
            if self.is_sqlite:
                # On a full disk, readers can go on only while they keep the file open.
                engine.dispose()
            else:
                # After a failover the connections may be healthy, but to a server that is now
                # read-only (SQLSTATE 25006) and out of date. Only new ones find the primary.
                self.close()
                self._writes_failed |= engine is self._backend.writes
            if self._serving and time.monotonic() - start > _SLOW_FAILURE_SECONDS:
                # Otherwise each call in a queue would wait out the same timeout in its turn.
                self._given_up[engine] = time.monotonic() + _SLOW_FAILURE_SECONDS, cause
            raise DatabaseUnavailable(cause) from None
        if self._writes_failed and purpose in (Purpose.WRITE, Purpose.BATCH):
            # Readers that connected during the failover may have found the old primary again.
            self._writes_failed = False
            self._backend.reads.dispose()


def driver_of(connection: Connection) -> Any:
    """The sqlite3 or psycopg connection under a transaction."""
    return connection.connection.driver_connection


def _first_error(error: Exception, kind: type[Exception]) -> Exception:
    """The driver's own error. If it broke the connection, the rollback has raised another."""
    last: Exception = getattr(error, "orig", error)
    return last.__context__ if isinstance(last.__context__, kind) else last


def _backend_for(url: str, serving: bool) -> Backend:
    if not _POSTGRES.match(url):
        return Sqlite(url, serving=serving)
    try:
        from allocator.store.postgres import Postgres
    except ImportError:
        raise FailedPrecondition(
            'PostgreSQL needs the "postgres" extra: pip install ".[postgres]"'
        ) from None
    return Postgres(url, serving=serving)
