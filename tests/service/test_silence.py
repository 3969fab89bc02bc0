"""Silence counts only while tracking works: pauses, quiet spells, voiding and late reports."""

import random
from contextlib import closing

import pytest

from tests.harness import Server, refused
from tests.store.databases import verified

pytestmark = pytest.mark.usefixtures("fixed_salt")

HOUR, GRACE = 3600, 60
PRIOR = {"rate": {"typical": 0.25, "spread": 0.03}}
WIDE = {"prior": PRIOR, "horizon": 5000, "candidate_cost": 500, "max_running": 32}
TARGETS = [{"above": 0.27}, {"below": 0.23}]


@pytest.fixture
def site(sqlite_url):
    with closing(Server(sqlite_url, grace_seconds=GRACE)) as server:
        yield server
    verified(sqlite_url)


def start(server, target=TARGETS[0], **search):
    server.create(candidates=map(str, range(200)), search=WIDE | {"target": target} | search)


def visit(server, name, count=2000, rate=0.25):
    """Assign visitors, and return the conversions that a working router would report."""
    visitors = [f"{name}-{index}" for index in range(count)]
    server.assign_all(visitors)
    chance = random.Random(name).random
    return {visitor: 1 for visitor in visitors if chance() < rate}


def wait(server, seconds):
    """The server takes a leap of its clock for an outage, so its grace is waited out in steps."""
    server.advance(seconds)
    for _ in range(GRACE // 12):
        server.advance(12)


def work_for_a_while(server):
    server.report_all(visit(server, "healthy", 320))
    wait(server, HOUR)
    assert server.status().unresolved_visitors == 0
    return len(server.decisions())


def pooled_rate(server):
    found = server.call("ListCandidates", program_id="p", page_size=1000)["candidates"]
    evidence = [each["evidence"] for each in found if "evidence" in each]
    return sum(e["total"] for e in evidence) / sum(int(e["observations"]) for e in evidence)


@pytest.mark.parametrize("target", TARGETS)
def test_a_pause_holds_silence_and_a_grace_follows_it(site, target):
    start(site, target)
    conversions = visit(site, "v")
    first, *rest = conversions
    site.report(first, 1)
    site.call("PauseProgram", program_id="p")
    wait(site, 5 * HOUR)
    assert (site.decisions(), site.status().running) == ([], 32)

    site.call("ResumeProgram", program_id="p")
    site.advance(GRACE - 50)
    assert set(site.report_all(dict.fromkeys(rest, 1))) == {"RECORDED"}
    wait(site, 0)
    assert site.status().unresolved_visitors == 0
    assert pooled_rate(site) == pytest.approx(0.25, abs=0.04)
    assert (
        site.report(next(f"v-{i}" for i in range(99) if f"v-{i}" not in conversions), 1) == "LATE"
    )


@pytest.mark.parametrize("target", TARGETS)
def test_an_admin_voids_a_broken_spell(site, target):
    start(site, target)
    decided = work_for_a_while(site)
    site.report_all(dict(list(visit(site, "half-tracked").items())[::4]))
    site.call("PauseProgram", program_id="p")
    wait(site, 2 * HOUR)
    waiting = site.status().unresolved_visitors
    assert waiting > 1900
    site.restart()
    status = site.send("ResumeProgram", program_id="p", held_silence="HELD_SILENCE_VOID").status
    assert (status.voided_visitors, status.unresolved_visitors) == (waiting, 0)
    wait(site, HOUR)
    assert len(site.decisions()) == decided

    site.report_all(visit(site, "later"))
    again = site.send("ResumeProgram", program_id="p", held_silence="HELD_SILENCE_VOID").status
    assert again.voided_visitors == waiting
    wait(site, HOUR)
    assert pooled_rate(site) == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("delivered", [False, True])
def test_outcomes_that_stop_are_held_and_the_program_recovers_by_itself(site, target, delivered):
    start(site, target)
    decided = work_for_a_while(site)
    lost = visit(site, "broken")
    wait(site, HOUR)
    assert "2,000 visitors" in site.warnings()["NO_OUTCOMES"]
    wait(site, 9 * HOUR)
    assert len(site.decisions()) == decided

    if delivered:
        assert set(site.report_all(lost)) == {"RECORDED"}
    site.report_all(visit(site, "mending", 20))
    site.report_all(visit(site, "mended"))
    assert "NO_OUTCOMES" not in site.warnings()
    wait(site, HOUR)
    status = site.status()
    assert (status.voided_visitors, status.unresolved_visitors) == (0 if delivered else 2020, 0)
    assert pooled_rate(site) == pytest.approx(0.25, abs=0.04)
    actions = [each["action"] for each in site.call("ListAuditEvents", program_id="p")["events"]]
    assert ("void_visitors" in actions) != delivered


def test_a_program_that_never_had_an_outcome_keeps_its_queue(site):
    start(site, candidate_cost=0, max_running=1)
    for hour in range(12):
        visit(site, hour, 5)
        wait(site, HOUR)
    assert site.status().rejected == 1
    assert "none has ever been" in site.warnings()["NO_OUTCOMES"]

    site.call("ResumeProgram", program_id="p", held_silence="HELD_SILENCE_COUNT")
    assert "NO_OUTCOMES" not in site.warnings()
    wait(site, 0)
    assert site.status().rejected == 2


def test_routers_that_report_in_a_slow_batch_are_not_taken_for_broken(site):
    start(site)
    for batch in range(3):
        conversions = visit(site, batch)
        wait(site, 0.9 * HOUR)
        assert not batch or "NO_OUTCOMES" not in site.warnings()
        assert set(site.report_all(conversions)) == {"RECORDED"}
        wait(site, 0.2 * HOUR)
    assert (site.status().voided_visitors, site.status().unresolved_visitors) == (0, 0)


def test_voiding_keeps_pairs_together(site):
    prior = {"lift": {"spread": 0.2, "observation_sd": 1000}}
    start(site, {"lift": 0}, prior=prior, baseline=1000, max_running=1, candidate_cost=1e6)

    def play(visitors, reported):
        shown = zip(visitors, site.assign_all(visitors), strict=True)
        values = {visitor: 10 if each.control else 11 for visitor, each in shown}
        site.report_all({visitor: values[visitor] for visitor in reported})

    play("abcdefg", "abcf")
    site.call("PauseProgram", program_id="p")
    site.call("ResumeProgram", program_id="p", held_silence="HELD_SILENCE_VOID")
    play("hijklmnopqrstuv", "hijklmnopqrstuv")
    evidence = site.send("GetCandidate", program_id="p", candidate_id="0").evidence
    assert (evidence.observations, evidence.total) == (8, 8)


def test_an_ab_test_is_voided_in_every_arm(site):
    site.create(ab_test={"variants": [{"candidate_id": "b"}]})
    work_for_a_while(site)
    visit(site, "broken")
    wait(site, HOUR)
    site.call("ResumeProgram", program_id="p", held_silence="HELD_SILENCE_VOID")
    arms = site.send("GetAbTestResults", program_id="p").arms
    assert sum(arm.goals[0].observations for arm in arms) == 320
    with refused("FAILED_PRECONDITION", "outcome_window"):
        site.call("UpdateProgram", program={"program_id": "p", "outcome_window": "60s"})


@pytest.mark.parametrize("late_share", [0.01, 0.1])
def test_late_conversions_are_warned_of_with_a_window_that_would_catch_them(site, late_share):
    start(site)
    conversions = list(visit(site, "v"))
    late = round(late_share * len(conversions))
    site.report_all(dict.fromkeys(conversions[late:], 1))
    wait(site, 4.2 * HOUR)
    assert set(site.report_all(dict.fromkeys(conversions[:late], 1))) == {"LATE"}
    if late_share < 0.05:
        assert "LATE_OUTCOMES" not in site.warnings()
        return
    share, _, rest = site.warnings()["LATE_OUTCOMES"].partition("%")
    assert float(share) == pytest.approx(100 * late / len(conversions), abs=0.05)
    assert rest.startswith(" of recent conversions")
    assert "outcome_window of 5 hours" in site.warnings()["LATE_OUTCOMES"]
    site.call("UpdateProgram", program={"program_id": "p", "outcome_window": f"{5 * HOUR}s"})
    assert "LATE_OUTCOMES" not in site.warnings()
