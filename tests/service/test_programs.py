"""Programs: creating, changing and ending them, and what their status says."""

import random

import pytest
from google.rpc import error_details_pb2
from grpc_status import rpc_status

from allocator import stats
from tests.harness import SEARCH, refused

HOUR = 3600
PAPER = {"prior": {"beta": {"a": 56.87, "b": 167.93}}, "target": {"above": 0.27}, "horizon": 5000}
AB_TEST = {"variants": [{"candidate_id": "b", "payload": "B"}]}


def update(api, mask=None, **fields):
    masked = {} if mask is None else {"update_mask": mask}
    return api.call("UpdateProgram", program={"program_id": "p"} | fields, **masked)


def test_a_program_needs_only_a_prior_and_a_target(api):
    search = {"prior": {"rate": {"typical": 0.3, "spread": 0.1}}, "target": {"above": 0.35}}
    created = api.call("CreateProgram", program={"program_id": "p", "search": search})
    assert (created["state"], created["outcome_window"]) == ("PROGRAM_STATE_ACTIVE", "3600s")
    assert "horizon" not in created["search"]
    assert created["status"]["policy"]["horizon"] > 0
    assert created["status"]["policy"]["candidate_cost"] > 0
    assert api.call("CreateProgram", program=created) == created
    with refused("ALREADY_EXISTS", "search.alpha"):
        api.call("CreateProgram", program={"program_id": "p", "search": search | {"alpha": 0.1}})


@pytest.mark.parametrize(
    ("search", "words"),
    [
        ({"alpha": "NaN"}, ["search.alpha", "NaN"]),
        ({"candidate_cost": "Infinity"}, ["search.candidate_cost", "Infinity"]),
        ({"prior": {"beta": {"a": -1, "b": 1}}}, ["search.prior.beta.a", "-1"]),
        ({"horizon": 10_000_001}, ["search.horizon", "10000000"]),
        ({"horizon": 0}, ["search.horizon"]),
        ({"target": {"above": 0.01}}, ["before any data"]),
        ({"target": {"above": 0.99}, "horizon": 3}, ["horizon"]),
    ],
)
def test_impossible_settings_say_what_to_change(server, search, words):
    with refused("INVALID_ARGUMENT", *words) as caught:
        server.create(search=search)
    bad_request = error_details_pb2.BadRequest()
    assert any(each.Unpack(bad_request) for each in rpc_status.from_call(caught.value).details)
    assert bad_request.field_violations[0].description == caught.value.details()
    assert server.call("ListPrograms")["programs"] == []


def test_thresholds_come_in_pages_and_are_the_librarys(api):
    api.create(search=PAPER)
    accept, reject, token = [], [], ""
    while token or not accept:
        page = api.send("GetThresholds", program_id="p", page_size=1999, page_token=token)
        assert page.first_count == len(accept) + 1
        accept, reject = [*accept, *page.accept_at], [*reject, *page.reject_below]
        token = page.next_page_token
        update(api, search={"alpha": 0.1})
    problem = stats.Problem(stats.Beta(56.87, 167.93), 0.27, 0.05)
    expected = stats.solve(problem, horizon=5000, candidate_cost=0).thresholds
    assert (accept, reject) == (expected.accept_at.tolist(), expected.reject_below.tolist())
    assert api.send("GetThresholds", program_id="p").policy.number == 2
    with refused("NOT_FOUND", "policy"):
        api.send("GetThresholds", program_id="p", policy_number=3)


def test_a_running_candidate_keeps_its_thresholds(api):
    api.create(candidates=["a", "b"])
    api.play("v", [1])
    assert update(api, search={"alpha": 0.01})["status"]["policy"]["number"] == 2
    api.restart()
    api.play("w", [1] * 9)
    first, second = api.decisions()
    assert (first["observations"], first["policy"]["alpha"]) == ("4", 0.05)
    assert (second["observations"], second["policy"]["alpha"]) == ("6", 0.01)


def test_an_update_changes_only_what_it_names(server):
    server.create(description="old", search={"optimal": {}})
    changed = update(server, "trafficShare", traffic_share=0.5, description="ignored")
    assert (changed["traffic_share"], changed["description"]) == (0.5, "old")
    assert update(server, search={"max_running": 4})["status"]["policy"]["number"] == 1
    search = update(server, search={"early_stopping": {"size": 50}})["search"]
    assert (search["max_running"], "optimal" in search) == (4, False)
    unset = update(server, "search.maxRunning")
    assert ("max_running" in unset["search"], unset["status"]["max_running"]) == (False, 32)
    below = update(server, "search.target.below", search={"target": {"below": 0.5}})
    assert below["search"]["target"] == {"below": 0.5}
    replaced = update(server, "*", search=SEARCH)
    assert (replaced["description"], replaced["traffic_share"]) == ("", 1)


def test_updates_that_would_void_the_results_are_refused(server):
    before = server.create()
    server.create("ab", ab_test=AB_TEST)
    numeric = {"prior": {"normal": {"mean": 0, "sd": 1, "observation_sd": 1}}}
    for fields in ({"search": numeric}, {"ab_test": AB_TEST}):
        with refused("FAILED_PRECONDITION", "create another program"):
            update(server, **fields)
    with refused("FAILED_PRECONDITION", "error rates"):
        update(server, program_id="ab", ab_test=AB_TEST | {"alpha": 0.2})
    with refused("INVALID_ARGUMENT", "search.alfa"):
        update(server, "search.alfa")
    with refused("INVALID_ARGUMENT", "search.prior"):
        update(server, "search.prior")
    assert server.call("GetProgram", program_id="p") == before


def test_outcomes_count_during_a_pause_and_archiving_withdraws(api):
    api.create(candidates=["a", "b"], search={"max_running": 2})
    api.assign_all(["v", "w"])
    api.call("PauseProgram", program_id="p")
    api.report("v", 0)
    for _ in range(2):
        assert api.call("ArchiveProgram", program_id="p")["state"] == "PROGRAM_STATE_ARCHIVED"
    assert [each["verdict"] for each in api.decisions()] == [
        "VERDICT_REJECTED",
        "VERDICT_WITHDRAWN",
    ]
    with refused("FAILED_PRECONDITION", "archived"):
        api.call("ResumeProgram", program_id="p")
    with refused("FAILED_PRECONDITION", "archived"):
        api.submit(["c"])
    assert api.call("ListPrograms")["programs"] == []
    assert len(api.call("ListPrograms", show_archived=True)["programs"]) == 1


def test_programs_are_listed_in_pages(api):
    for program_id in "cab":
        api.create(program_id)
    first = api.send("ListPrograms", page_size=2)
    second = api.send("ListPrograms", page_size=2, page_token=first.next_page_token)
    assert [each.program_id for each in [*first.programs, *second.programs]] == list("cab")
    assert not second.next_page_token
    for token in ("nonsense", "😀", first.next_page_token[::-1]):
        with refused("INVALID_ARGUMENT", "page_token"):
            api.send("ListPrograms", page_token=token)


def test_promotions_stack_and_are_undone_in_the_reverse_order(api):
    lift = {"prior": {"beta": {"a": 1, "b": 1}}, "target": {"lift": 0}}
    api.create(candidates=["a", "b", "c"], search=lift)

    def convert_candidates(prefix, until):
        for index in range(200):
            if len(api.decisions()) == until:
                return
            api.report(f"{prefix}{index}", int(not api.assign(f"{prefix}{index}")["control"]))

    def default(method, candidate_id):
        return api.call(method, program_id="p", candidate_id=candidate_id)["default_payload"]

    convert_candidates("v", until=2)
    assert api.assign("starts-c")["candidate_id"] == "c"
    with refused("FAILED_PRECONDITION", "running"):
        default("PromoteCandidate", "c")
    assert default("PromoteCandidate", "a") == default("PromoteCandidate", "a") == {"text": "a"}
    assert default("PromoteCandidate", "b") == {"text": "b"}
    api.restart()
    controls = [each for each in api.assign_all(map(str, range(60))) if each.control]
    assert {each.payload.struct_value["text"] for each in controls} == {"b"}
    assert api.status().promoted_candidate_id == "b"
    with refused("FAILED_PRECONDITION", "demote that one first"):
        default("DemoteCandidate", "a")
    assert default("DemoteCandidate", "b") == {"text": "a"}
    with refused("FAILED_PRECONDITION", "not promoted"):
        default("DemoteCandidate", "b")
    assert update(api, default_payload="by hand")["status"]["promoted_candidate_id"] == ""


def test_a_dry_queue_is_warned_of(server):
    supply = {"candidates_per_week": 10, "visitors_per_week": 1000}
    server.create(search={"fixed_sample": {"size": 50}, "supply": supply})
    assert set(server.warnings()) == {"QUEUE_RUNNING_DRY"}
    server.submit(map(str, range(20)))
    assert server.status().queue_days == pytest.approx(7)
    assert server.warnings() == {}


@pytest.mark.parametrize("lost", [0, 0.3])
def test_lost_reports_in_one_arm_of_a_lift_search_are_warned_of(server, lost):
    lift = {"prior": {"lift": {"spread": 0.3}}, "target": {"lift": 0}, "horizon": 500}
    server.create(candidates=map(str, range(500)), search=lift | {"max_running": 32})
    chance = random.Random(1).random
    for hour in range(4):
        visitors = [f"{hour}-{index}" for index in range(2000)]
        shown = zip(visitors, server.assign_all(visitors), strict=True)
        server.report_all({v: chance() < 0.05 for v, s in shown if s.control or chance() >= lost})
        server.advance(HOUR)
    assert ("SAMPLE_RATIO_MISMATCH" in server.warnings()) == bool(lost)


def test_a_wrong_prior_is_warned_of_and_refitted_from_the_history(api):
    prior = {"rate": {"typical": 0.2, "spread": 0.05}}
    search = {"prior": prior, "target": {"above": 0.3}, "horizon": 500, "max_running": 64}
    api.create(candidates=map(str, range(600)), search=search | {"candidate_cost": 30})
    with refused("FAILED_PRECONDITION", "not enough data"):
        api.call("FitPrior", program_id="p")
    rng = random.Random(2)
    rates = {str(number): rng.betavariate(8, 12) for number in range(600)}
    for step in range(30):
        visitors = [f"{step}-{index}" for index in range(500)]
        shown = zip(visitors, api.assign_all(visitors), strict=True)
        api.report_all(
            {v: rng.random() < rates[s.candidate_id] for v, s in shown if s.candidate_id}
        )
    assert "too low" in api.warnings()["PRIOR_MISFIT"]

    fitted = api.call("FitPrior", program_id="p")
    beta = stats.Beta(**fitted["prior"]["beta"])
    assert (beta.mean, beta.sd) == pytest.approx((0.4, 0.107), abs=0.025)
    update(api, search={"prior": fitted["prior"], "target": {"above": 0.45}})
    assert "PRIOR_MISFIT" not in api.warnings()


def test_an_unset_cost_follows_the_measured_supply(server):
    search = {"prior": {"rate": {"typical": 0.3, "spread": 0.1}}, "target": {"above": 0.35}}
    program = {"program_id": "p", "search": search | {"horizon": 2000}}
    first = server.call("CreateProgram", program=program)["status"]["policy"]
    server.submit(["a", "b"])
    server.assign_all(map(str, range(200)))
    server.report_all({"0": 1})
    server.advance(HOUR / 2)
    assert server.status().policy.number == 1
    server.advance(HOUR)
    paced = server.status().policy
    assert paced.number == 2
    assert paced.candidate_cost > first["candidate_cost"]
    server.advance(1)
    assert server.status().policy.number == 2
    assert server.send("ListAuditEvents").events[-1].actor == "service"


def test_a_plan_needs_no_program(server):
    program = {"search": PAPER | {"candidate_cost": 10}}
    plan = server.send("PlanProgram", program=program)
    assert plan.expected_cost == pytest.approx(
        plan.visitors_per_discovery + 10 * plan.candidates_per_discovery
    )
    program["search"]["supply"] = {"candidates_per_week": 2, "visitors_per_week": 1e6}
    assert server.call("PlanProgram", program=program)["forecast"]["bottleneck"].endswith("IDEAS")
