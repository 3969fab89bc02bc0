"""Backup, restore, and the copy to PostgreSQL."""

import json
from contextlib import closing

import pytest

from tests.harness import Server
from tests.store.databases import contents, sql, unpack, verified


def test_a_backup_of_a_running_server_restores_and_serves(server, tmp_path, cli):
    server.create(candidates=["a", "b"])
    server.play("v", [0, 1, 1])
    file, url = tmp_path / "nightly copy #1?.db", f"sqlite:///{tmp_path / 'restored.db'}"
    assert cli("backup", file, "--database", server.database_url).returncode == 0
    assert list(tmp_path.glob("nightly*")) == [file]
    assert file.stat().st_mode & 0o077 == 0
    before = contents(server.database_url)
    server.play("after", [0])

    assert cli("restore", file, "--database", url).returncode == 0
    after = contents(url)
    assert after["audit"].pop().action == "restore_database"
    assert after == before
    with closing(Server(url, http_listen="off")) as restored:
        assert restored.report("after0", 0) == "UNKNOWN_ASSIGNMENT"
        restored.play("w", [1, 1])
        assert restored.decisions()[-1]["verdict"] == "VERDICT_DISCOVERED"
    assert verified(url).decisions == 2


@pytest.mark.parametrize("name", ["taken.db", "taken.db-wal"])
def test_no_file_is_overwritten_nor_a_stale_log_adopted(sqlite_url, tmp_path, cli, name):
    unpack(sqlite_url)
    (tmp_path / name).write_text("precious")
    target = tmp_path / "taken.db"
    for result in (
        cli("backup", target, "--database", sqlite_url),
        cli("restore", tmp_path / "allocator.db", "--database", f"sqlite:///{target}"),
    ):
        assert (result.returncode, f"{name} exists" in result.stderr) == (2, True)
    assert (tmp_path / name).read_text() == "precious"


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"visitor_id,value\n" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:-40_960] + b"\xff" * 4096 + data[-36_864:],
    ],
    ids=["empty", "text", "cut short", "a bad page"],
)
def test_a_damaged_backup_restores_nothing(sqlite_url, tmp_path, cli, damage):
    unpack(sqlite_url)
    file, folder = tmp_path / "allocator.db", tmp_path / "new"
    file.write_bytes(damage(file.read_bytes()))
    folder.mkdir()
    result = cli("restore", file, "--database", f"sqlite:///{folder / 'a.db'}")
    assert (result.returncode, list(folder.iterdir())) == (2, [])
    assert str(file) in result.stderr


def test_the_wrong_kind_of_database_is_refused(sqlite_url, postgres_url, tmp_path, cli):
    for arguments, word in (
        (["backup", tmp_path / "b", "--database", postgres_url], "pg_dump"),
        (["restore", tmp_path / "b", "--database", postgres_url], "pg_restore"),
        (["copy", sqlite_url, "--database", postgres_url], "sqlite:///FILE to postgresql"),
        (["backup", tmp_path / "absent" / "b", "--database", sqlite_url], "No such file"),
    ):
        result = cli(*arguments)
        assert (result.returncode, word in result.stderr) == (2, True)


def test_a_copy_is_exact_and_is_made_once(sqlite_url, postgres_url, cli):
    unpack(sqlite_url)
    sql(sqlite_url, "UPDATE candidates SET description = :odd", odd="\\N\t\r\n\\.\n'訪問😀\"%s")
    source = contents(sqlite_url)
    result = cli("copy", postgres_url, "--database", sqlite_url, "--json")
    assert json.loads(result.stdout) == {name: len(rows) for name, rows in source.items()}
    again = cli("copy", postgres_url, "--database", sqlite_url)
    assert (again.returncode, "empty database" in again.stderr) == (2, True)
    # The databases sort text differently.
    for name, rows in contents(postgres_url).items():
        assert set(rows) == set(source[name])


def test_a_copy_that_fails_leaves_nothing(sqlite_url, postgres_url, cli):
    unpack(sqlite_url)
    sql(sqlite_url, "UPDATE states SET due_ms = 'soon' WHERE program = 5")
    result = cli("copy", postgres_url, "--database", sqlite_url)
    assert (result.returncode, "states" in result.stderr) == (2, True)
    assert not any(contents(postgres_url).values())


def test_a_database_that_is_being_served_is_not_copied(server, postgres_url, cli):
    server.create(candidates=["a"])
    result = cli("copy", postgres_url, "--database", server.database_url)
    assert (result.returncode, "stop its server" in result.stderr) == (2, True)
    assert server.assign("v")["candidate_id"] == "a"
