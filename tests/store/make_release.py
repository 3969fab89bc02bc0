"""Keep a database made by this release, which every later one must open.

    python -m tests.store.make_release

It writes `releases/SCHEMA.db.gz`, and beside it what the API said of that database. Run it when a
new schema is released, and never again for that schema.
"""

import gzip
import json
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.harness import Api, Server
from tests.store import history
from tests.store.databases import RELEASES, sql


def main():
    with TemporaryDirectory() as folder:
        file = Path(folder) / "allocator.db"
        url = f"sqlite:///{file}"
        with closing(Server(url, http_listen="off")) as server:
            history.fill(server)
            keys = {role: server.create_key(role, role) for role in ("admin", "team")}
            keys["router"] = server.create_key("router", "router", ["rate"])
            sql(url, "UPDATE api_keys SET revoke_ms = create_ms WHERE name = 'team'")
            with closing(Api(server.address, keys["admin"])) as admin:
                told = history.snapshot(admin)
        with closing(sqlite3.connect(file)) as connection:
            [schema] = connection.execute("SELECT version_num FROM allocator_version").fetchone()
            connection.execute("VACUUM")
        facts = json.dumps({"now_ms": server.clock.now_ms, "keys": keys, "told": told})
        for suffix, data in (("db", file.read_bytes()), ("json", facts.encode())):
            (RELEASES / f"{schema}.{suffix}.gz").write_bytes(gzip.compress(data, mtime=0))


if __name__ == "__main__":
    main()
