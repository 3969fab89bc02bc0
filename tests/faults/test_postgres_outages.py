"""PostgreSQL crashes, stops taking writes, or commits without saying so."""

import select
import socket
import socketserver
import threading
from contextlib import closing, contextmanager, suppress
from tempfile import TemporaryDirectory

import psycopg
import pytest
from sqlalchemy import make_url

from tests.faults.load import Load, create_programs, is_ready
from tests.harness import Server, eventually, refused
from tests.store.databases import sql, verified


@contextmanager
def crashed(postgres, url):
    postgres.stop()
    try:
        yield
    finally:
        postgres.start()


@contextmanager
def read_only(postgres, url):
    """As after a failover, a connection that is read-only stays so: only a new one can write."""
    name = make_url(url).database
    with psycopg.connect(postgres.get_uri(), autocommit=True) as admin:
        admin.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        own_sessions = "FROM pg_stat_activity WHERE datname = %s"
        admin.execute(f"SELECT pg_terminate_backend(pid) {own_sessions}", [name])
        yield
        admin.execute(f"ALTER DATABASE {name} RESET default_transaction_read_only")


@contextmanager
def disk_full(postgres, url):
    """A trigger raises the error that a full disk does, at the end of each transaction."""
    body = "BEGIN RAISE disk_full; END"
    sql(url, f"CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS '{body}'")
    when = "INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fail()"
    for table in ("states", "heartbeat"):
        sql(url, f"CREATE CONSTRAINT TRIGGER fails AFTER UPDATE ON {table} {when}")
    yield
    for table in ("states", "heartbeat"):
        sql(url, f"DROP TRIGGER fails ON {table}")


@pytest.mark.parametrize("outage", [crashed, read_only, disk_full])
def test_a_server_outlasts_an_outage(postgres, postgres_url, outage):
    with closing(Server(postgres_url)) as server:
        create_programs(server)
        with Load(server) as load:
            load.wait()
            load.read_log()
            with outage(postgres, postgres_url):
                eventually(lambda: is_ready(server) is False)
                for _ in range(3):
                    with refused("UNAVAILABLE", "safe to retry"):
                        server.assign("refused", "search")
                if outage is not crashed:
                    assert server.status("search").visitors
            load.wait()
        eventually(lambda: is_ready(server))
        assert load.errors.keys() == {"UNAVAILABLE"}
        assert server.report("refused", 1, "search") == "UNKNOWN_ASSIGNMENT"
        load.check(server, postgres_url)


def test_an_idle_server_notices_an_outage_and_grants_grace(postgres, postgres_url):
    with closing(Server(postgres_url, grace_seconds=5)) as server:
        server.create(candidates=["a"], outcome_window="1s")
        server.assign("v")
        with read_only(postgres, postgres_url):
            eventually(lambda: is_ready(server) is False)
            server.clock.now_ms += 10_000
        eventually(lambda: is_ready(server))
        server.advance(4)
        assert server.report("v", 1) == "RECORDED"
    assert verified(postgres_url).outcomes == 1


class Relay(socketserver.BaseRequestHandler):
    """Passes a connection on to PostgreSQL. When told to, it hangs up on a commit's reply."""

    def handle(self):
        client, has_inserted = self.request, False
        with socket.socket(socket.AF_UNIX) as database, suppress(ConnectionError):
            database.connect(self.server.target)
            while True:
                source = select.select([client, database], [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                if source is database:
                    has_inserted |= b"INSERT 0 " in data
                    if b"COMMIT\0" in data:
                        if has_inserted and self.server.to_lose.acquire(blocking=False):
                            return
                        has_inserted = False
                (client if source is database else database).sendall(data)


@pytest.fixture
def relay(postgres, postgres_url):
    target = postgres.socket
    with (
        TemporaryDirectory() as folder,
        socketserver.ThreadingUnixStreamServer(f"{folder}/{target.name}", Relay) as relay,
    ):
        relay.daemon_threads, relay.target = True, str(target)
        relay.to_lose = threading.Semaphore(0)
        relay.url = make_url(postgres_url).set(query={"host": folder}).render_as_string()
        threading.Thread(target=relay.serve_forever, args=[0.02]).start()
        yield relay
        relay.shutdown()


def test_a_commit_whose_reply_is_lost_is_not_repeated(relay, postgres_url):
    def lost():
        relay.to_lose.release()
        return refused("UNAVAILABLE")

    with closing(Server(relay.url, http_listen="off")) as server:
        with lost():
            server.create()
        server.create()
        with lost():
            server.submit(["a", "b"])
        assert server.submit(["a", "b"])["duplicates"] == 2
        with lost():
            server.assign("v")
        assert server.status().visitors == 1
        assert server.assign("v")["assignment_id"].startswith("1-0-")
        with lost():
            server.report("v", 0)
        assert server.report("v", 0) == "DUPLICATE"
        assert server.assign("w")["candidate_id"] == "b"
        assert [each["candidate_id"] for each in server.decisions()] == ["a"]
    result = verified(postgres_url)
    assert (result.programs, result.assignments, result.outcomes) == (1, 2, 1)


def test_lost_replies_under_load_count_nothing_twice(relay, postgres_url):
    with closing(Server(relay.url, http_listen="off")) as server:
        create_programs(server)
        with Load(server) as load:
            for _ in range(8):
                relay.to_lose.release()
                load.wait(5)
        assert load.errors.keys() == {"UNAVAILABLE"}
        assert load.errors.total() >= 8
        load.check(server, postgres_url)
