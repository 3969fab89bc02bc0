"""Connections and transactions, alike on SQLite and PostgreSQL."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError

from allocator.errors import FailedPrecondition, InvalidInput, Unavailable

DEFAULT_URL = "sqlite:///allocator.db"

_LOCK_WAIT_MS = 10_000
_NO_PRIVILEGE = "42501"
_SQLITE_WRITER = (
    # In a large database each new visitor rewrites one page of the index, so pages are small.
    "PRAGMA page_size = 2048",
    "PRAGMA synchronous = FULL",
    "PRAGMA foreign_keys = ON",
    "PRAGMA cache_size = -32768",
    # A page that is written many times between checkpoints is copied to the database once.
    "PRAGMA wal_autocheckpoint = 20000",
    "PRAGMA journal_size_limit = 67108864",
)
_POSTGRES_WRITER = (
    f"SET lock_timeout = {_LOCK_WAIT_MS}",
    # A server that freezes mid-batch must not hold a program's lock for ever.
    f"SET idle_in_transaction_session_timeout = {_LOCK_WAIT_MS}",
    # A writer always goes by key. Statistics lag behind a new program or a young table, and the
    # planner would take that program for a few rows, and scan it.
    "SET plan_cache_mode = force_generic_plan",
    "SET enable_seqscan = off",
    "SET jit = off",
)
# Without these, a database that vanishes without closing its sockets hangs the writer for minutes.
_POSTGRES_TIMEOUTS = {
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "tcp_user_timeout": "15000",
}


class DatabaseUnavailable(Unavailable):
    """The message is for any caller; `cause` is the driver's, for operators."""

    def __init__(self, cause: str) -> None:
        super().__init__("the database is unavailable; it is safe to retry")
        self.cause = cause


class Database:
    def __init__(self, url: str) -> None:
        self.url = _parse(url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        if self.is_sqlite:
            options = {"connect_args": {"timeout": _LOCK_WAIT_MS / 1000, "isolation_level": None}}
            self._writes = self._engine(_SQLITE_WRITER, "BEGIN IMMEDIATE", **options)
            self._reads = self._engine((), "BEGIN", **options)
        else:
            self._writes = self._engine(_POSTGRES_WRITER, isolation_level="READ COMMITTED")
            self._reads = self._engine((), isolation_level="REPEATABLE READ", pool_pre_ping=True)

    def __str__(self) -> str:
        """Where it is, without a password, which may also hide in the query string."""
        shown = self.url.set(drivername=self.url.get_backend_name(), query={})
        return shown.render_as_string(hide_password=True)

    @property
    def path(self) -> Path:
        """The file of a SQLite database."""
        return Path(self.url.database or "")

    def write(self) -> AbstractContextManager[Connection]:
        """A transaction that commits when its block ends. On SQLite it is the only writer."""
        return self._transaction(self._writes)

    def read(self) -> AbstractContextManager[Connection]:
        """A consistent snapshot, which neither waits for writers nor holds them up."""
        return self._transaction(self._reads)

    def close(self) -> None:
        self._reads.dispose()
        self._writes.dispose()

    def _engine(self, setup: tuple[str, ...], begin: str = "", **options: Any) -> Engine:
        try:
            engine = create_engine(self.url, hide_parameters=True, **options)
        except ImportError:
            raise FailedPrecondition(
                'PostgreSQL needs the "postgres" extra: pip install ".[postgres]"'
            ) from None

        @event.listens_for(engine, "connect")
        def configure(driver: Any, _: object) -> None:
            for statement in setup:
                driver.execute(statement)
            driver.commit()

        if begin:
            # Python's own BEGIN comes only at the first write: too late for a snapshot or a lock.
            @event.listens_for(engine, "begin")
            def start(connection: Connection) -> None:
                driver_of(connection).execute(begin)

        return engine

    @contextmanager
    def _transaction(self, engine: Engine) -> Iterator[Connection]:
        dbapi = engine.dialect.loaded_dbapi
        try:
            with engine.begin() as connection:
                yield connection
        except (DBAPIError, dbapi.Error) as error:
            cause = getattr(error, "orig", error)
            is_bug = dbapi.IntegrityError | dbapi.ProgrammingError | dbapi.DataError
            if isinstance(cause, is_bug) and getattr(cause, "sqlstate", "") != _NO_PRIVILEGE:
                raise
            # After a failover the connection may be healthy, but to a server that is now
            # read-only (SQLSTATE 25006). Only a new one finds the primary.
            engine.dispose()
            raise DatabaseUnavailable(str(cause).strip().partition("\n")[0]) from None


def driver_of(connection: Connection) -> Any:
    """The sqlite3 or psycopg connection under a transaction."""
    return connection.connection.driver_connection


def _parse(text: str) -> URL:
    expected = "must be sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME"
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise InvalidInput(f"the database URL {expected}", field="database") from None
    backend = url.get_backend_name()
    if backend in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg", query={**_POSTGRES_TIMEOUTS, **url.query})
    if backend != "sqlite" or url.database in (None, "", ":memory:"):
        raise InvalidInput(f"the database URL {expected}", field="database")
    return url
