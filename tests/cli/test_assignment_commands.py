"""`allocator assignments`, with DuckDB as the reader of its files."""

import csv
import json
import signal

import duckdb
import pytest

from allocator.cli.remote import Remote
from allocator.cli.table_writers import ParquetWriter
from allocator.client import visitor_hash
from allocator.errors import Unavailable

FORMATS = ["csv", "jsonl", "parquet"]
NAMES = ["=1+1", 'Née 新, "a"', "a;@b", "-5%"]
TEST = {
    "variants": [{"candidate_id": each} for each in NAMES],
    "goals": [{"goal_id": "purchase"}, {"goal_id": "a,=b", "numeric": True}],
    "fixed_horizon": {"visitors_per_arm": 1000},
}
VISITORS = [f"v{number}" for number in range(60)]


@pytest.fixture
def run(fixed_salt, server, cli, monkeypatch):
    monkeypatch.setattr("allocator.service.assignments._ROWS_PER_PAGE", 25)
    monkeypatch.setattr("allocator.cli.table_writers._ROWS_PER_GROUP", 50)
    server.create(ab_test=TEST)
    server.assign_all(VISITORS)
    server.report_all(dict.fromkeys(VISITORS[:40], 1))
    server.report_all({each: -n / 7 for n, each in enumerate(VISITORS[:30])}, goal_id="a,=b")
    return lambda *arguments: cli("assignments", *arguments, "--server", server.address)


def read(*paths):
    """Each row but for its candidate, which CSV guards."""
    query = "SELECT * EXCLUDE candidate_id REPLACE epoch_ms(assign_time) AS assign_time FROM '{}'"
    return [row for path in paths for row in duckdb.sql(query.format(path)).fetchall()]


@pytest.mark.parametrize("ending", FORMATS)
def test_each_format_holds_the_same_values(run, server, tmp_path, ending):
    done = run("export", "p", "-o", path := tmp_path / f"p.{ending}")
    assert (done.returncode, done.stdout) == (0, "")
    assert done.stderr.endswith("exported 60 assignments\n")
    salt = run("salt", "p").stdout
    assert read(path) == [
        (
            *(told.assignment_id, visitor_hash(salt, VISITORS[n]), 1, n, server.clock.now_ms),
            *(told.control, "resolved" if n < 30 else "unresolved"),
            *(1 if n < 40 else None, -n / 7 if n < 30 else None),
        )
        for n, told in enumerate(server.assign_all(VISITORS))
    ]


def test_text_is_no_formula_in_csv_and_is_untouched_elsewhere(run):
    rows = list(csv.DictReader(run("export", "p").stdout.splitlines()))
    guarded = {"'=1+1", 'Née 新, "a"', "a;'@b", "'-5%", "control"}
    assert {row["candidate_id"] for row in rows} == guarded
    assert rows[7]["outcome_a,=b"] == "-1"
    lines = run("export", "p", "--format", "jsonl").stdout.splitlines()
    assert {json.loads(line)["candidate_id"] for line in lines} == {*NAMES, "control"}


@pytest.mark.parametrize("ending", FORMATS)
def test_an_interrupted_export_is_whole_and_can_be_resumed(run, tmp_path, monkeypatch, ending):
    whole, start, rest = (tmp_path / f"{name}.{ending}" for name in ("whole", "start", "rest"))
    run("export", "p", "-o", whole)
    real = Remote.call

    def call(server, method, **fields):
        if fields.get("after"):
            raise Unavailable("the server has gone")
        return real(server, method, **fields)

    with monkeypatch.context() as patch:
        patch.setattr(Remote, "call", call)
        stopped = run("export", "p", "-o", start)
    assert stopped.returncode == 1
    cursor = stopped.stderr.split("--after ")[1].split()[0]
    assert "resume into a new file" in run("export", "p", "-o", start, "--after", cursor).stderr
    assert run("export", "p", "-o", rest, "--after", cursor).returncode == 0
    assert (len(read(start)), read(start, rest)) == (25, read(whole))


def test_ctrl_c_in_the_middle_of_a_page_leaves_a_true_cursor(run, tmp_path, monkeypatch):
    real = ParquetWriter.write

    def write(writer, part):
        real(writer, part)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(ParquetWriter, "write", write)
    stopped = run("export", "p", "-o", path := tmp_path / "p.parquet")
    assert stopped.returncode
    assert "stopped after 25 assignments" in stopped.stderr
    assert f"--after {read(path)[-1][0]}" in stopped.stderr


def test_a_limit_and_an_empty_export(run, server, tmp_path):
    limited = run("export", "p", "--limit", 30)
    assert (len(limited.stdout.splitlines()), "--after 1-29-" in limited.stderr) == (31, True)
    server.create("empty")
    assert run("export", "empty").stdout.endswith(",resolution,outcome\n")
    run("export", "empty", "-o", tmp_path / "empty.parquet")
    assert read(tmp_path / "empty.parquet") == []


def test_a_mistake_is_named_and_harms_no_file(run, tmp_path):
    (kept := tmp_path / "kept.csv").write_text("last week's")
    for arguments, words in [
        (("absent", "-o", kept), "there is no program 'absent'"),
        (("p", "-o", tmp_path / "p.xlsx"), "give --format"),
        (("p", "-o", tmp_path / "no" / "p.csv"), "cannot write"),
        (("p", "--after", "v7"), "must be an assignment_id"),
    ]:
        done = run("export", *arguments)
        assert (done.returncode, words in done.stderr) == (2, True), done.stderr
    assert kept.read_text() == "last week's"


def test_erase(run):
    assert run("erase", "v7").stdout == "p: erased the visitor from 1 assignment\n"
    assert run("erase", "v7").stdout == "No assignment has this visitor id.\n"
    erased = run("erase", "v8", "--program", "p", "--json").stdout
    assert json.loads(erased) == {"assignments": {"p": 1}}
