"""`allocator verify` passes a sound database, and names each kind of tampering."""

import json

import pytest

from tests.store.databases import sql, unpack, verified


def of(program_id):
    return f"program = (SELECT program FROM programs WHERE program_id = '{program_id}')"


RATE, FLIP = of("rate"), "UPDATE assignments SET value = 1 - COALESCE(value, 0) WHERE"
FIRST = "run = 1 AND position = 0"
CONFIRMATION = "(SELECT MIN(run) FROM decisions WHERE confirms_sequence > 0)"
LIVE = f"(SELECT MIN(number) FROM runs WHERE {of('mixture')} AND end_ms IS NULL)"
TAMPERINGS = {
    "outcome": (f"{FLIP} {RATE} AND {FIRST}", "program rate: run 1: "),
    "number": (f"UPDATE assignments SET value = 0.001 WHERE {of('mean')} AND {FIRST}", "run 1"),
    "A/B outcome": (f"{FLIP} {of('miller')} AND position < 9", "program miller: run 1: "),
    "second goal": (f"UPDATE assignments SET other_values = '[0.5]' WHERE {FIRST}"
                    f" AND {of('msprt')}", "program msprt: run 1: "),
    "confirmation": (f"{FLIP} {RATE} AND run = {CONFIRMATION} AND position = 0", "decision"),
    "arm": (f"UPDATE assignments SET arm = 1 - arm WHERE {of('lift')} AND {FIRST}", "run 1"),
    "lost row": (f"DELETE FROM assignments WHERE {RATE} AND {FIRST}", "assignment 0 is missing"),
    "lost run": (f"DELETE FROM runs WHERE {RATE} AND number = 1", "belong to no run"),
    "live run": (f"DELETE FROM assignments WHERE {of('mixture')} AND run = {LIVE}", "stored as"),
    "stray row": ("INSERT INTO assignments VALUES (1, 999, 0, 0, 0, 1, 0, NULL, NULL, NULL)",
                  "count of visitors"),
    "verdict": (f"UPDATE decisions SET verdict = 'discovered' WHERE {RATE}",
                "verdict is stored as discovered, but the assignments give rejected"),
    "total": (f"UPDATE decisions SET total = total + 1 WHERE {RATE} AND run = 1", "total is"),
    "posterior": ("UPDATE decisions SET evidence = REPLACE(evidence, '\"lower\"\\:0', "
                  "'\"lower\"\\:1')", "posterior.lower is"),
    "lost decision": (f"DELETE FROM decisions WHERE {RATE} AND run = 1", "log lacks a decision"),
    "gap": (f"UPDATE decisions SET sequence = 999 WHERE {RATE} AND sequence = 1", "a gap"),
    "candidate": (f"UPDATE candidates SET state = 'running' WHERE {RATE} AND number = 1",
                  "candidate 'good0' is running, but the log has"),
    "early silence": ("UPDATE assignments SET deadline_ms = deadline_ms * 2", "was counted before"),
    "state": (f"UPDATE states SET progress = 'nonsense' WHERE {RATE}", "cannot be read"),
    "visitors": ("UPDATE decisions SET visitors = 0", "cannot have had 0 visitors"),
    "alarm": ("UPDATE states SET due_ms = NULL", "not marked as due"),
    "table": ("ALTER TABLE runs RENAME TO gone", "no such table: runs"),
    "thresholds": (f"DELETE FROM policies WHERE {RATE}", "cannot be read"),
}  # fmt: skip


@pytest.mark.parametrize(("statement", "words"), TAMPERINGS.values(), ids=TAMPERINGS)
def test_tampering_is_found(sqlite_url, cli, statement, words):
    unpack(sqlite_url)
    assert sql(sqlite_url, statement)
    result = cli("verify", "--database", sqlite_url)
    assert result.returncode == 1
    assert words in result.stdout + result.stderr


def test_verify_passes_and_fails_on_both_databases(database_url, cli, monkeypatch):
    unpack(database_url)
    monkeypatch.setenv("ALLOCATOR_DATABASE", database_url)
    result = cli("verify", "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["differences"]) == (0, [])
    for table in ("programs", "assignments", "decisions"):
        assert [(report[table],)] == sql(database_url, f"SELECT COUNT(*) FROM {table}")

    sql(database_url, f"{FLIP} {RATE} AND {FIRST}")
    result = cli("verify", "--json")
    assert result.returncode == 1
    assert json.loads(result.stdout)["differences"][0].startswith("program rate: run 1: ")


def test_the_size_of_a_page_changes_nothing(sqlite_url, monkeypatch):
    unpack(sqlite_url)
    whole = verified(sqlite_url)
    monkeypatch.setattr("allocator.store.verification._RUNS_PER_PAGE", 2)
    monkeypatch.setattr("allocator.store.verification._ASSIGNMENTS_PER_PAGE", 7)
    assert verified(sqlite_url) == whole


@pytest.mark.parametrize("command", ["verify", "keys list", "prune --retention-days 1", "backup b"])
def test_a_mistyped_database_is_not_created(tmp_path, cli, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    result = cli(*command.split(), "--database", "sqlite:///typo.db")
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "there is no database" in result.stderr
