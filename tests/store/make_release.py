"""Keep a SQLite file and a PostgreSQL dump made by this release, which every later one must open.

    python -m tests.store.make_release

It writes them to `releases/VERSION`, with what the API said of them, the outcomes that were still
to come, and what the release decided on those. Run it once, when a version is released.
"""

import gzip
import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from allocator import __version__
from tests.daemons import Postgres, program
from tests.harness import Api, Server
from tests.store import history
from tests.store.databases import RELEASES


def dump_sqlite(url):
    with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as connection:
        connection.execute("VACUUM")
    return Path(url.removeprefix("sqlite:///")).read_bytes()


def dump_postgres(url):
    """Plain SQL without psql's own commands, so that any driver can load it."""
    options = ["--no-owner", "--no-privileges", "--rows-per-insert=1000"]
    dump = subprocess.check_output([program("pg_dump"), *options, url], text=True)
    lines = dump.splitlines(keepends=True)
    return "".join(line for line in lines if not line.startswith("\\")).encode()


def record(url, dump):
    """Return the database as it stood mid-flight, and the facts about it."""
    with history.seeded_secrets(), closing(Server(url, http_listen="off")) as server:
        outcomes = history.fill(server)
        keys = {role: server.create_key(role, role) for role in ("admin", "team")}
        keys["router"] = server.create_key("router", "router", ["rate"])
        keys["revoked"] = server.create_key("revoked", "team")
    revoke = [sys.executable, "-m", "allocator", "keys", "revoke", "revoked", "--database", url]
    subprocess.run(revoke, check=True)
    data = dump(url)

    facts = {"now_ms": server.clock(), "keys": keys, "outcomes": outcomes}
    with (
        closing(Server(url, server.clock, http_listen="off")) as server,
        closing(Api(server.address, keys["admin"])) as admin,
    ):
        facts["before"] = history.snapshot(admin)
        facts["answers"] = history.finish(server, admin, outcomes)
        facts["after"] = history.snapshot(admin)
    for program_id in history.PROGRAMS:
        before, after = facts["before"][program_id], facts["after"][program_id]
        assert after["status"]["visitors"] == before["status"]["visitors"], program_id
        has_decided = len(after["decisions"]) > len(before["decisions"])
        assert has_decided == (program_id not in history.ENDED), program_id
    return data, json.dumps(facts).encode()


def main():
    kept = {}
    with TemporaryDirectory() as folder:
        kept["sqlite.db"], kept["facts.json"] = record(f"sqlite:///{folder}/a.db", dump_sqlite)
        with Postgres() as postgres:
            kept["postgres.sql"], facts = record(postgres.get_uri(), dump_postgres)
    assert facts == kept["facts.json"], "the two databases gave different answers"
    (RELEASES / __version__).mkdir()
    for name, data in kept.items():
        (RELEASES / __version__ / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))


if __name__ == "__main__":
    main()
