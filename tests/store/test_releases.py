"""A database from each release opens whole, verifies, and goes on serving."""

import random
from contextlib import closing

import pytest

from tests.harness import Api, Clock, Server, refused
from tests.store import history
from tests.store.databases import SCHEMAS, sql, unpack, verified


def assert_holds(now, before, path=""):
    """A later release may say more, but nothing different."""
    if isinstance(before, dict):
        for name, value in before.items():
            assert_holds(now[name], value, f"{path}.{name}")
    elif isinstance(before, list):
        for index, pair in enumerate(zip(now, before, strict=True)):
            assert_holds(*pair, f"{path}[{index}]")
    else:
        assert now == (pytest.approx(before) if isinstance(before, float) else before), path


@pytest.mark.parametrize("schema", SCHEMAS)
def test_a_released_database_opens_whole_and_goes_on(database_url, tmp_path, schema):
    facts = unpack(database_url, tmp_path, schema)
    before = verified(database_url)
    assert before.decisions == sum(len(each["decisions"]) for each in facts["told"].values())

    clock, keys = Clock(), facts["keys"]
    clock.now_ms = facts["now_ms"]
    with (
        closing(Server(database_url, clock, http_listen="off")) as server,
        closing(Api(server.address, keys["admin"])) as admin,
        closing(Api(server.address, keys["router"])) as router,
        closing(Api(server.address, keys["team"])) as revoked,
    ):
        assert_holds(history.snapshot(admin), facts["told"])
        with refused("UNAUTHENTICATED"):
            revoked.status("rate")
        with refused("PERMISSION_DENIED"):
            router.assign("v", "lift")
        in_flight = {f"0-{index}": 1 for index in range(20)}
        assert {"RECORDED", "DUPLICATE"} <= set(router.report_all(in_flight, "rate"))

        rng = random.Random(2)
        for program_id in history.PROGRAMS:
            history.visit(admin, program_id, [f"new{index}" for index in range(60)], rng)
        server.advance(history.WINDOW_SECONDS)
        for program_id in history.SEARCHES:
            assert len(admin.decisions(program_id)) > len(facts["told"][program_id]["decisions"])
        promoted = sql(database_url, "SELECT candidate_id FROM candidates WHERE promotion = 1")
        program = admin.call("DemoteCandidate", program_id="rate", candidate_id=promoted[0][0])
        assert program["default_payload"] == "default"
        admin.create("new", ["a"])
        admin.play("v", [0], "new")
    assert verified(database_url).programs == before.programs + 1


def test_the_current_schema_has_a_database_kept(postgres_url):
    with closing(Server(postgres_url, http_listen="off")) as server:
        history.fill(server)
    assert sql(postgres_url, "SELECT version_num FROM allocator_version") == [(SCHEMAS[-1],)]
    assert verified(postgres_url).decisions > 50
