"""Looking into a database, and meddling with it, behind the servers' backs."""

import gzip
import json
from contextlib import closing
from pathlib import Path

from sqlalchemy import select, text

from allocator.store.copying import copy_to_postgres
from allocator.store.database import Database
from allocator.store.schema import open_database
from allocator.store.tables import Table
from allocator.store.verification import verify

RELEASES = Path(__file__).with_name("releases")
SCHEMAS = sorted(file.name.removesuffix(".db.gz") for file in RELEASES.glob("*.db.gz"))


def unpack(url, folder, schema="0001"):
    """Fill an empty database with a release's history, and give the facts kept with it."""
    is_sqlite = url.startswith("sqlite")
    file = Path(url.removeprefix("sqlite:///")) if is_sqlite else folder / "unpacked.db"
    file.write_bytes(gzip.decompress((RELEASES / f"{schema}.db.gz").read_bytes()))
    if not is_sqlite:
        copy_to_postgres(f"sqlite:///{file}", url)
    return json.loads(gzip.decompress((RELEASES / f"{schema}.json.gz").read_bytes()))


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
