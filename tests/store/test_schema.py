"""The migration, the constraints, and databases that must be left alone."""

import re
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import CheckConstraint, insert, inspect, make_url
from sqlalchemy.exc import IntegrityError

from allocator.errors import FailedPrecondition
from allocator.store import tables
from allocator.store.schema import open_database
from tests.harness import Server
from tests.store.databases import contents, sql, unpack, verified


def test_the_migration_makes_the_tables_that_the_models_state(database_url):
    options = {"version_table": "allocator_version", "compare_type": True}
    with closing(open_database(database_url)) as database, database.read() as connection:
        context = MigrationContext.configure(connection, opts=options)
        assert compare_metadata(context, tables.Table.metadata) == []
        # Alembic compares neither primary keys nor checks.
        found = inspect(connection)
        for name, table in tables.Table.metadata.tables.items():
            key = found.get_pk_constraint(name)["constrained_columns"]
            assert key == [column.name for column in table.primary_key]
            checks = {each["name"]: each["sqltext"] for each in found.get_check_constraints(name)}
            stated = [each for each in table.constraints if isinstance(each, CheckConstraint)]
            assert checks.keys() == {each.name for each in stated}
            if database.is_sqlite:
                assert checks == {each.name: str(each.sqltext) for each in stated}


def test_constraints_refuse_the_rows_that_sqlmodel_lets_through(database_url):
    unpack(database_url)
    before = contents(database_url)
    assignment = next(row for row in before["assignments"] if not row.replaced_ms)._asdict()
    decision, candidate, run, key = (
        before[name][0]._asdict() for name in ("decisions", "candidates", "runs", "api_keys")
    )
    new_decision = decision | {"sequence": 999, "candidate_id": "new"}
    new_candidate = candidate | {"number": 999, "candidate_id": "new"}
    invalid = [
        tables.AssignmentRow(**assignment | {"position": 999}),
        tables.AssignmentRow(**assignment | {"visitor": 7}),
        tables.DecisionRow(**decision | {"sequence": 999}),
        tables.DecisionRow(**decision | {"candidate_id": "new"}),
        tables.DecisionRow(**new_decision | {"verdict": "maybe"}),
        tables.DecisionRow(**new_decision | {"total": None}),
        tables.CandidateRow(**new_candidate | {"state": "lost"}),
        tables.CandidateRow(**new_candidate | {"program": 999}),
        tables.RunRow(**run | {"number": 999, "test": "{}"}),
        tables.KeyRow(**key | {"name": "new", "role": None}),
    ]
    with closing(open_database(database_url)) as database:
        for row in invalid:
            with pytest.raises(IntegrityError), database.write() as connection:
                connection.execute(insert(row.__table__).values(row.model_dump()))
    assert contents(database_url) == before
    verified(database_url)


def test_a_database_from_a_newer_release_is_refused_untouched(database_url, tmp_path, cli):
    unpack(database_url)
    sql(database_url, "UPDATE allocator_version SET version_num = '9999'")

    def everything():
        files = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
        return files, contents(database_url), sql(database_url, "SELECT * FROM heartbeat")

    before = everything()
    with pytest.raises(FailedPrecondition, match="newer release"):
        Server(database_url, http_listen="off")
    for command in (
        "keys create ops --role admin",
        "prune --retention-days 0",
        "verify",
    ):
        result = cli(*command.split(), "--database", database_url)
        assert result.returncode == 2
        assert re.search("schema 9999, from a newer release.*upgrade", result.stderr)
    assert everything() == before


def test_another_applications_table_is_left_alone(database_url, cli):
    sql(database_url, "CREATE TABLE audit (note TEXT)")
    result = cli("keys", "create", "ops", "--role", "admin", "--database", database_url)
    assert (result.returncode, "'audit'" in result.stderr) == (2, True)
    assert sql(database_url, "SELECT * FROM audit") == []


def test_a_user_who_may_not_create_tables_is_told_so(postgres_url, cli):
    role = f"{make_url(postgres_url).database}_user"
    sql(postgres_url, f"CREATE ROLE {role} LOGIN")
    url = make_url(postgres_url).set(username=role).render_as_string()
    result = cli("keys", "create", "ops", "--role", "admin", "--database", url)
    assert (result.returncode, "permission denied" in result.stderr) == (1, True)
