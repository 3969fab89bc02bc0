"""Outcomes and events that outlive their router."""

import signal

import pytest

from allocator.client import Client, Outcome, reporter, spool
from tests.client.shop import PATIENCE_SECONDS, counts, create_listener, order_totals, run_python
from tests.harness import eventually


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "spool"


@pytest.fixture
def dead(service, wire):
    network = wire(service.address)
    network.turn("dead")
    return network


def unsent(folder):
    found = []
    assert spool.Spool(folder).adopt(lambda outcome: found.append(outcome) is None)
    return found


def test_outcomes_survive_a_kill_of_the_router(service, dead, folder, drops):
    service.assign_all([*map(str, range(50)), "Née\n新"], "shop")
    source = """
import os, signal, sys
from allocator.client import Client

client = Client(sys.argv[1], spool=sys.argv[2])
for visitor in range(50):
    client.report("shop", visitor)
client.report("shop", "Née\\n新", 0.1 + 0.2, goal_id="spend")
os.kill(os.getpid(), signal.SIGKILL)
"""
    run_python(source, dead.address, folder, status=-signal.SIGKILL)
    assert {each.stat().st_mode & 0o077 for each in [folder, *folder.iterdir()]} == {0}
    # The buffer is far smaller than the backlog, which is taken over a part at a time.
    options = {"spool": folder, "on_drop": drops.append, "max_buffered_outcomes": 8}
    with Client(service.address, **options) as client:
        assert client.flush(PATIENCE_SECONDS)
    assert (counts(service), drops, list(folder.iterdir())) == ((51, 51), [], [])
    assert service.report("Née\n新", 0.1 + 0.2, "shop", goal_id="spend") == "DUPLICATE"


def test_events_keep_their_ids_in_the_spool_and_so_count_once(server, wire, folder):
    create_listener(server)
    network = wire(server.address)
    with Client(network.address, spool=folder, timeout_seconds=PATIENCE_SECONDS) as first:
        first.assign("shop", "ada")
        network.turn("mute")
        first.track("order", "ada", 20)
        eventually(lambda: order_totals(server) == [1, 20])
        network.turn("dead")
        first.track("order", "ada", 20)
        first.close(0)
    assert len(next(folder.iterdir()).read_bytes().split(b'"order"')) == 3
    Client(server.address, spool=folder).close(PATIENCE_SECONDS)
    assert (order_totals(server), list(folder.iterdir())) == ([2, 40], [])


def test_the_spool_of_a_client_that_knew_no_events_is_delivered(service, folder):
    service.assign_all(["ada", "bob"], "shop")
    folder.mkdir()
    (folder / "0123456789abcdef.outcomes").write_bytes(
        b'\n[1, "shop", "ada", 1.0, "", ""]\n[2, "shop", "bob", 19.5, "", "spend"]'
        b'\n{"settled": [1]}'
    )
    Client(service.address, spool=folder).close(PATIENCE_SECONDS)
    assert (counts(service), list(folder.iterdir())) == ((2, 1), [])
    assert service.report("bob", 19.5, "shop", goal_id="spend") == "DUPLICATE"


def test_a_worker_takes_over_from_one_that_ended_and_no_sooner(
    service, dead, folder, drops, monkeypatch
):
    monkeypatch.setattr(reporter, "_ADOPTION_SECONDS", 0.01)
    with Client(service.address, spool=folder, timeout_seconds=PATIENCE_SECONDS) as survivor:
        survivor.assign("shop", "ada")
        cut_off = Client(dead.address, spool=folder, on_drop=drops.append)
        cut_off.report("shop", "ada")
        assert survivor.flush(PATIENCE_SECONDS)
        assert counts(service) == (1, 0)
        cut_off.close(0)
        eventually(lambda: counts(service) == (1, 1))
    assert (drops, list(folder.iterdir())) == ([], [])


def test_a_forked_child_does_not_keep_its_dead_parents_file_locked(service, dead, folder):
    service.assign("ada", "shop")
    source = """
import os, signal, sys, time
from allocator.client import Client

client = Client(sys.argv[1], spool=sys.argv[3])
client.report("shop", "ada")
client.flush(0.2)
parent = os.getpid()
if os.fork():
    os.kill(parent, signal.SIGKILL)
while os.getppid() == parent:
    time.sleep(0.01)
Client(sys.argv[2], spool=sys.argv[3]).close(60)
"""
    run_python(source, dead.address, service.address, folder, status=-signal.SIGKILL)
    assert counts(service) == (1, 1)


def test_settled_outcomes_are_not_sent_again_and_do_not_pile_up(folder, monkeypatch):
    monkeypatch.setattr(spool, "_SETTLED_BEFORE_REWRITE", 10)
    mine = spool.Spool(folder)
    mine.add(Outcome("stuck", "ada"))
    for visitor in range(1005):
        mine.settle([mine.add(Outcome("shop", str(visitor)))])
    mine.add(Outcome("shop", "\ud800", float("inf")))
    (file,) = folder.iterdir()
    assert len(file.read_bytes().splitlines()) < 30
    assert unsent(folder) == []
    mine.close()
    assert unsent(folder) == [Outcome("stuck", "ada"), Outcome("shop", "\ud800", float("inf"))]


def test_a_damaged_line_spoils_no_other(folder, caplog):
    folder.mkdir()
    lines = [
        b'[1, "shop", "ada", 1.0, "", ""]',
        b'[2, "shop", "cut sh',
        b"\0\0\xff",
        b'{"settled": [[]]}',
        b'[3, "shop", null, 1.0, "", ""]',
        b'[4, "shop", "bob", 1.0, "", ""]',
    ]
    (folder / "old.outcomes").write_bytes(b"\n".join(lines))
    (folder / "notes.txt").write_text("not the spool's")
    assert unsent(folder) == [Outcome("shop", "ada"), Outcome("shop", "bob")]
    assert "skipped 4 damaged lines" in caplog.text
    assert [each.name for each in folder.iterdir()] == ["notes.txt"]


def test_when_the_disk_is_full_outcomes_are_kept_in_memory(service, dead, folder):
    source = """
import resource, sys
from allocator.client import Client

resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))
client = Client(sys.argv[1], spool=sys.argv[2], on_drop=lambda d: print(d.visitor_id, d.cause))
client.report("shop", "ada")
client.report("shop", "bob")
client.close(0)
"""
    assert run_python(source, dead.address, folder) == "bob closed\n"
    assert unsent(folder) == [Outcome("shop", "ada")]


def test_a_folder_that_cannot_hold_a_spool_is_refused(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path / "file", tmp_path / "file" / "below", ""):
        with pytest.raises(ValueError, match="as the spool's folder"):
            Client(spool=path)
