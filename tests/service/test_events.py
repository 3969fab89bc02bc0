"""Track: fan-out, retries, aggregation, and how events meet windows and held silence."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import psycopg
import pytest

from allocator.v1.router_service_pb2 import OutcomeResult, TrackRequest
from tests.harness import Api, Server, metric, refused
from tests.store.databases import contents, sql, verified

HOUR, DAY = 3600, 86_400
VARIANTS = [{"candidate_id": "b", "payload": "b"}]


def goal(aggregation, event="purchase"):
    return {"goal_id": aggregation, "event": event, "aggregation": f"AGGREGATION_{aggregation}"}


def create(api, program_id="p", goals=("SUM",), **program):
    goals = [goal(each) if isinstance(each, str) else each for each in goals]
    api.create(program_id, ab_test={"variants": VARIANTS, "goals": goals}, **program)


def event(visitor_id, value=0, event_id="", name="purchase"):
    return {"visitor_id": visitor_id, "name": name, "value": value, "event_id": event_id}


def track(api, *events, **options):
    request = TrackRequest(events=events, **options)
    reply = api.router.Track(request, metadata=api.metadata, timeout=60)
    return [OutcomeResult.Name(each).removeprefix("OUTCOME_RESULT_") for each in reply.results]


def totals(api, program_id="p"):
    """Each goal's resolved total over all arms."""
    arms = api.send("GetAbTestResults", program_id=program_id).arms
    return [
        sum(each.total for each in goals) for goals in zip(*(a.goals for a in arms), strict=True)
    ]


def test_purchases_add_up_when_the_window_ends_and_a_refund_is_no_order(api):
    create(api, goals=["SUM", "COUNT", "ANY"])
    api.assign_all(["buyer", "refunded", "silent"])
    assert track(api, event("buyer", 20), event("buyer", 35)) == ["RECORDED"] * 2
    assert (
        track(api, event("buyer", 20), event("buyer", -15), event("refunded", -4))
        == ["RECORDED"] * 3
    )
    api.advance(HOUR - 1)
    assert api.status().unresolved_visitors == 3
    assert track(api, event("buyer", 1)) == ["RECORDED"]
    api.advance(1)
    assert track(api, event("buyer", 100), event("silent", 100)) == ["LATE"] * 2
    assert totals(api) == [57, 4, 1]
    verified(api.database_url)


def test_any_event_resolves_its_visitor_at_once_and_converts_them_once(server):
    create(server, goals=["ANY"])
    server.assign("v")
    assert track(server, event("v", 0, "1"), event("v", 9, "2")) == ["RECORDED", "DUPLICATE"]
    assert totals(server) == [1]


def test_an_event_reaches_each_program_that_listens_and_has_the_visitor(api):
    for program_id in ("one", "two", "stranger", "archived"):
        create(api, program_id)
    create(api, "deaf", [goal("SUM", "signup")])
    for program_id in ("one", "two", "deaf", "archived"):
        api.assign("v", program_id)
    api.send("ArchiveProgram", program_id="archived")
    sent = event("v", 5), event("nobody", 5), event("v", 5, name="Purchase")
    assert track(api, *sent) == ["RECORDED", "UNKNOWN_ASSIGNMENT", "NO_LISTENER"]
    assert [api.status(each).outcomes for each in ("one", "two", "deaf", "archived")] == [
        1,
        1,
        0,
        0,
    ]


def test_events_of_strangers_cause_no_write_and_hide_no_visitor(server):
    create(server)
    server.assign("v")
    strangers = [event(f"stranger{n}", 1) for n in range(40)]
    before = contents(server.database_url)
    assert track(server, *strangers) == ["UNKNOWN_ASSIGNMENT"] * 40
    assert contents(server.database_url) == before
    assert track(server, *strangers, event("v", 1))[-2:] == ["UNKNOWN_ASSIGNMENT", "RECORDED"]


def test_an_id_counts_once_across_batches_restarts_and_racing_servers(api):
    with closing(Server(api.database_url, api.clock, http_listen="off")) as other:
        assert track(other, event("v")) == ["NO_LISTENER"]
        create(api)
        api.assign_all([f"v{n}" for n in range(10)])
        orders = [event(f"v{n % 10}", 1, f"order{n}") for n in range(60)]
        with ThreadPoolExecutor(4) as threads:
            sends = [
                (each, orders[n : n + 6] * 2) for n in range(0, 60, 6) for each in (api, other)
            ]
            replies = list(threads.map(lambda send: track(send[0], *send[1]), sends))
    results = [each for reply in replies for each in reply]
    assert (results.count("RECORDED"), results.count("DUPLICATE")) == (60, 180)
    api.restart()
    assert track(api, orders[0], orders[0] | {"value": 2}) == ["DUPLICATE", "CONFLICT"]
    api.advance(HOUR)
    assert track(api, orders[0]) == ["DUPLICATE"]
    assert totals(api) == [60]


def test_an_id_is_its_visitors_and_its_names_own(server):
    create(server, goals=[goal("SUM"), goal("COUNT", "delivery")])
    server.assign_all(["u", "v"])
    sent = event("u", 1, "7"), event("v", 1, "7"), event("v", 1, "7", "delivery")
    assert track(server, *sent) == ["RECORDED"] * 3


def test_a_retry_does_not_count_for_the_visitors_next_assignment(api):
    api.create(candidates=["a"], autopilot={"metric": {"event": "purchase"}})
    first = api.assign("v")["assignment_id"]
    assert track(api, event("v", 1, "order")) == ["RECORDED"]
    api.advance(6 * DAY)
    assert api.assign("v")["assignment_id"] not in ("", first)
    assert track(api, event("v", 1, "order")) == ["DUPLICATE"]
    assert sql(api.database_url, "SELECT count(value) FROM assignments") == [(1,)]
    assert track(api, event("v", 1, "another")) == ["RECORDED"]


def test_ids_are_forgotten_a_week_after_their_window_however_long_it_was_held(api):
    def remembered(after_seconds):
        api.advance(after_seconds)
        return sql(api.database_url, "SELECT count(*) FROM deliveries")[0][0]

    create(api)
    create(api, "paused")
    api.assign("v")
    api.assign("v", "paused")
    api.send("PauseProgram", program_id="paused")
    track(api, event("v", 1, "order"))
    api.advance(HOUR)
    assert remembered(7 * DAY) == 2
    assert remembered(1) == 1
    assert track(api, event("v", 1, "order")) == ["DUPLICATE"]
    api.send("ResumeProgram", program_id="paused")
    assert remembered(7 * DAY - 1) == 1
    assert remembered(2) == 0
    assert track(api, event("v", 1, "order")) == ["LATE"]
    assert totals(api) == totals(api, "paused") == [1]


def test_a_locked_program_keeps_events_from_no_other_and_a_retry_completes_them(
    postgres_url, monkeypatch
):
    monkeypatch.setattr("allocator.store.writer.LOCK_WAIT_MS", 100)
    with closing(Server(postgres_url, http_listen="off")) as api:
        for program_id in ("locked", "free"):
            create(api, program_id)
            api.assign("v", program_id)
        with psycopg.connect(postgres_url) as rival:
            rival.execute("SELECT 1 FROM states WHERE program = 1 FOR UPDATE")
            with refused("UNAVAILABLE"):
                track(api, event("v", 5, "order"))
            assert [api.status(each).outcomes for each in ("locked", "free")] == [0, 1]
        assert track(api, event("v", 5, "order")) == ["RECORDED"]
        api.advance(HOUR)
        assert totals(api, "locked") == totals(api, "free") == [5]


def test_a_bad_event_fails_alone_with_its_reason(server):
    create(server)
    server.assign("v")
    bad = {
        "visitor_id is empty": event(""),
        "visitor_id contains a NUL": event("v\0"),
        "name is empty": event("v", name=""),
        "name is 257 bytes": event("v", name="n" * 257),
        "event_id is 258 bytes": event("v", event_id="é" * 129),
        "value is nan": event("v", math.nan),
        "value is -1e+16": event("v", -1e16),
    }
    reply = server.router.Track(TrackRequest(events=[*bad.values(), event("v", 3, "i" * 256)]))
    names = [OutcomeResult.Name(each) for each in reply.results]
    assert names == ["OUTCOME_RESULT_INVALID_VALUE"] * len(bad) + ["OUTCOME_RESULT_RECORDED"]
    assert [reply.problems[n][: len(words)] for n, words in enumerate(bad)] == list(bad)
    assert track(server) == []
    assert metric(server, "allocator_outcomes_total", program="", result="invalid_value") == len(
        bad
    )
    with refused("INVALID_ARGUMENT", "events has 2,001 items"):
        track(server, *[event("v")] * 2001)


def test_a_report_is_a_first_value_that_events_add_to(server):
    create(server)
    server.assign_all(["reported", "tracked"])
    assert server.report("reported", 10) == "RECORDED"
    assert server.status().unresolved_visitors == 2
    assert track(server, event("reported", 1), event("tracked", 2)) == ["RECORDED"] * 2
    assert server.report("tracked", 50) == "CONFLICT"
    server.advance(HOUR)
    assert totals(server) == [13]
    verified(server.database_url)


def test_an_event_cannot_overturn_a_report_that_may_be_evidence_already(server):
    create(server, goals=["ANY"])
    server.play("v", [0])
    assert track(server, event("v0")) == ["CONFLICT"]
    verified(server.database_url)


def test_a_rehearsal_stores_nothing(server):
    create(server)
    server.assign("v")
    before, sent = contents(server.database_url), [event("v", 1, "order")] * 2
    assert track(server, *sent, validate_only=True) == ["RECORDED", "DUPLICATE"]
    assert contents(server.database_url) == before
    assert track(server, *sent) == ["RECORDED", "DUPLICATE"]


def test_a_public_key_tracks_over_http_in_its_own_programs_alone(sqlite_url):
    shop = "https://shop.example"
    with closing(Server(sqlite_url, allow_origin=[shop])) as server:
        for program_id in ("p", "private"):
            create(server, program_id)
            server.assign("7", program_id)
        key = server.create_key("page", "public", ["p"])

        def post(**body):
            url, headers = f"{server.http_url}/v1/events?key={key}", {"origin": shop}
            return httpx.post(url, json=body, headers=headers, trust_env=False)

        sent = [event(7, 2.5, 1001), event(7, "much"), [], {"visitor_id": "7", "nme": "purchase"}]
        reply = post(events=sent)
        assert reply.headers["access-control-allow-origin"] == shop
        results, problems = reply.json().values()
        assert results == ["OUTCOME_RESULT_RECORDED"] + ["OUTCOME_RESULT_INVALID_VALUE"] * 3
        assert "value" in problems["1"]
        assert "did you mean 'name'" in problems["3"]
        assert post(events=sent, validate_only=True).status_code == 403
        assert "events is required" in post().text
        with closing(Api(server.address, server.create_key("admin", "admin"))) as admin:
            assert [admin.status(each).outcomes for each in ("p", "private")] == [1, 0]


@pytest.mark.usefixtures("fixed_salt")
def test_silence_is_held_when_events_stop_and_its_visitors_are_voided(server):
    def visit(name, tracked=True):
        server.assign_all([f"{name}{n}" for n in range(400)])
        if tracked:
            track(server, *(event(f"{name}{n}", 10) for n in range(0, 400, 4)))
        server.advance(HOUR)

    create(server)
    visit("before")
    visit("during", tracked=False)
    assert "send the event 'purchase'" in server.warnings()["NO_OUTCOMES"]
    assert server.status().unresolved_visitors == 400
    visit("after")
    server.advance(HOUR)
    status = server.status()
    assert (status.voided_visitors >= 400, status.unresolved_visitors) == (True, 0)
    assert server.warnings() == {}
    verified(server.database_url)


def test_late_first_purchases_are_warned_of_and_late_repeats_are_not(server):
    create(server)
    visitors = [f"v{n}" for n in range(20)]
    server.assign_all(visitors)
    track(server, *(event(each, 1) for each in visitors[:10]))
    server.advance(3 * HOUR)
    assert set(track(server, *(event(each, 1) for each in visitors[:10]))) == {"LATE"}
    assert server.warnings() == {}
    track(server, *(event(each, 1) for each in visitors[10:]))
    assert server.warnings()["LATE_OUTCOMES"].startswith("50% of recent conversions")


def test_a_goal_that_gets_nothing_is_named_until_it_does(server):
    create(server, goals=[goal("SUM"), goal("ANY", "signup")])
    server.assign_all([f"v{n}" for n in range(20)])
    track(server, *(event(f"v{n}", 1) for n in range(20)))
    assert "goal 'ANY'" in server.warnings()["GOAL_WITHOUT_OUTCOMES"]
    assert "'signup'" in server.warnings()["GOAL_WITHOUT_OUTCOMES"]
    track(server, event("v0", name="signup"))
    assert server.warnings() == {}
