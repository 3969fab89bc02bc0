"""Another connection holds a lock, and only those who need it wait."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

from allocator.store import committer, writer
from allocator.store.database import Database
from allocator.store.ledger import Sql, read_state
from allocator.v1.router_service_pb2 import AssignRequest
from tests.faults.load import is_ready
from tests.harness import Server, eventually, refused
from tests.store.databases import sql

PATIENT = {"fixed_sample": {"size": 50}}


@contextmanager
def locked(url, *program_ids):
    """On SQLite, that locks the whole file."""
    with closing(Database(url)) as database, database.write() as connection:
        for program_id in program_ids:
            read_state(Sql(connection), program_id, lock=True)
        yield connection


def start_assigning(api, program_id):
    return api.router.Assign.future(AssignRequest(program_id=program_id, visitor_id="new"))


def unresolved(api):
    return api.send("GetCandidate", program_id="p", candidate_id="a").evidence.unresolved_visitors


def test_locked_programs_hold_up_no_other_and_leave_the_server_ready(postgres_url):
    stuck = [f"stuck{number}" for number in range(6)]
    with closing(Server(postgres_url)) as server:
        for program_id in (*stuck, "p"):
            server.create(program_id, ["a"], PATIENT, outcome_window="1s")
            server.assign("silent", program_id)
        with locked(postgres_url, *stuck) as connection:
            connection.exec_driver_sql("SELECT * FROM heartbeat FOR UPDATE")
            waiting = [start_assigning(server, program_id) for program_id in stuck]
            server.play("v", [0] * 5)
            for _ in range(2):
                server.clock.now_ms += 2000
                eventually(lambda: not unresolved(server), seconds=5)
                server.assign(f"silent{server.clock()}")
            assert is_ready(server)
            assert not any(call.done() for call in waiting)
        assert all(call.result().assignment.assignment_id for call in waiting)


def test_an_enrolled_visitor_needs_no_lock_and_no_write(api):
    api.create(candidates=["a"], search=PATIENT)
    first = api.assign_all(["u", "v"])
    before = sql(api.database_url, "SELECT progress FROM states")
    assert api.assign_all(["u", "v"]) == first
    assert sql(api.database_url, "SELECT progress FROM states") == before
    with ThreadPoolExecutor(1) as pool, locked(api.database_url, "p"):
        mixed = pool.submit(api.assign_all, ["u", "new"])
        for _ in range(3):
            assert api.assign("v")["assignment_id"] == first[1].assignment_id
        assert not mixed.done()
    assert mixed.result()[0] == first[0]
    assert api.status().visitors == 3


def test_an_enrolled_visitor_sees_what_another_server_changed(postgres_url):
    with closing(Server(postgres_url)) as one, closing(Server(postgres_url)) as other:
        one.create(candidates=["a"], search=PATIENT)
        shown = one.assign("v")
        other.send("PauseProgram", program_id="p")
        assert one.assign("v")["reason"] == "ASSIGNMENT_REASON_PAUSED"
        other.send("ResumeProgram", program_id="p")
        assert one.assign("v") == shown
        other.send("WithdrawCandidate", program_id="p", candidate_id="a")
        assert one.assign("v")["reason"] == "ASSIGNMENT_REASON_CANDIDATE_ENDED"


def test_a_long_lock_ends_in_unavailable_and_then_in_grace(database_url, monkeypatch):
    monkeypatch.setattr(writer, "LOCK_WAIT_MS", 200)
    monkeypatch.setattr(committer, "_LOCKED_OUTAGE_SECONDS", 0.1)
    with closing(Server(database_url, grace_seconds=5)) as server:
        server.create(candidates=["a"], search=PATIENT, outcome_window="1s")
        server.assign("v")
        with locked(database_url, "p"):
            with refused("UNAVAILABLE", "locked"):
                server.report("v", 1)
            server.clock.now_ms += 3000
        assert server.report("v", 1) == "RECORDED"


def test_a_server_that_freezes_within_a_batch_soon_loses_the_lock(postgres_url, monkeypatch):
    monkeypatch.setattr(writer, "LOCK_WAIT_MS", 6000)
    frozen, thaw = threading.Event(), threading.Event()

    def freeze(*_):
        frozen.set()
        thaw.wait(60)

    with closing(Server(postgres_url)) as one, closing(Server(postgres_url)) as other:
        one.create(candidates=["a"], search=PATIENT)
        with monkeypatch.context() as patch:
            patch.setattr(writer, "serve", freeze)
            stuck = start_assigning(one, "p")
            frozen.wait(60)
        try:
            assert other.assign("v")["assignment_id"]
        finally:
            thaw.set()
        assert stuck.code().name == "UNAVAILABLE"
