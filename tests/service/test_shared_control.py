"""One control for all candidates, and resting, through a real server."""

import random
from collections import Counter
from contextlib import closing

import pytest

from allocator.store import verification
from allocator.store.schema import open_database
from tests.harness import Server, refused
from tests.store.databases import sql, verified

pytestmark = pytest.mark.usefixtures("fixed_salt")

HOUR = 3600
LIFT = {"prior": {"lift": {"spread": 0.3}}, "target": {"lift": 0.05}, "baseline": 0.2}


def create(api, candidates, window=HOUR, **search):
    program = {"program_id": "p", "outcome_window": f"{window}s", "default_payload": "default"}
    api.call("CreateProgram", program=program | {"search": LIFT | search})
    api.submit(map(str, range(candidates)))


def visit(api, name, count=2000):
    visitors = [f"{name}-{index}" for index in range(count)]
    return dict(zip(visitors, api.assign_all(visitors), strict=True))


def evidence(api, candidate_id):
    return api.send("GetCandidate", program_id="p", candidate_id=candidate_id).evidence


def browse(api, rounds, rate_of=lambda shown: 0.2, count=1000):
    """Half an hour's visitors at a time, of whom only the conversions are reported."""
    chance = random.Random(0).random
    for name in rounds:
        shown = visit(api, name, count)
        api.report_all({v: 1 for v, each in shown.items() if chance() < rate_of(each)})
        api.advance(HOUR / 2)


@pytest.mark.parametrize(("candidates", "stated", "ratio"), [(100, 16, 4), (9, None, 3), (9, 1, 1)])
def test_the_control_is_as_large_as_the_root_of_the_candidates(server, candidates, stated, ratio):
    create(server, candidates, max_running=stated)
    shown = visit(server, "v").values()
    running = stated or candidates
    own = Counter(each.candidate_id for each in shown if not each.control)
    controls = [each for each in shown if each.control]
    assert len(own) == server.status().running == running
    assert server.status().policy.control_ratio == ratio
    assert len(controls) / 2000 == pytest.approx(ratio / (ratio + running), abs=0.04)
    assert {each.candidate_id for each in controls} == own.keys()
    assert {each.payload.string_value for each in controls} == {"default"}
    assert list(visit(server, "v").values()) == list(shown)


def test_a_controls_conversion_is_an_observation_for_all_who_were_taking_visitors(api):
    create(api, 4, max_running=9, candidate_cost=1e5)
    first = visit(api, "first", 100)
    api.submit(["late"])
    second = visit(api, "second", 100)
    controls = [[v for v, each in shown.items() if each.control] for shown in (first, second)]
    own = next(
        v for v, each in reversed(first.items()) if each.candidate_id == "0" and not each.control
    )
    api.report_all(dict.fromkeys([*controls[0][-2:], controls[1][0], own], 1))

    early = evidence(api, "0")
    assert (early.observations, early.HasField("posterior")) == (0, False)
    assert (early.provisional.conversions, early.provisional.control_conversions) == (1, 3)
    assert early.provisional.control_visitors == len(controls[0]) + len(controls[1])
    assert evidence(api, "late").provisional.control_visitors == len(controls[1])
    api.restart()
    api.advance(HOUR)
    counted = {name: evidence(api, name) for name in ("0", "1", "late")}
    found = {name: (each.observations, each.total) for name, each in counted.items()}
    assert found == {"0": (4, 1), "1": (3, 0), "late": (1, 0)}
    verified(api.database_url)


def test_a_candidate_rests_and_resumes_ahead_of_the_queue(api):
    create(api, 5, max_running=1, candidate_cost=300)
    shown = visit(api, "v", 400)
    controls = [v for v, each in shown.items() if each.control]
    for reported, visitor in enumerate(controls[::-1], 1):  # noqa: B007
        api.report(visitor, 1)
        if evidence(api, "0").resting:
            break
    assert (api.status().resting, api.decisions()) == (1, [])
    assert {each.candidate_id for each in visit(api, "meanwhile", 50).values()} == {"1"}
    assert api.assign("v-0")["candidate_id"] == "0"

    own = [v for v, each in shown.items() if not each.control]
    api.report_all(dict.fromkeys(own[:reported], 1))
    assert not evidence(api, "0").resting
    assert {each.candidate_id for each in visit(api, "full", 50).values()} == {"1"}
    api.send("WithdrawCandidate", program_id="p", candidate_id="1")
    assert {each.candidate_id for each in visit(api, "again", 50).values()} == {"0"}
    api.report_all({v: 1 for v, each in visit(api, "meanwhile", 50).items()})
    api.advance(HOUR)
    assert evidence(api, "0").observations == 2 * reported
    verified(api.database_url)


def test_only_the_target_is_needed(server):
    program = {"program_id": "p", "search": {"target": {"lift": 0.05}}}
    created = server.call("CreateProgram", program=program)
    assert server.call("CreateProgram", program=program) == created
    server.submit(map(str, range(60)))
    browse(
        server,
        range(10),
        lambda each: 0.4 if each.candidate_id == "7" and not each.control else 0.2,
        2000,
    )
    status = server.call("GetProgram", program_id="p")["status"]
    assert status["baseline"] == pytest.approx(0.2, abs=0.03)
    assert status["prior"] != created["status"]["prior"]
    [found] = (each for each in server.decisions() if each["candidate_id"] == "7")
    assert found["verdict"] == "VERDICT_DISCOVERED"
    ratio, share = found["policy"]["control_ratio"], found["total"] / int(found["observations"])
    assert ratio * share / (1 - share) - 1 > found["posterior"]["lift"] > 0.05
    even = found["posterior"]["upper"]
    assert even / (1 - even) - 1 == pytest.approx(found["posterior"]["lift_upper"])
    verified(server.database_url)


def test_candidates_keep_their_window_when_it_is_updated(server):
    create(server, 2, max_running=4, candidate_cost=1e5)
    visit(server, "before", 50)
    server.call("UpdateProgram", program={"program_id": "p", "outcome_window": "60s"})
    server.submit(["short"])
    shown = visit(server, "after", 300)
    server.report_all(dict.fromkeys(list(shown)[::5], 1))
    server.advance(60)
    assert evidence(server, "short").unresolved_visitors == 0 < evidence(server, "short").visitors
    assert evidence(server, "0").observations == 0
    verified(server.database_url)


@pytest.mark.parametrize("lost", [0, 0.3])
def test_the_sample_ratio_check_knows_the_controls_share(server, lost):
    create(server, 300, max_running=25)
    chance = random.Random(1).random
    for hour in range(4):
        shown = visit(server, hour)
        kept = (v for v, each in shown.items() if not each.control or chance() >= lost)
        server.report_all({v: chance() < 0.2 for v in kept})
        server.advance(HOUR)
    assert ("SAMPLE_RATIO_MISMATCH" in server.warnings()) == bool(lost)


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE assignments SET value = NULL WHERE arm < 0 AND position < 300",
        "UPDATE assignments SET arm = -arm WHERE value = 1 AND position < 100",
        "DELETE FROM assignments WHERE position < 5",
        "UPDATE decisions SET total = total + 1 WHERE sequence = 3",
    ],
)
def test_verify_notices_damage_to_a_shared_run(server, damage):
    create(server, 60, max_running=9, candidate_cost=100)
    browse(server, range(6), count=500)
    assert verified(server.database_url).decisions > 3
    assert sql(server.database_url, damage)
    with closing(open_database(server.database_url)) as database:
        assert verification.verify(database).differences


def test_a_shared_control_is_pruned_while_it_runs(database_url):
    with closing(Server(database_url, http_listen="off", retention_days=0)) as server:
        create(server, 2000, max_running=4, candidate_cost=20, horizon=60)
        browse(server, range(24), count=150)
        assert server.status().running
    [(first, kept)] = sql(database_url, "SELECT min(position), count(*) FROM assignments")
    assert first > 1000
    assert first + kept == 24 * 150
    found = verified(database_url)
    assert found.pruned_decisions > 0 < found.decisions


def test_a_hopeful_prior_is_doubted_at_once_and_its_refit_says_what_would_do(server):
    create(server, 400, prior={"lift": {"typical": 0.2, "spread": 0.15}}, max_running=1)
    assert "meet the target untested" in server.warnings()["PRIOR_MISFIT"]
    update = {"program_id": "p", "search": {"target": {"lift": 0.45}, "max_running": 9}}
    server.call("UpdateProgram", program=update)
    browse(server, range(12), lambda shown: 0.5, 2000)
    assert "too high" in server.warnings()["PRIOR_MISFIT"]
    with refused("FAILED_PRECONDITION", "no candidate is likely", "target.lift = 0."):
        server.call("FitPrior", program_id="p")
    server.call("UpdateProgram", program={"program_id": "p", "search": {"target": {"lift": 0.05}}})
    fitted = server.call("FitPrior", program_id="p")["prior"]
    server.call("UpdateProgram", program={"program_id": "p", "search": {"prior": fitted}})
    assert "PRIOR_MISFIT" not in server.warnings()


def test_the_first_releases_default_of_32_running_is_not_a_difference(server):
    create(server, 1, max_running=32)
    create(server, 1)
    with refused("ALREADY_EXISTS", "max_running"):
        create(server, 1, max_running=8)
