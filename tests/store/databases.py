"""Looking into a database, and meddling with it, behind the servers' backs."""

import gzip
import json
from contextlib import closing
from importlib.resources import files
from pathlib import Path

import psycopg
from sqlalchemy import select, text

from allocator.store.database import Database
from allocator.store.schema import open_database
from allocator.store.tables import Table
from allocator.store.verification import verify

RELEASES = Path(__file__).with_name("releases")
VERSIONS = sorted(folder.name for folder in RELEASES.iterdir())
SCHEMAS = sorted(file.name[:4] for file in files("allocator").rglob("migrations/versions/*.py"))


def restore(url, version):
    """Fill an empty database as a release left it, and give the facts kept with it."""

    def read(name):
        return gzip.decompress((RELEASES / version / f"{name}.gz").read_bytes())

    if url.startswith("sqlite"):
        Path(url.removeprefix("sqlite:///")).write_bytes(read("sqlite.db"))
    else:
        with psycopg.connect(url) as connection:
            connection.execute(read("postgres.sql"))
    return json.loads(read("facts.json"))


def unpack(url):
    """Fill an empty database with the first release's history, in today's schema."""
    restore(url, VERSIONS[0])
    open_database(url).close()


def sql(url, statement, **values):
    with closing(Database(url)) as database, database.write() as connection:
        result = connection.execute(text(statement), values)
        return [tuple(row) for row in result] if result.returns_rows else result.rowcount


def contents(url):
    """Every row but the heartbeat."""
    with closing(Database(url)) as database, database.read() as connection:
        return {
            name: connection.execute(select(table).order_by(*table.primary_key)).all()
            for name, table in Table.metadata.tables.items()
            if name != "heartbeat"
        }


def verified(url):
    with closing(open_database(url, create=False)) as database:
        result = verify(database)
    assert not result.differences, result.differences
    return result
