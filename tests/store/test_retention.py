"""Pruning removes what nothing needs, and only that."""

import json
from contextlib import closing

import pytest

from allocator.store import retention
from allocator.store.schema import open_database
from tests.harness import Server, refused
from tests.store.databases import contents, sql, unpack, verified

HOUR, DAY = 3600, 86_400
FAR_FUTURE_MS = 2**42


@pytest.fixture
def pruning(database_url):
    with closing(Server(database_url, http_listen="off", retention_days=1)) as server:
        yield server


def stored_runs(server):
    rows = sql(server.database_url, "SELECT DISTINCT run FROM assignments ORDER BY run")
    return [run for [run] in rows]


def test_nothing_is_pruned_by_default(server):
    server.create(candidates=["a"])
    server.play("v", [0])
    server.advance(9999 * DAY)
    assert stored_runs(server) == [1]


def test_an_ended_run_goes_after_its_window_and_the_retention(pruning):
    pruning.create(candidates=["a", "b"])
    pruning.play("v", [0, 1])
    log = pruning.decisions()
    pruning.advance(DAY + HOUR - 1)
    assert stored_runs(pruning) == [1, 2]
    pruning.advance(1)
    assert stored_runs(pruning) == [2]
    assert pruning.decisions() == log
    assert pruning.report("v0", 0) == "UNKNOWN_ASSIGNMENT"
    assert pruning.assign("v0")["candidate_id"] == "b"
    result = verified(pruning.database_url)
    assert (result.decisions, result.pruned_decisions, result.assignments) == (0, 1, 2)


def test_a_window_held_open_by_grace_is_not_over(sqlite_url):
    with closing(Server(sqlite_url, http_listen="off", retention_days=0, grace_seconds=9)) as api:
        api.create(candidates=["a"])
        api.assign_all(["decides", "stranded", "waits"])
        api.report("decides", 0)
        api.stop()
        api.clock.now_ms += 1000 * DAY
        api.start()
        api.advance(1)
        assert api.report("stranded", 1) == "RECORDED"
        api.advance(9)
        assert stored_runs(api) == []


def test_a_confirmation_keeps_out_the_discoverys_visitors_however_old(pruning):
    pruning.create(candidates=["found", "other"])
    pruning.play("v", [1, 1, 1, 1])
    pruning.advance(HOUR)
    # The visitor moves on to a run that ends too, and has a shorter window.
    pruning.call("UpdateProgram", program={"program_id": "p", "outcome_window": "1s"})
    pruning.play("v", [0])
    pruning.call("ConfirmCandidate", program_id="p", candidate_id="found", traffic_share=1)
    pruning.advance(30 * DAY)
    shown = pruning.assign_all(["v0", "v1", "fresh"])
    assert [each.candidate_id for each in shown] == ["", "", "found"]

    pruning.call("WithdrawCandidate", program_id="p", candidate_id="found")
    pruning.advance(0)
    assert stored_runs(pruning) == [3]
    verified(pruning.database_url)


def test_a_pruned_discovery_can_be_promoted_but_not_confirmed(pruning):
    pruning.create(candidates=["found"])
    pruning.play("v", [1, 1, 1, 1])
    pruning.advance(2 * DAY)
    with refused("FAILED_PRECONDITION", "pruned", "A/B"):
        pruning.call("ConfirmCandidate", program_id="p", candidate_id="found")
    pruning.call("PromoteCandidate", program_id="p", candidate_id="found")
    assert pruning.assign("v0")["payload"] == {"text": "found"}


def test_pruning_goes_in_small_steps_and_may_be_cut_off(database_url, monkeypatch):
    unpack(database_url)
    before = contents(database_url)
    monkeypatch.setattr(retention, "_ROWS_PER_TRANSACTION", 100)
    monkeypatch.setattr(retention, "_RUNS_PER_TRANSACTION", 9)
    steps = []

    def write(work):
        with database.write() as connection:
            steps.append(work(connection))
        if steps[-1] == 100 and steps.count(100) in (1, 4):
            raise InterruptedError
        return steps[-1]

    interruptions = 0
    with closing(open_database(database_url)) as database:
        while True:
            try:
                retention.prune(database, write, FAR_FUTURE_MS, 0)
                break
            except InterruptedError:
                interruptions += 1
                verified(database_url)
    assert interruptions == 2
    assert max(steps) == 100

    after = contents(database_url)
    gone = {(row.program, row.number) for row in after["runs"] if row.pruned}
    assert all(row.end_ms for row in after["runs"] if row.pruned)
    assert all(row.program == 1 for row in after["runs"] if row.end_ms and not row.pruned)
    kept = [row for row in before["assignments"] if (row.program, row.run) not in gone]
    assert after == before | {"runs": after["runs"], "assignments": kept}
    verified(database_url)


def test_the_command_prunes_beside_a_server(api, cli, monkeypatch):
    api.create(candidates=["a", "b"])
    api.play("v", [0, 1])
    monkeypatch.setattr("allocator.cli.database.now_ms", lambda: api.clock() + 2000 * DAY)
    monkeypatch.setenv("LOGNAME", "ada")
    command = "prune", "--database", api.database_url, "--json", "--retention-days"
    assert json.loads(cli(*command, 2).stdout) == {"runs": 0, "assignments": 0}
    assert json.loads(cli(*command, 1).stdout) == {"runs": 1, "assignments": 1}
    assert api.send("ListAuditEvents").events[-1].actor == "local:ada"
    assert api.assign("v0")["candidate_id"] == "b"
    for bad in ("-1", "nan", "inf"):
        assert cli(*command, bad).returncode == 2
