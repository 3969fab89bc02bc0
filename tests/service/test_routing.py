"""What routers see, through a real server on each database."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from scipy import stats

from tests.harness import Server, refused

HOUR = 3600
LIFT = {"prior": {"lift": {"spread": 0.2}}, "target": {"lift": 0}, "horizon": 5000}
NUMERIC = {"prior": {"normal": {"mean": 0, "sd": 1, "observation_sd": 1}}, "target": {"above": 1}}


def reason(assignment):
    return assignment["reason"].removeprefix("ASSIGNMENT_REASON_")


def verdicts(api):
    return [
        (each["candidate_id"], each["verdict"], int(each["observations"]), each["total"])
        for each in api.decisions()
    ]


def test_a_queue_becomes_decisions_that_are_logged_before_the_reply(api):
    api.create(candidates=["a", "b"])
    shown = api.assign("first")
    assert (shown["candidate_id"], shown["payload"]) == ("a", {"text": "a"})
    assert reason(shown) == "CANDIDATE"
    assert api.report("first", 0) == "RECORDED"
    assert verdicts(api) == [("a", "VERDICT_REJECTED", 1, 0)]

    api.play("v", [1, 1, 1, 1])
    rejection, discovery = api.decisions()
    assert "not worth more traffic" in rejection["summary"]
    assert verdicts(api)[1] == ("b", "VERDICT_DISCOVERED", 4, 4)
    posterior = stats.beta(5, 1)
    assert discovery["posterior"] == pytest.approx(
        {
            "mean": posterior.mean(),
            "lower": posterior.ppf(0.025),
            "upper": posterior.ppf(0.975),
            "probability": posterior.sf(0.5),
        }
    )
    assert (discovery["sequence"], discovery["threshold"]) == ("2", 4)
    assert discovery["policy"]["name"] == "optimal"
    assert discovery["decide_time"] == "2027-01-15T08:00:00Z"


def test_an_outcome_counts_once_and_the_first_value_stands(api):
    api.create(candidates=["a"])
    assignment_id = api.assign("v")["assignment_id"]
    assert api.report("v", 1) == "RECORDED"
    assert api.report("v", 1) == "DUPLICATE"
    assert api.report("", 1, assignment_id=assignment_id) == "DUPLICATE"
    assert api.report("v", 0) == "CONFLICT"
    evidence = api.send("GetCandidate", program_id="p", candidate_id="a").evidence
    assert (evidence.observations, evidence.total) == (1, 1)


def test_repeats_within_a_batch_count_once(api):
    api.create(candidates=["a"])
    first, other, again = api.assign_all(["v", "w", "v"])
    assert first == again != other
    assert api.assign("v")["assignment_id"] == first.assignment_id
    outcomes = [{"visitor_id": "v", "value": 1}, {"assignment_id": first.assignment_id, "value": 1}]
    outcomes.append({"visitor_id": "v", "value": 0})
    assert api.call("BatchReportOutcomes", program_id="p", outcomes=outcomes)["results"] == [
        f"OUTCOME_RESULT_{name}" for name in ("RECORDED", "DUPLICATE", "CONFLICT")
    ]
    assert (api.status().visitors, api.status().outcomes) == (2, 1)


def test_a_conversion_before_its_assignment_is_unknown_and_can_be_sent_again(api):
    api.create(candidates=["a"])
    assert api.report("v", 1) == "UNKNOWN_ASSIGNMENT"
    for made_up in ("nonsense", "1-0-00000000", "999999999-999999999999999999-ffffffff", "\0"):
        assert api.report("", 1, assignment_id=made_up) == "UNKNOWN_ASSIGNMENT"
    api.assign("v")
    assert api.report("v", 1) == "RECORDED"


def test_outcomes_count_in_assignment_order_not_arrival_order(api):
    api.create(candidates=["a"])
    api.assign_all(["silent", *"bcdef"])
    api.report_all(dict.fromkeys("bcdef", 1))
    assert api.decisions() == []
    api.advance(HOUR - 1)
    assert api.decisions() == []
    api.advance(1)
    assert verdicts(api) == [("a", "VERDICT_REJECTED", 1, 0)]


def test_a_batch_cannot_jump_over_a_threshold(api):
    api.create(candidates=["a"])
    visitors = [f"v{index}" for index in range(20)]
    api.assign_all(visitors)
    api.report_all({v: int(index < 4) for index, v in reversed(list(enumerate(visitors)))})
    assert verdicts(api) == [("a", "VERDICT_DISCOVERED", 4, 4)]


def test_late_and_stranded_reports_change_no_decision(api):
    api.create(candidates=["a", "b"])
    api.assign_all(["decides", "stranded", "late"])
    api.report("decides", 0)
    assert api.assign("next")["candidate_id"] == "b"
    assert api.report("stranded", 1) == "RECORDED"
    assert api.report("stranded", 1) == "DUPLICATE"
    api.report("next", 1)
    api.advance(HOUR)
    assert api.report("late", 1) == "LATE"
    assert verdicts(api) == [("a", "VERDICT_REJECTED", 1, 0)]
    assert api.send("GetCandidate", program_id="p", candidate_id="b").evidence.total == 1


def test_silence_can_count_as_a_stated_value(api):
    api.create(candidates=["a"], search={"silence_value": 1})
    api.assign_all(list("uvwx"))
    api.advance(HOUR)
    assert verdicts(api) == [("a", "VERDICT_DISCOVERED", 4, 4)]


def test_routers_get_a_grace_period_after_an_outage(database_url):
    with closing(Server(database_url, grace_seconds=60, http_listen="off")) as api:
        api.create(candidates=["a"], outcome_window="10s")
        api.assign_all(["converted", "silent"])
        api.stop()
        api.clock.now_ms += 500_000
        api.start()
        for _ in range(5):
            api.advance(10)
        assert api.report("converted", 1) == "RECORDED"
        assert api.status().unresolved_visitors == 1
        api.advance(10)
        assert api.status().unresolved_visitors == 0
        assert api.report("silent", 1) == "LATE"


def test_a_visitor_whose_candidate_ended_waits_out_their_window(api):
    api.create(candidates=["a", "b"])
    old = api.assign("v")["assignment_id"]
    api.report("v", 0)
    shown = api.assign("v")
    assert (shown["candidate_id"], shown["payload"]) == ("", "default")
    assert reason(shown) == "CANDIDATE_ENDED"
    api.advance(HOUR)
    assert api.assign("v")["candidate_id"] == "b"
    assert api.report("", 1, assignment_id=old) == "CONFLICT"
    assert api.report("v", 1) == "RECORDED"


def test_no_experiment_is_an_answer_not_an_error(api):
    def answer():
        shown = api.assign("v")
        assert (shown["assignment_id"], shown["candidate_id"]) == ("", "")
        assert shown["payload"] == "default"
        return reason(shown)

    api.create()
    assert answer() == "QUEUE_EMPTY"
    api.submit(["a"])
    api.call("PauseProgram", program_id="p")
    assert answer() == "PAUSED"
    api.call("ResumeProgram", program_id="p")
    api.assign_all([f"w{index}" for index in range(50)])
    assert answer() == "AT_CAPACITY"
    assert api.status().visitors <= 50
    api.call("ArchiveProgram", program_id="p")
    assert answer() == "ARCHIVED"


def test_ids_are_text(api):
    odd = [
        "0",
        "007",
        "7",
        "😀",
        "訪問者",
        "é",
        "e\u0301",
        "'; DROP TABLE x; --",
        '{"%s"}?',
        "x" * 256,
    ]
    api.create(candidates=odd, search={"max_running": len(odd)})
    assert [each.candidate_id for each in api.assign_all(odd)] == odd
    assert api.report_all(dict.fromkeys(odd, 0)) == ["RECORDED"] * len(odd)
    assert [each["candidate_id"] for each in api.decisions()] == odd


def test_bad_ids_are_refused_and_in_a_batch_fail_alone(api):
    api.create(candidates=["a"])
    for bad in ["", "x" * 257, "😀" * 65, "a\0b"]:
        with refused("INVALID_ARGUMENT", "visitor_id"):
            api.assign(bad)
        with refused("INVALID_ARGUMENT", "visitor_id"):
            api.report(bad, 1)
        with refused("INVALID_ARGUMENT", "program_id"):
            api.assign("v", program_id=bad)
        with refused("INVALID_ARGUMENT", "candidate_id"):
            api.submit([bad])
        assert [each.candidate_id for each in api.assign_all(["v", bad, "w"])] == ["a", "", "a"]
    assert api.report_all({"a\0b": 1, "v": 1}) == ["UNKNOWN_ASSIGNMENT", "RECORDED"]


def test_bad_values_are_named_and_fail_alone(api):
    api.create(candidates=["a"])
    api.create("numeric", candidates=["a"], search=NUMERIC)
    for program_id, bad in (("p", [2, 0.5, -1, "NaN"]), ("numeric", ["NaN", "-Infinity", 1e300])):
        api.assign("v", program_id)
        outcomes = [{"visitor_id": "v", "value": value} for value in [*bad, 1]]
        reply = api.call("BatchReportOutcomes", program_id=program_id, outcomes=outcomes)
        assert reply["results"][:-1] == ["OUTCOME_RESULT_INVALID_VALUE"] * len(bad)
        assert reply["results"][-1] == "OUTCOME_RESULT_RECORDED"
        assert f"value is {float(bad[0])}" in reply["problems"]["0"]


def test_a_bad_request_beside_good_ones_fails_alone(api):
    api.create(candidates=["a"])

    def visit(index):
        if index % 2:
            with refused("NOT_FOUND", "missing"):
                api.assign("v", program_id="missing")
            return None
        return api.assign(f"v{index}")["candidate_id"]

    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(visit, range(32))) == ["a", None] * 16


def test_a_rehearsal_stores_nothing(api):
    api.create(candidates=["a"])
    api.assign("v")
    outcomes = [{"visitor_id": "v", "value": 0}, {"visitor_id": "w", "value": 0}]
    reply = api.call("BatchReportOutcomes", program_id="p", outcomes=outcomes, validate_only=True)
    assert reply["results"] == ["OUTCOME_RESULT_RECORDED", "OUTCOME_RESULT_UNKNOWN_ASSIGNMENT"]
    assert api.decisions() == []
    assert api.report("v", 1) == "RECORDED"


def test_shares_and_arms_are_independent_within_and_between_programs(server, monkeypatch):
    salts = iter([b"1" * 16, b"2" * 16])
    monkeypatch.setattr("allocator.service.programs.secrets.token_bytes", lambda _: next(salts))
    groups = []
    for program_id in ("p", "q"):
        server.create(program_id, ["a"], LIFT, traffic_share=0.5)
        shown = [
            each
            for start in range(0, 8000, 2000)
            for each in server.assign_all(map(str, range(start, start + 2000)), program_id)
        ]
        assert all(each.payload.string_value == "default" for each in shown if each.control)
        groups.append([(each.candidate_id, each.control) for each in shown])
    chances = {("", False): 0.5, ("a", False): 0.25, ("a", True): 0.25}
    joint = Counter(zip(*groups, strict=True))
    cells = [(first, second) for first in chances for second in chances]
    expected = [8000 * chances[first] * chances[second] for first, second in cells]
    assert stats.chisquare([joint[cell] for cell in cells], expected).pvalue > 0.01


def test_the_traffic_share_of_an_ab_test_holds_both_arms_evenly(server, fixed_salt):
    server.create(ab_test={"variants": [{"candidate_id": "b"}]}, traffic_share=0.5)
    shown = server.assign_all(map(str, range(2000)))
    arms = Counter(each.control for each in shown if each.assignment_id)
    assert stats.chisquare([arms[True], arms[False]]).pvalue > 0.01
    assert 900 < arms.total() < 1100


def test_more_candidates_start_only_while_outcomes_are_awaited(api):
    api.create(candidates=list("abcde"), search={"max_running": 3})
    api.play("instant", [1, 1])
    assert api.status().running == 1
    assert {each.candidate_id for each in api.assign_all(map(str, range(12)))} == set("abc")


def test_a_restart_resumes_exactly(api):
    api.create(candidates=["a", "b"])
    api.play("v", [1, 1])
    waiting = [each.assignment_id for each in api.assign_all(["x", "y"])]
    api.report("y", 1)
    before = api.call("GetProgram", program_id="p")
    api.restart()
    assert api.call("GetProgram", program_id="p") == before
    assert [each.assignment_id for each in api.assign_all(["x", "y"])] == waiting
    assert api.report_all({"y": 1, "x": 1}) == ["DUPLICATE", "RECORDED"]
    assert verdicts(api) == [("a", "VERDICT_DISCOVERED", 4, 4)]


def test_a_clock_that_steps_back_reopens_nothing(api):
    api.create(candidates=["a", "b"])
    api.assign("v")
    api.advance(HOUR)
    api.advance(-2 * HOUR)
    assert api.report("v", 1) == "LATE"
    api.play("w", [0])
    first, second = api.decisions()
    assert first["decide_time"] == second["decide_time"]


def test_an_oversized_batch_is_refused(server):
    server.create(candidates=["a"])
    assert len(server.assign_all(map(str, range(2000)))) == 2000
    assert list(server.assign_all([])) == server.report_all({}) == []
    with refused("INVALID_ARGUMENT", "2,001", "2,000"):
        server.assign_all(map(str, range(2001)))
