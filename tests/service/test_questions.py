"""A search answers the question that it was asked: its direction, its units and its visitors."""

import json
import math
import random
from contextlib import closing

import numpy as np
import pytest

from allocator.engine.batch import Batch
from allocator.engine.enrolment import assign
from allocator.engine.meter import WEEK_MS
from allocator.engine.settings import Program
from allocator.simulation.estimates import estimate
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.memory_ledger import MemoryLedger
from allocator.simulation.site import Site
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth, shuffled
from tests.harness import SEARCH, Server, refused

pytestmark = pytest.mark.usefixtures("fixed_salt")

HOUR = 3600
FALL = {
    "prior": {"lift": {"spread": 0.3}},
    "target": {"lift": 0.1},
    "lower_is_better": True,
    "candidate_cost": 500,
    "horizon": 2000,
}


def run(search, rows, visitors):
    traffic = Traffic(copies=50)
    program = traffic.adapt(Program.parse({"search": search}))
    site = Site(program, shuffled(rows, 0), traffic, MemoryBackend(program, 0), 0)
    while site.history.arrived < visitors:
        site.step(2000)
    return site


@pytest.mark.parametrize(("baseline", "sd"), [(0.3, None), (10, 10)])
def test_a_search_for_a_fall_discovers_falls(baseline, sd):
    search = FALL | {"prior": {"lift": {"spread": 0.3, "observation_sd": sd}}, "baseline": baseline}
    rows = [Truth(f"{lift:+}", baseline * (1 + lift), baseline) for lift in (0.1, 0.4, -0.4)]
    found = run(search, rows, 40_000).history.discoveries
    assert len(found) > 15
    assert sum(each.truth.label != "-0.4" for each in found) < 0.1 * len(found)
    assert "a fall of more than 10%" in found[0].ruling.summary


def test_the_reply_says_in_words_what_wins(server):
    said = server.create("fall", search=FALL)["status"]["winner"]
    assert said == "A winner is a candidate whose rate is more than 10% below the control's."
    negative = FALL | {"target": {"lift": -0.1}, "lower_is_better": False}
    said = server.create("negative", search=negative)["status"]["winner"]
    assert "above the control's, or less than 10% below it" in said
    assert "set lower_is_better" in said
    with refused("INVALID_ARGUMENT", "lifts below 1"):
        server.create(search=FALL | {"target": {"lift": 1}})
    with refused("INVALID_ARGUMENT", "target.lift or target.below"):
        server.create(search={"lower_is_better": True})


def test_observation_sd_is_one_visitors_under_a_lift_target():
    prior = {"normal": {"mean": 0, "sd": 1, "observation_sd": 5}}
    search = {"prior": prior, "target": {"lift": 0}, "horizon": 300, "candidate_cost": 20}
    assert Program.parse({"search": search}).search.problem.prior.observation_sd == 5 * math.sqrt(2)
    rows = [Truth("", 10 + gain, 10) for gain in np.random.default_rng(0).normal(0, 1, 5000)]
    found = estimate(run(search, rows, 200_000))
    assert found.false_discovery_proportion < 0.05 + 2 * found.false_discovery_proportion_se < 0.1


def test_a_refit_states_one_visitors_sd(server):
    prior = {"normal": {"mean": 0, "sd": 3, "observation_sd": 9}}
    search = {"prior": prior, "target": {"lift": 0}, "candidate_cost": 2000, "max_running": 40}
    server.create(candidates=map(str, range(40)), search=search)
    gauss, visitors = random.Random(0).gauss, list(map(str, range(2000)))
    shown = zip(visitors, server.assign_all(visitors), strict=True)
    gains = {str(index): gauss(0, 3) for index in range(40)}
    server.report_all({v: gauss(0 if s.control else gains[s.candidate_id], 5) for v, s in shown})
    fitted = server.send("FitPrior", program_id="p").prior.normal
    assert fitted.observation_sd == pytest.approx(5, rel=0.15)


@pytest.mark.parametrize("new_visitors_only", [False, True])
def test_returning_visitors_are_kept_out_or_warned_of(api, new_visitors_only):
    search = {"max_running": 300}
    api.create(candidates=map(str, range(600)), search=search, new_visitors_only=new_visitors_only)
    pool = list(map(str, range(200)))
    api.assign_all(pool)
    api.report_all(dict.fromkeys(pool, 0))
    api.advance(2 * HOUR)
    again = api.assign_all(pool)
    assert {bool(each.assignment_id) for each in again} == {not new_visitors_only}
    message = api.warnings().get("RETURNING_VISITORS", "")
    assert ("new_visitors_only" in message) != new_visitors_only


def test_pruning_does_not_forget_who_has_been_enrolled(sqlite_url):
    with closing(Server(sqlite_url, retention_days=0)) as server:
        for program_id, once in (("once", True), ("again", False)):
            server.create(program_id, ["a", "b"], new_visitors_only=once)
            server.play("v", [0], program_id)
        server.advance(2 * HOUR)
        assert server.report("v0", 0, "again") == "UNKNOWN_ASSIGNMENT"
        assert not server.assign("v0", "once")["assignment_id"]


def test_measured_traffic_counts_visitors_and_not_their_page_views():
    def weekly_visitors(views):
        state = MemoryBackend(Program.parse({"search": SEARCH}), 0).state
        for hour in range(168):
            for _ in range(views):
                batch = Batch(state, MemoryLedger(), hour * WEEK_MS // 168)
                assign(batch, [f"{hour}-{index}" for index in range(40)])
        return state.meter.supply().visitors_per_week

    assert weekly_visitors(20) == weekly_visitors(1) == pytest.approx(168 * 40, rel=0.15)


def test_an_archived_id_cannot_be_created_again(server, cli, tmp_path):
    file = tmp_path / "p.json"
    file.write_text(json.dumps({"program_id": "p", "search": SEARCH}))
    assert cli("programs", "create", file, "--server", server.address).returncode == 0
    server.call("ArchiveProgram", program_id="p")
    again = cli("programs", "create", file, "--server", server.address)
    assert (again.returncode, "archived" in again.stderr) == (2, True)
