"""A database from each release opens whole, verifies, and decides as that release would have."""

import json
import random
from contextlib import closing

import pytest

from allocator import __version__
from tests.harness import Api, Clock, Server, refused
from tests.store import history
from tests.store.databases import VERSIONS, restore


def assert_holds(now, before, path=""):
    """A later release may say more, but nothing different."""
    if isinstance(before, dict) and not path.endswith("payload"):
        for name, value in before.items():
            assert name in now, f"{path}.{name}"
            assert_holds(now[name], value, f"{path}.{name}")
    elif isinstance(before, list):
        assert len(now) == len(before), path
        for index, pair in enumerate(zip(now, before, strict=True)):
            assert_holds(*pair, f"{path}[{index}]")
    else:
        assert now == (pytest.approx(before) if isinstance(before, float) else before), path


def count_decisions(told):
    return sum(len(each["decisions"]) for each in told.values())


@pytest.fixture
def verify(cli):
    def run(url):
        result = cli("verify", "--database", url, "--json")
        assert result.returncode == 0, result.stdout + result.stderr
        return json.loads(result.stdout)

    return run


@pytest.mark.parametrize("version", VERSIONS)
def test_a_released_database_opens_whole_and_goes_on(database_url, verify, version):
    facts = restore(database_url, version)
    assert verify(database_url)["decisions"] == count_decisions(facts["before"])

    clock = Clock()
    clock.now_ms = facts["now_ms"]
    with (
        closing(Server(database_url, clock, http_listen="off")) as server,
        closing(Api(server.address, facts["keys"]["admin"])) as admin,
    ):
        assert_holds(history.snapshot(admin, facts["before"]), facts["before"], "before")
        assert_keys_keep_their_roles(server.address, facts)
        assert_holds(history.finish(server, admin, facts["outcomes"]), facts["answers"], "answers")
        assert_holds(history.snapshot(admin, facts["after"]), facts["after"], "after")
        assert verify(database_url)["decisions"] == count_decisions(facts["after"])
        assert_new_work_is_served(admin, facts["after"])
    assert verify(database_url)["programs"] == len(facts["after"]) + 1


def assert_keys_keep_their_roles(address, facts):
    with (
        closing(Api(address)) as nobody,
        closing(Api(address, facts["keys"]["revoked"])) as revoked,
        closing(Api(address, facts["keys"]["team"])) as team,
        closing(Api(address, facts["keys"]["router"])) as router,
    ):
        for stranger in (nobody, revoked):
            with refused("UNAUTHENTICATED"):
                stranger.status("rate")
        assert team.status("rate").running
        with refused("PERMISSION_DENIED"):
            team.call("PauseProgram", program_id="rate")
        shown = router.assign(facts["outcomes"]["rate"][0]["visitor_id"], "rate")
        assert_holds(shown, facts["answers"]["rate"]["assignments"][0])
        with refused("PERMISSION_DENIED"):
            router.assign("v", "lift")


def assert_new_work_is_served(admin, told):
    rng = random.Random(2)
    for program_id, before in told.items():
        if program_id not in history.ENDED | {"silent"}:
            decided = len(before["decisions"])
            is_search = "search" in before["program"]
            if is_search:
                admin.submit(["good-new", "poor-new"], program_id)
            history.visit(admin, program_id, [f"new{index}" for index in range(200)], rng)
            assert not is_search or len(admin.decisions(program_id)) > decided, program_id
    promoted = told["rate"]["status"]["promoted_candidate_id"]
    program = admin.call("DemoteCandidate", program_id="rate", candidate_id=promoted)
    assert program["default_payload"] == "default"
    admin.create("new", ["a"])
    admin.play("v", [0], "new")
    assert len(admin.decisions("new")) == 1


def test_this_version_has_its_databases_kept():
    assert __version__ in VERSIONS, "run: python -m tests.store.make_release"


def test_the_same_history_can_be_made_today(postgres_url, verify):
    with history.seeded_secrets(), closing(Server(postgres_url, http_listen="off")) as server:
        history.fill(server)
    assert verify(postgres_url)["decisions"] > 50
