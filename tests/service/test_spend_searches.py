"""Searches on spend and on counts, whose sd and caps are learned, through a real server."""

from collections import defaultdict

import numpy as np
import pyarrow as pa
import pytest

from tests.harness import refused
from tests.store.databases import verified

pytestmark = pytest.mark.usefixtures("fixed_salt")

HOUR = 3600
SPEND = {"event": "purchase", "aggregation": "AGGREGATION_SUM"}
QUICK = {"horizon": 2000, "candidate_cost": 100}


def create(api, candidates, **search):
    program = {"program_id": "p", "outcome_window": f"{HOUR}s", "default_payload": "default"}
    api.call("CreateProgram", program=program | {"search": search})
    api.submit(candidates)


def visit(api, name, count):
    visitors = [f"{name}-{index}" for index in range(count)]
    return dict(zip(visitors, api.assign_all(visitors), strict=True))


def track(api, purchases):
    events = [{"visitor_id": v, "name": "purchase", "value": value} for v, value in purchases]
    for start in range(0, len(events), 1000):
        api.call("Track", events=events[start : start + 1000])


def shop(rng, shown, lifts):
    """Three in ten visitors buy, and some of them twice."""
    for visitor, each in shown.items():
        if rng.random() < 0.3 * (1 if each.control else 1 + lifts.get(each.candidate_id, 0)):
            for _ in range(1 + (rng.random() < 0.3)):
                yield visitor, round(rng.lognormal(3, 0.6), 2)


def test_a_target_and_an_event_are_enough(server):
    rng, lifts = np.random.default_rng(0), {"good": 1.0, "bad": -0.9}
    create(server, ["good", "bad", "same"], target={"lift": 0.05}, metric=SPEND)

    first = visit(server, "first", 1000)
    assert {(each.control, each.payload.string_value) for each in first.values()} == {
        (True, "default")
    }
    spent = defaultdict(float)
    purchases = list(shop(rng, first, lifts))
    for visitor, value in purchases:
        spent[visitor] += value
    track(server, purchases)
    assert not server.status().policy.HasField("learned")
    server.advance(HOUR + 1)
    values = np.array([spent[visitor] for visitor in first])
    policy = server.status().policy
    assert (policy.learned.mean, policy.learned.sd) == pytest.approx(
        (values.mean(), values.std(ddof=1))
    )
    assert 1 < policy.conversion_worth / ((values**2).sum() / values.sum()) < 1.4

    shown = visit(server, "next", 2000)
    refunded = next(v for v, e in shown.items() if (e.candidate_id, e.control) == ("good", False))
    track(server, [*shop(rng, shown, lifts), (refunded, -100_000)])
    # What has arrived rests the clear cases, but only resolved outcomes decide them.
    assert server.send("GetCandidate", program_id="p", candidate_id="good").evidence.resting
    assert not server.decisions()
    verified(server.database_url)
    server.restart()
    server.advance(HOUR + 1)
    verdicts = {each["candidate_id"]: each["verdict"] for each in server.decisions()}
    assert (verdicts["good"], verdicts["bad"]) == ("VERDICT_DISCOVERED", "VERDICT_REJECTED")
    assert verified(server.database_url).decisions == len(verdicts)


def test_a_stated_sd_is_only_the_first_guess(server):
    rng = np.random.default_rng(1)
    prior = {"normal": {"mean": 10, "sd": 1, "observation_sd": 2}}
    search = {"prior": prior, "target": {"above": 10.5}, "max_running": 1}
    create(server, ["first", "second"], **search, fixed_sample={"size": 400})

    def play(name, count, mean):
        noise = rng.normal(0, 8, count)
        values = dict(zip(visit(server, name, count), mean + noise - noise.mean(), strict=True))
        server.report_all(values)
        server.advance(1)

    # A mean of 10.9 is 4 standard errors above the target under the guess, and 1 in truth.
    play("a", 300, 10.9)
    assert server.status().policy.learned.sd == pytest.approx(8, rel=0.1)
    play("b", 100, 10.9)
    play("c", 400, 10.9)
    first, second = server.decisions()
    assert (first["verdict"], second["verdict"]) == ("VERDICT_DISCOVERED", "VERDICT_REJECTED")
    assert "learned" not in first["policy"]
    verified(server.database_url)


def test_caps_apply_to_a_visitors_whole_sum(server):
    prior = {"normal": {"mean": 10, "sd": 5, "observation_sd": 20}}
    metric = SPEND | {"cap": 50, "floor": -10}
    create(
        server, ["a"], prior=prior, target={"above": 12}, metric=metric, fixed_sample={"size": 4}
    )
    one, two, three, _ = visit(server, "v", 4)
    track(server, [(one, 40), (one, 35), (two, 60), (two, -40), (three, -500)])
    server.advance(HOUR + 1)
    [decision] = server.decisions()
    assert decision["total"] == 50 + 20 - 10 + 0
    assert "its chance of being above 12 is" in decision["summary"]


def test_a_lift_waits_and_warns_while_the_average_is_not_positive(server):
    create(server, ["a"], target={"lift": 0.05}, metric=SPEND, **QUICK)
    track(server, [(v, -1 - index % 7) for index, v in enumerate(visit(server, "v", 300))])
    server.advance(HOUR + 1)
    assert "a lift needs more than 0" in server.warnings()["PRIOR_MISFIT"]
    assert server.assign("later")["control"]
    server.call("ArchiveProgram", program_id="p")
    verified(server.database_url)


def test_what_is_measured_cannot_change(server):
    create(server, ["a"], target={"lift": 0.05}, metric=SPEND, **QUICK)

    def update(metric):
        program = {"program_id": "p", "search": {"metric": metric}}
        return server.call("UpdateProgram", program=program, update_mask="search.metric")

    for other in ({"event": "refund"}, {"aggregation": "AGGREGATION_COUNT"}):
        with refused("FAILED_PRECONDITION", "its event, its aggregation"):
            update(SPEND | other)
    assert update(SPEND | {"cap_percentile": 95})["search"]["metric"]["cap_percentile"] == 95


def test_the_wait_for_the_sd_survives_changes_and_ends_when_one_is_stated(server):
    create(server, ["a", "b"], target={"lift": 0.05}, metric=SPEND, **QUICK)
    track(server, [(visitor, 10) for visitor in visit(server, "first", 20)])
    server.call("WithdrawCandidate", program_id="p", candidate_id="a")
    assert all(each.control for each in visit(server, "second", 5).values())
    server.restart()

    def update(mask, **fields):
        server.call("UpdateProgram", program={"program_id": "p"} | fields, update_mask=mask)

    update("defaultPayload", default_payload="new")
    assert {each.payload.string_value for each in visit(server, "third", 5).values()} == {"new"}
    guess = {"prior": {"lift": {"spread": 0.3, "observation_sd": 20}}, "baseline": 5}
    update("search.prior,search.baseline", search=guess)
    last = visit(server, "fourth", 40)
    assert {each.control for each in last.values()} == {True, False}
    track(server, [(visitor, 5) for visitor in last])
    server.advance(HOUR + 1)
    assert server.status().unresolved_visitors == 0
    page = server.send("ExportAssignments", program_id="p")
    outcomes = pa.ipc.open_stream(page.arrow_stream).read_all()["outcome"].to_pylist()
    assert (len(outcomes), sum(filter(None, outcomes))) == (70, 400)
    assert verified(server.database_url).assignments == 70
