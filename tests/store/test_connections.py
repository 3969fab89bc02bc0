"""Addresses of databases, and databases that are refused at the start."""

import sqlite3
import uuid
from contextlib import closing

import pytest

from allocator.errors import FailedPrecondition, InvalidInput
from allocator.store.database import Database
from allocator.store.ledger import Sql
from allocator.store.postgres import read_address
from allocator.store.schema import open_database


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        (
            "postgresql://a:5432,b:5433/db?target_session_attrs=read-write",
            "host=a,b port=5432,5433 dbname=db target_session_attrs=read-write",
        ),
        ("postgres://u:p%40ss@[::1]:6432/db", "user=u password=p@ss host=::1 port=6432 dbname=db"),
        ("postgresql://%2Frun%2Fpostgresql/db", "host=/run/postgresql dbname=db"),
        ("host=a,b dbname='db' sslmode=require", "host=a,b dbname=db sslmode=require"),
        ("postgresql://", ""),
        ("postgresql+psycopg://u@h/db", "user=u host=h dbname=db"),
        ("postgresql:///db?host=a:1&host=b:2", "host=a,b port=1,2 dbname=db"),
        ("postgresql://u:p/s%s@h/db", "user=u password=p/s%s host=h dbname=db"),
        ("postgresql://u:p/ss@h/db", "user=u password=p/ss host=h dbname=db"),
    ],
)
def test_an_address_is_read_as_libpq_or_sqlalchemy_reads_it(address, expected):
    assert read_address(address) == dict(pair.split("=") for pair in expected.split())
    assert "p@ss" not in str(Database(address))


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("postgresql://u:hunter2@h:port/db", "port"),
        ("postgresql://u:hunter2@a:1,b:99999/db", "port"),
        ("postgresql://u:hunter2@h/db?colour=red", "libpq"),
        ("host=h password='hunter2", "libpq"),
        ("mysql://u:hunter2@h/db", "must be sqlite"),
    ],
)
def test_a_bad_address_is_refused_without_its_password(address, words):
    with pytest.raises(InvalidInput, match=words) as caught:
        Database(address)
    assert "hunter2" not in str(caught.value)


def test_the_keyword_form_connects_past_a_host_that_is_down(postgres, postgres_url, tmp_path):
    name = read_address(postgres_url)["dbname"]
    open_database(f"host={tmp_path},{postgres.folder} user=postgres dbname={name}").close()
    open_database(postgres_url, create=False).close()


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_another_encoding_is_refused_by_name(postgres, encoding):
    name = f"test_{uuid.uuid4().hex}"
    postgres.execute(f"CREATE DATABASE {name} ENCODING {encoding} TEMPLATE template0")
    with pytest.raises(FailedPrecondition, match=f"{encoding}, but needs UTF8"):
        open_database(postgres.get_uri(name))


def test_an_old_sqlite_is_refused_by_name(sqlite_url, monkeypatch, tmp_path):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.34.1")
    with pytest.raises(FailedPrecondition, match=r"SQLite 3\.34\.1, but 3\.35 or later"):
        open_database(sqlite_url)
    assert not list(tmp_path.iterdir())


def test_a_command_leaves_checkpoints_to_the_server(sqlite_url):
    with closing(open_database(sqlite_url, serving=True)) as server:
        with server.write() as connection:
            connection.exec_driver_sql("CREATE TABLE filler (data)")
        size = server.path.stat().st_size
        with closing(open_database(sqlite_url)) as command, command.write() as connection:
            connection.exec_driver_sql("INSERT INTO filler VALUES (zeroblob(45000000))")
        assert server.path.stat().st_size == size
        with server.write() as connection:
            connection.exec_driver_sql("INSERT INTO filler VALUES (1)")
        assert server.path.stat().st_size > 45_000_000


def test_any_text_survives_a_statement_on_many_rows(database_url):
    rows = [("",), ("NULL",), (None,), ('a\n\t\x01"{,}\\n \\u0041 買🙂\\',)]
    with closing(open_database(database_url)) as database, database.read() as connection:
        assert Sql(connection).run_on_rows("SELECT * FROM given", "words text", rows) == rows
