"""The queue, and the logs of what became of it."""

from contextlib import closing

import pytest

from allocator import limits
from allocator.v1 import program_service_pb2
from tests.harness import Server, eventually, refused


def counts(reply):
    return reply["queued"], reply["duplicates"]


def submit(api, *candidates):
    return api.call("SubmitCandidates", program_id="p", candidates=list(candidates))


def queue(api, page_size=2):
    found, token = [], ""
    while True:
        fields = {"state": "CANDIDATE_STATE_QUEUED", "page_size": page_size, "page_token": token}
        page = api.send("ListCandidates", program_id="p", **fields)
        found += [(each.queue_position, each.candidate_id) for each in page.candidates]
        if not (token := page.next_page_token):
            return found


def test_submitting_is_idempotent_and_all_or_nothing(api):
    api.create()
    assert counts(api.submit(["a", "b", "a"])) == (2, 1)
    assert counts(api.submit(["b", "c"])) == (1, 1)
    with refused("ALREADY_EXISTS", "'a'"):
        submit(api, {"candidate_id": "d"}, {"candidate_id": "a", "payload": "other"})
    with refused("INVALID_ARGUMENT", "candidates[1].owner", "NUL"):
        submit(api, {"candidate_id": "d"}, {"candidate_id": "e", "owner": "a\0"})
    assert queue(api) == [(1, "a"), (2, "b"), (3, "c")]
    assert api.status().queued == 3


def test_priority_orders_the_queue(api):
    api.create(candidates=["a", "b", "c"])
    submit(api, {"candidate_id": "urgent", "priority": 2**31 - 1, "owner": "growth"})
    moved = api.send("ReprioritiseCandidate", program_id="p", candidate_id="a", priority=-(2**31))
    assert moved.queue_position == 4
    assert queue(api) == [(1, "urgent"), (2, "b"), (3, "c"), (4, "a")]
    assert api.assign("v")["candidate_id"] == "urgent"
    with refused("FAILED_PRECONDITION", "running"):
        api.send("ReprioritiseCandidate", program_id="p", candidate_id="urgent")


def test_payloads_come_back_as_they_went_in(api):
    payloads = [None, 0, False, "", "a\0b", 0.1, [], {}, {"é": [1, None, {"😀": "<b>"}]}]
    api.create(search={"max_running": len(payloads)})
    submit(api, *({"candidate_id": str(n), "payload": each} for n, each in enumerate(payloads)))
    assert [api.assign(f"v{n}")["payload"] for n in range(len(payloads))] == payloads


def test_payloads_past_the_limits_are_refused(server):
    server.create()
    deep = "x"
    for _ in range(limits.PAYLOAD_DEPTH + 1):
        deep = [deep]
    for payload, word in ((deep, "nested"), ("x" * limits.PAYLOAD_BYTES, "16,384")):
        with refused("INVALID_ARGUMENT", "candidates[0].payload", word):
            submit(server, {"candidate_id": "a", "payload": payload})
    request = program_service_pb2.SubmitCandidatesRequest(program_id="p")
    request.candidates.add(candidate_id="a").payload.number_value = float("nan")
    with refused("INVALID_ARGUMENT", "candidates[0]", "NaN"):
        server.programs.SubmitCandidates(request)


def test_large_payloads_make_short_pages(server):
    server.create()
    submit(server, *({"candidate_id": str(n), "payload": "x" * 16_000} for n in range(300)))
    assert len(queue(server, page_size=1000)) == 300


def test_a_full_queue_is_refused(server, monkeypatch):
    monkeypatch.setattr(limits, "QUEUED_CANDIDATES", 2)
    server.create(candidates=["a", "b"])
    with refused("FAILED_PRECONDITION", "limit of 2"):
        server.submit(["c"])


def test_evidence_is_live_and_absent_without_data(api):
    def evidence():
        return api.call("GetCandidate", program_id="p", candidate_id="a").get("evidence")

    api.create(candidates=["a"])
    assert evidence() is None
    api.assign_all(["v", "w"])
    assert "posterior" not in evidence()
    api.report("v", 1)
    assert (evidence()["visitors"], evidence()["unresolved_visitors"]) == ("2", "1")
    assert evidence()["posterior"]["probability"] == pytest.approx(0.75)
    api.report("w", 0)
    assert evidence()["posterior"]["mean"] == pytest.approx(0.5)


def test_withdrawing_is_logged_once(api):
    api.create(candidates=["running", "queued", "rejected"])
    api.play("v", [1])
    for candidate_id in ("queued", "running", "running"):
        reply = api.call("WithdrawCandidate", program_id="p", candidate_id=candidate_id)
        assert reply["state"] == "CANDIDATE_STATE_WITHDRAWN"
    api.play("w", [0])
    assert [(each["candidate_id"], each["observations"]) for each in api.decisions()] == [
        ("queued", "0"),
        ("running", "1"),
        ("rejected", "1"),
    ]
    with refused("FAILED_PRECONDITION", "already rejected"):
        api.call("WithdrawCandidate", program_id="p", candidate_id="rejected")
    with refused("NOT_FOUND", "nobody"):
        api.call("WithdrawCandidate", program_id="p", candidate_id="nobody")


def test_decisions_are_filtered_and_paged(api):
    def sequences(**filters):
        return [int(each["sequence"]) for each in api.decisions(page_size=2, **filters)]

    api.create(candidates=list("abcde"))
    api.play("v", [0, 0, 1, 1, 1, 1])
    api.advance(60)
    api.play("w", [0, 0])
    assert sequences() == [1, 2, 3, 4, 5]
    assert sequences(newest_first=True, verdict="VERDICT_REJECTED") == [5, 4, 2, 1]
    assert sequences(candidate_id="c") == [3]
    assert sequences(start_time="2027-01-15T08:01:00Z") == [4, 5]
    assert sequences(end_time="2027-01-15T09:01:00+01:00") == [1, 2, 3]
    token = api.send("ListDecisions", program_id="p", page_size=1).next_page_token
    with refused("INVALID_ARGUMENT", "page_token"):
        api.send("ListDecisions", program_id="p", page_token=token, newest_first=True)
    with refused("INVALID_ARGUMENT", "verdict", "99"):
        api.send("ListDecisions", program_id="p", verdict=99)
    with refused("NOT_FOUND"):
        api.decisions("missing")


def test_a_watch_resumes_and_sees_other_servers_decisions(api):
    api.create(candidates=list("abcd"))
    api.play("v", [0, 0])
    watch = api.send("WatchDecisions", program_id="p", after_sequence=1)
    assert next(watch).candidate_id == "b"
    api.play("w", [0])
    with closing(Server(api.database_url, api.clock, http_listen="off")) as other:
        other.play("x", [0])
    assert [next(watch).sequence, next(watch).sequence] == [3, 4]
    watch.cancel()


def test_watchers_are_limited_and_give_up_their_places(server, monkeypatch):
    monkeypatch.setattr(limits, "WATCHERS", 2)
    server.restart()
    server.create(candidates=["a"])
    server.play("v", [0])
    first = server.send("WatchDecisions", program_id="p")
    next(first)
    with refused("RESOURCE_EXHAUSTED", "watchers"):
        next(server.send("WatchDecisions", program_id="p"))
    first.cancel()
    eventually(
        lambda: server.send("WatchDecisions", program_id="nobody").code().name == "NOT_FOUND"
    )


def test_the_audit_trail_says_who_changed_what(api):
    api.create(candidates=list("abcde"))
    api.metadata = [("authorization", f"Bearer {api.create_key('release', 'admin')}")]
    api.call("UpdateProgram", program={"program_id": "p", "search": {"alpha": 0.1}})
    for _ in range(2):
        api.call("WithdrawCandidate", program_id="p", candidate_id="b")
        api.call("PauseProgram", program_id="p")
    events = api.send("ListAuditEvents", program_id="p").events
    assert [(each.actor, each.action, each.detail) for each in events] == [
        ("anonymous", "create_program", ""),
        ("anonymous", "submit_candidates", "a, b, c and 2 more"),
        ("release", "update_program", "search.alpha"),
        ("release", "withdraw_candidate", "b"),
        ("release", "pause_program", ""),
    ]
