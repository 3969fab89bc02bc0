"""What a hosted PostgreSQL does to its clients: poolers, odd settings, freezes and failovers."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest
from sqlalchemy import make_url

from allocator.store import postgres as backend
from allocator.v1.router_service_pb2 import AssignRequest
from tests.daemons import PgBouncer, Postgres
from tests.faults.load import Load, create_programs, is_ready
from tests.harness import Api, Server, ServerProcess, eventually, metric, refused


@pytest.fixture
def pooler(postgres):
    with PgBouncer(postgres, pool_size=3) as pooler:
        yield pooler


@pytest.fixture
def pooled_url(pooler, postgres_url):
    return pooler.get_uri(make_url(postgres_url).database)


def test_two_servers_work_through_a_pooler_and_leave_nothing_in_its_sessions(pooled_url):
    with closing(Server(pooled_url)) as one, closing(Server(pooled_url, one.clock)) as other:
        create_programs(one)
        with Load(one, other) as load:
            load.wait(40)
        assert not load.errors
        load.check(other, pooled_url)
    with psycopg.connect(pooled_url, autocommit=True, prepare_threshold=None) as neighbour:
        left = "SELECT name FROM pg_settings WHERE source = 'session' AND name NOT IN"
        left += " ('application_name', 'client_encoding')"
        left += " UNION SELECT name FROM pg_prepared_statements"
        for _ in range(6):
            assert neighbour.execute(left).fetchall() == []


def test_the_databases_own_settings_change_no_result(postgres, postgres_url):
    for setting in (
        "extra_float_digits = 0",
        "client_encoding = LATIN1",
        "default_transaction_isolation = serializable",
        "bytea_output = escape",
    ):
        postgres.execute(f"ALTER DATABASE {make_url(postgres_url).database} SET {setting}")
    with closing(Server(postgres_url)) as server:
        goals = [{"goal_id": "spend", "numeric": True}]
        server.create(ab_test={"variants": [{"candidate_id": "買"}], "goals": goals})
        server.assign("v")
        assert [server.report("v", 0.1 + 0.2) for _ in range(2)] == ["RECORDED", "DUPLICATE"]
        again = {"outcomes": [{"visitor_id": "v", "value": 0.1 + 0.2}], "validate_only": True}
        rehearsal = server.call("BatchReportOutcomes", program_id="p", **again)
        assert rehearsal["results"] == ["OUTCOME_RESULT_DUPLICATE"]


def test_a_frozen_pooler_gives_unavailable_and_the_server_recovers(pooler, pooled_url, monkeypatch):
    monkeypatch.setattr(backend, "SILENCE_SECONDS", 1.1)
    with closing(Server(f"{pooled_url}&connect_timeout=2")) as server:
        server.create(ab_test={"variants": [{"candidate_id": "b"}]})
        shown = server.assign("v")
        pooler.process.send_signal(signal.SIGSTOP)
        # Were each to wait out a timeout in its turn, the last would miss its deadline.
        with ThreadPoolExecutor(200) as pool:
            calls = [pool.submit(server.assign, "v", f"p{number}") for number in range(100)]
            calls += [pool.submit(server.status) for _ in range(100)]
        assert {call.exception().code().name for call in calls} == {"UNAVAILABLE"}
        eventually(lambda: is_ready(server) is False)
        pooler.process.send_signal(signal.SIGCONT)
        eventually(lambda: is_ready(server))
        assert server.assign("v") == shown


def test_sigterm_ends_a_server_whose_pooler_has_stopped_answering(pooler, pooled_url):
    with closing(ServerProcess(pooled_url)) as server:
        server.create(ab_test={"variants": [{"candidate_id": "b"}]})
        pooler.process.send_signal(signal.SIGSTOP)
        call = server.router.Assign.future(AssignRequest(program_id="p", visitor_id="v"))
        eventually(lambda: metric(server, "allocator_waiting_items"))
        status = server.stop()
        assert status == 0 or "gave up waiting" in server.logs
        assert call.code().name == "UNAVAILABLE"


def test_reads_and_writes_both_follow_a_promoted_standby(cli):
    with Postgres() as old, Postgres(primary=old) as new:
        old.execute("ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()")
        eventually(lambda: old.execute("SELECT sync_state FROM pg_stat_replication") == [("sync",)])
        url = f"postgresql://postgres@/postgres?host={old.folder},{new.folder}"
        with closing(Server(url)) as server:
            create_programs(server)
            admin, doomed = (server.create_key(name, "admin") for name in ("admin", "doomed"))
            server.metadata = [("authorization", f"Bearer {admin}")]
            with Load(server) as load:
                load.wait()
                load.read_log()
                # The old primary turns read-only, and keeps its connections.
                old.execute(
                    "ALTER SYSTEM SET default_transaction_read_only = on", "SELECT pg_reload_conf()"
                )
                eventually(lambda: load.errors)
                new.execute("SELECT pg_promote()")
                load.wait()
            assert load.errors.keys() == {"UNAVAILABLE"}

            assert cli("keys", "revoke", "doomed", "--database", url).returncode == 0
            server.maintain()
            with closing(Api(server.address, doomed)) as revoked, refused("UNAUTHENTICATED"):
                revoked.assign("v", "search")
            assert server.create("later")["program_id"] == "later"
            load.check(server, new.get_uri())
        assert old.execute("SELECT count(*) FROM programs") == [(2,)]
