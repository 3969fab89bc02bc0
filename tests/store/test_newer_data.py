"""A server beside a newer one: what it cannot read is unavailable, and nothing else is."""

import json

import pytest

from tests.harness import refused
from tests.store.databases import sql

FIRST = "WHERE program = 1"


@pytest.mark.parametrize(
    ("table", "column", "path"),
    [
        ("programs", "settings", ()),
        ("programs", "settings", ("search",)),
        ("policies", "search", ()),
        ("policies", "conditions", ()),
        ("states", "progress", ()),
        ("states", "progress", ("counts",)),
        ("states", "progress", ("runs", "1", "evidence")),
    ],
)
def test_an_unknown_field_makes_that_program_alone_unavailable(server, table, column, path):
    for program_id in ("p", "other"):
        server.create(program_id, ["a"])
        server.assign("v", program_id)
    server.stop()
    [(known,)] = sql(server.database_url, f"SELECT {column} FROM {table} {FIRST}")
    holder = newer = json.loads(known)
    for name in path:
        holder = holder[name]
    holder["from_the_future"] = 1
    change = f"UPDATE {table} SET {column} = :text {FIRST}"
    sql(server.database_url, change, text=json.dumps(newer))
    server.start()

    for call in (lambda: server.assign("w"), lambda: server.report("v", 1), server.status):
        with refused("UNAVAILABLE", "newer release"):
            call()
    listed = server.call("ListPrograms")
    assert [each["program_id"] for each in listed["programs"]] == ["other"]
    assert listed["unreachable"] == ["p"]
    assert server.report("v", 1, "other") == "RECORDED"
    [(kept,)] = sql(server.database_url, f"SELECT {column} FROM {table} {FIRST}")
    assert json.loads(kept) == newer


def test_a_program_that_uses_nothing_new_stores_the_first_releases_settings(server):
    server.create()
    [(stored,)] = sql(server.database_url, "SELECT settings FROM programs")
    settings = json.loads(stored)
    assert settings.keys() <= {
        *("program_id", "description", "outcome_window", "default_payload", "traffic_share"),
        "search",
    }
    assert settings["search"].keys() <= {
        *("prior", "target", "alpha", "horizon", "candidate_cost", "max_running", "silence_value")
    }
