"""Opening a database, and bringing its schema up to this release's."""

import os
import threading
import time
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, func, inspect, select

from allocator.errors import FailedPrecondition, InvalidInput, NotFound, Unavailable
from allocator.store import webhooks  # noqa: F401  It adds its tables to `Table.metadata`.
from allocator.store.database import Database, DatabaseUnavailable, driver_of
from allocator.store.tables import Table

_ADVISORY_LOCK = int.from_bytes(b"allocatr")
# Alembic keeps the running migration in a global.
_alembic_lock = threading.Lock()


def open_database(url: str, *, create: bool = True, serving: bool = False) -> Database:
    """A database with the current schema. One from a newer release is refused untouched."""
    database = Database(url)
    try:
        if database.is_sqlite and not create and not database.path.exists():
            raise NotFound(f"there is no database at {database}")
        if database.is_sqlite and not database.path.parent.is_dir():
            raise NotFound(f"there is no folder {database.path.parent} for the database")
        _migrate(database, create)
    except BaseException as error:
        database.close()
        if isinstance(error, DatabaseUnavailable):
            kind = FailedPrecondition if "not a database" in error.cause else Unavailable
            raise kind(f"cannot open the database {database}: {error.cause}") from None
        raise
    if not serving:
        return database
    # A migration may be silent for far longer than a server would wait.
    database.close()
    return Database(url, serving=True)


def require_known_schema(database: Database) -> None:
    """For a SQLite file that is to be copied as it is."""
    if not os.path.isfile(database.path):
        raise NotFound(f"there is no database at {database.path}")
    try:
        with _alembic_lock, database.read() as connection:
            revision = _revision(database, connection, _history()[1])
    except DatabaseUnavailable as error:
        raise InvalidInput(f"cannot read {database.path}: {error.cause}") from None
    if revision is None:
        raise NotFound(f"{database.path} holds no allocator data")


def _history() -> tuple[Config, list[str]]:
    """Alembic's settings, and the revisions that this release knows, newest first."""
    config = Config()
    location = str(Path(__file__).with_name("migrations"))
    config.set_main_option("script_location", location.replace("%", "%%"))
    return config, [each.revision for each in ScriptDirectory.from_config(config).walk_revisions()]


def _migrate(database: Database, create: bool) -> None:
    with _alembic_lock:
        config, known = _history()
        with database.read() as connection:
            revision = _revision(database, connection, known)
        if revision is None and not create:
            raise NotFound(f"the database {database} holds no allocator data")
        if revision != known[0]:
            with database.write() as connection:
                # Of servers that start together, one migrates and the rest find nothing to do.
                if not database.is_sqlite:
                    connection.exec_driver_sql("SET LOCAL lock_timeout = 0")
                    connection.execute(select(func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
                _revision(database, connection, known)
                config.attributes["connection"] = connection
                command.upgrade(config, "head")
    if database.is_sqlite:
        _use_write_ahead_log(database)


def _revision(database: Database, connection: Connection, known: list[str]) -> str | None:
    options = {"version_table": "allocator_version"}
    revision = MigrationContext.configure(connection, opts=options).get_current_revision()
    if revision is None:
        if taken := set(inspect(connection).get_table_names()) & set(Table.metadata.tables):
            raise FailedPrecondition(
                f"the database {database} has a table named {min(taken)!r} that allocator did "
                "not make; give it a database of its own"
            )
    elif revision not in known:
        raise FailedPrecondition(
            f"the database {database} has schema {revision}, from a newer release than this "
            f"one, which knows up to {known[0]}; upgrade allocator. Nothing was changed"
        )
    return revision


def _use_write_ahead_log(database: Database) -> None:
    """It lets readers run beside the writer. The mode is kept in the file."""
    for attempts_left in reversed(range(50)):
        try:
            with database.read() as connection:
                driver = driver_of(connection)
                driver.commit()  # The mode cannot change inside a transaction.
                driver.execute("PRAGMA journal_mode = WAL")
        except DatabaseUnavailable:
            # SQLite does not wait its turn here, and another server may be starting too.
            if not attempts_left:
                raise
            time.sleep(0.1)
        else:
            return
