"""Moving a deployment from SQLite to PostgreSQL, in one transaction."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy import Connection, Table, func, select

from allocator.errors import FailedPrecondition, InvalidInput
from allocator.store import tables
from allocator.store.database import Database, driver_of
from allocator.store.schema import open_database

# Parents come before their children. The heartbeat's one row is made with the schema.
_TABLES = [each for each in tables.Table.metadata.sorted_tables if each is not tables.heartbeat]


def copy_to_postgres(source_url: str, target_url: str) -> dict[str, int]:
    """The number of rows copied to each table."""
    with closing(Database(source_url)) as source, closing(Database(target_url)) as target:
        if not source.is_sqlite or target.is_sqlite:
            raise InvalidInput("a copy goes from --database sqlite:///FILE to postgresql://...")
    open_database(source_url, create=False).close()
    with (
        _alone(source.path) as reader,
        closing(open_database(target_url)) as target,
        target.write() as writer,
    ):
        writer.exec_driver_sql(f"LOCK TABLE {', '.join(table.name for table in _TABLES)}")
        for table in _TABLES:
            if writer.execute(select(table).limit(1)).first():
                raise FailedPrecondition(f"{target} is in use already; copy to an empty database")
        return {table.name: _copy_table(table, reader, writer) for table in _TABLES}


@contextmanager
def _alone(path: Path) -> Iterator[sqlite3.Connection]:
    """Whatever a server acknowledged after the copy began would be missing from it."""
    with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as connection:
        try:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            raise FailedPrecondition(
                f"cannot have {path} alone ({error}); stop its server first, or copy a backup"
            ) from None
        yield connection


def _copy_table(table: Table, reader: sqlite3.Connection, writer: Connection) -> int:
    columns = ", ".join(f'"{column.name}"' for column in table.columns)
    dbapi = writer.dialect.loaded_dbapi
    with driver_of(writer).cursor() as cursor:
        try:
            with cursor.copy(f"COPY {table.name} ({columns}) FROM STDIN") as copy:
                for row in reader.execute(f"SELECT {columns} FROM {table.name}"):
                    copy.write_row(row)
        except (sqlite3.DatabaseError, dbapi.DataError, dbapi.IntegrityError) as error:
            cause = str(error).partition("\n")[0]
            raise InvalidInput(
                f"the table {table.name} is damaged ({cause}). Nothing was copied"
            ) from None
        count = int(cursor.rowcount)
    if (serial := table.autoincrement_column) is not None and count:
        sequence = func.pg_get_serial_sequence(table.name, serial.name)
        writer.execute(select(func.setval(sequence, func.max(serial))))
    # Until the planner has seen the rows, it may scan a table for each visitor.
    writer.exec_driver_sql(f"ANALYZE {table.name}")
    return count
