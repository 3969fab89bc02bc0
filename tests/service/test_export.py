"""Exporting assignments and erasing visitors, through a real server."""

import json
import random
from contextlib import closing
from datetime import UTC, datetime

import pyarrow as pa
import pytest

from allocator.client import visitor_hash
from tests.harness import Api, Server, refused
from tests.store.databases import contents, restore, verified

pytestmark = pytest.mark.usefixtures("fixed_salt")

HOUR, DAY = 3600, 86_400
TEST = {
    "variants": [{"candidate_id": "new", "payload": "new"}],
    "goals": [{"goal_id": "purchase"}, {"goal_id": "spend", "numeric": True}],
    "fixed_horizon": {"visitors_per_arm": 1000},
}
LIFT = {"prior": {"lift": {"spread": 0.3}}, "target": {"lift": 0.05}, "baseline": 0.2}


def exported(api, program_id="p", page_size=0):
    rows, after = [], ""
    while True:
        reply = api.send(
            "ExportAssignments", program_id=program_id, after=after, page_size=page_size
        )
        rows += pa.ipc.open_stream(reply.arrow_stream).read_all().to_pylist()
        if not (after := reply.next_after):
            return rows


def column(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


def as_told(assignments):
    """What routers were told, in the order of an export."""
    told = {(a.assignment_id, a.candidate_id, a.control) for a in assignments if a.assignment_id}
    return sorted(told, key=lambda each: list(map(int, each[0].split("-")[:2])))


def browse_a_lift_search(api):
    """Candidates share a control, and most of them end. It returns the routers' answers."""
    api.create(candidates=map(str, range(12)), search=LIFT | {"max_running": 4, "horizon": 200})
    chance, answers = random.Random(0).random, []
    for hour in range(4):
        visitors = [f"{hour}-{index}" for index in range(500)]
        answers += api.assign_all(visitors)
        api.report_all({each: 1 for each in visitors if chance() < 0.3})
        api.advance(HOUR)
    assert len(api.decisions()) >= 4
    return answers


def test_a_row_says_who_saw_what_and_what_came_of_it(api):
    api.create(ab_test=TEST)
    assert exported(api) == []
    start = datetime.fromtimestamp(api.clock.now_ms / 1000, UTC)
    answers = [*api.assign_all(["buyer", "silent"])]
    api.report("buyer", 1)
    api.report("buyer", 0.1 + 0.2, goal_id="spend")
    api.advance(HOUR)
    answers += api.assign_all(["untracked"])
    api.call("PauseProgram", program_id="p")
    api.call("ResumeProgram", program_id="p", held_silence="HELD_SILENCE_VOID")
    answers += api.assign_all(["waiting", "early"])
    api.report("early", -5, goal_id="spend")

    rows, salt = exported(api), api.send("GetSalt", program_id="p").salt
    assert column(rows, "assignment_id", "candidate_id", "control") == as_told(answers)
    assert column(rows, "visitor_hash", "resolution", "outcome_purchase", "outcome_spend") == [
        (visitor_hash(salt, "buyer"), "resolved", 1, 0.1 + 0.2),
        (visitor_hash(salt, "silent"), "resolved", 0, 0),
        (visitor_hash(salt, "untracked"), "voided", None, None),
        (visitor_hash(salt, "waiting"), "unresolved", None, None),
        (visitor_hash(salt, "early"), "unresolved", None, -5),
    ]
    assert column(rows[1:2], "run", "position", "assign_time") == [(1, 1, start)]


def test_silence_is_what_it_counted_as_at_the_time(server):
    server.create(candidates=["a", "b"], search={"silence_value": 1})
    server.assign("quiet")
    server.play("v", [0] * 3)
    server.advance(HOUR)
    update = {"program_id": "p", "search": {"silence_value": 0}}
    server.call("UpdateProgram", program=update, update_mask="search.silenceValue")
    assert column(exported(server)[:2], "resolution", "outcome") == [
        ("resolved", 1),
        ("resolved", 0),
    ]


def test_candidates_that_shared_a_control_are_named_after_they_end(api):
    answers = browse_a_lift_search(api)
    rows = exported(api, page_size=700)
    assert column(rows, "assignment_id", "candidate_id", "control") == as_told(answers)
    assert sum(row["outcome"] == 1 for row in rows) == api.status().outcomes


def test_an_autopilot_is_exported_with_its_holdout_and_can_lose_a_visitor(server):
    server.create(candidates="abc", autopilot={"holdout_share": 0.1})
    visitors = [f"v{number}" for number in range(600)]
    answers = server.assign_all(visitors)
    server.report_all(dict.fromkeys(visitors[::5], 1))
    server.send("WithdrawCandidate", program_id="p", candidate_id="a")
    server.advance(HOUR)
    rows = exported(server)
    assert column(rows, "assignment_id", "candidate_id", "control") == as_told(answers)
    assert {row["candidate_id"] for row in rows} >= {"holdout", "a"}
    assert [row["outcome"] for row in rows] == [1, 0, 0, 0, 0] * 120
    assert server.send("EraseVisitor", visitor_id="v0").assignments == {"p": 1}
    verified(server.database_url)


def test_pages_of_any_size_cross_runs_and_what_was_pruned(database_url):
    with closing(Server(database_url, http_listen="off", retention_days=1)) as api:
        api.create(candidates="abcdef")
        api.play("old", [1, 0, 0, 0])
        api.advance(2 * DAY)
        kept = exported(api)
        api.play("new", [0, 1, 1, 1, 1, 1, 0])
        rows = exported(api)
        assert len(kept) < 4
        assert len(rows) == len(kept) + 7
        assert len({row["run"] for row in rows}) >= 3
        for page_size in (1, 2, 3, len(rows)):
            assert exported(api, page_size=page_size) == rows


def test_all_that_the_first_release_stored_is_exported(sqlite_url):
    restore(sqlite_url, "1.0.0")
    with closing(Server(sqlite_url, http_listen="off")) as api:
        api.metadata = [("authorization", f"Bearer {api.create_key('exporter', 'admin')}")]
        programs = [row.program_id for row in contents(sqlite_url)["programs"]]
        rows = sum(len(exported(api, each)) for each in programs)
    assert rows == verified(sqlite_url).assignments > 0


def test_bad_requests_are_refused_by_name(server):
    server.create()
    for after in ("7", "1-2", "1-2-0a1b2c3d'"):
        with refused("INVALID_ARGUMENT", "after is", "assignment_id"):
            server.send("ExportAssignments", program_id="p", after=after)
    with refused("INVALID_ARGUMENT", "page_size"):
        server.send("ExportAssignments", program_id="p", page_size=-1)
    with refused("INVALID_ARGUMENT", "visitor_id"):
        server.send("EraseVisitor")
    with refused("NOT_FOUND", "absent"):
        server.send("EraseVisitor", visitor_id="ada", program_id="absent")


def test_only_an_admin_of_the_program_may_see_or_erase_visitors(server):
    server.create()
    keys = [server.create_key(role, role) for role in ("team", "router")]
    for key in [*keys, server.create_key("other", "admin", ["other"])]:
        with closing(Api(server.address, key)) as api:
            for method, fields in [
                ("ExportAssignments", {"program_id": "p"}),
                ("GetSalt", {"program_id": "p"}),
                ("EraseVisitor", {"program_id": "p", "visitor_id": "ada"}),
                ("EraseVisitor", {"visitor_id": "ada"}),
            ]:
                with refused("PERMISSION_DENIED"):
                    api.send(method, **fields)


def traces_of(api, visitor_id, program_id):
    """The tables that hold the visitor's id, their key, or the part of it that a meter keeps."""
    digits = visitor_hash(api.send("GetSalt", program_id=program_id).salt, visitor_id)
    key = int.from_bytes(bytes.fromhex(digits), signed=True)
    forms = (visitor_id, str(key), digits[8:], str(key & 0xFFFFFFFF))
    tables = contents(api.database_url)
    return {
        name
        for name, rows in tables.items()
        if any(f in repr(list(map(tuple, rows))) for f in forms)
    }


def test_an_erased_visitor_leaves_no_trace_and_changes_no_decision(api):
    ada = "ada@example.com"
    api.create("search", candidates=["a", "b"])
    api.create("test", ab_test=TEST)
    api.create("empty")
    api.assign(ada, "empty")
    for program_id in ("search", "test", "search"):
        api.assign(ada, program_id)
        api.report(ada, 0, program_id)
        api.play(program_id, [1], program_id)
        api.advance(HOUR)
    api.call("ArchiveProgram", program_id="test")
    log, before = api.decisions("search"), exported(api, "search")
    assert log
    assert traces_of(api, ada, "search") == {"assignments", "states"}

    assert api.call("EraseVisitor", visitor_id=ada)["assignments"] == {"search": 2, "test": 1}
    assert not any(traces_of(api, ada, each) for each in ("search", "test", "empty"))
    assert api.decisions("search") == log
    verified(api.database_url)
    after, unchanged = exported(api, "search"), ("run", "position", "resolution", "outcome")
    assert column(after, *unchanged) == column(before, *unchanged)
    assert [row["visitor_hash"] for row in after].count(None) == 2
    events = api.call("ListAuditEvents")["events"]
    assert [e["program_id"] for e in events if e["action"] == "erase_visitor"] == ["search", "test"]
    assert ada not in json.dumps(events)
    assert api.call("EraseVisitor", visitor_id=ada)["assignments"] == {}


def test_erasure_takes_event_ids_and_the_covariates_that_are_not_yet_evidence(api):
    goal = {"goal_id": "spend", "event": "order", "aggregation": "AGGREGATION_SUM"}
    api.create(ab_test={"variants": TEST["variants"], "goals": [goal | {"covariate": "earlier"}]})
    for visitor_id, earlier in [("ada@x", 12.5), ("cy@x", None), ("bob@x", 7654.32)]:
        api.advance(HOUR)
        api.call("Assign", program_id="p", visitor_id=visitor_id, attributes={"earlier": earlier})
        order = {"event_id": "1", "visitor_id": visitor_id, "name": "order", "value": 5}
        api.call("Track", events=[order])
    assert column(exported(api), "covariate_earlier") == [(12.5,), (None,), (7654.32,)]

    for visitor_id in ("ada@x", "bob@x"):
        assert traces_of(api, visitor_id, "p") == {"assignments", "deliveries"}
        api.call("EraseVisitor", visitor_id=visitor_id)
        assert not traces_of(api, visitor_id, "p")
    assert traces_of(api, "cy@x", "p") == {"assignments", "deliveries"}
    api.advance(HOUR)
    rows = column(exported(api), "resolution", "outcome_spend", "covariate_earlier")
    assert rows == [("resolved", 5, 12.5), ("resolved", 5, None), ("resolved", 5, None)]
    verified(api.database_url)


def test_erasure_finds_event_ids_that_have_outlived_their_assignment(sqlite_url):
    with closing(Server(sqlite_url, http_listen="off", retention_days=1)) as api:
        goal = {"goal_id": "orders", "event": "order", "aggregation": "AGGREGATION_COUNT"}
        api.create(ab_test={"variants": TEST["variants"], "goals": [goal]})
        api.assign("ada@x")
        api.call("Track", events=[{"event_id": "1", "visitor_id": "ada@x", "name": "order"}])
        api.call("WithdrawCandidate", program_id="p", candidate_id="new")
        api.advance(2 * DAY)
        assert traces_of(api, "ada@x", "p") == {"deliveries"}
        api.call("EraseVisitor", visitor_id="ada@x")
        assert not traces_of(api, "ada@x", "p")


def test_an_erased_visitor_who_returns_is_a_new_one(api):
    api.create(ab_test=TEST)
    first = [each.assignment_id for each in api.assign_all(["ada", "bob"])]
    for visitor_id in ("ada", "bob"):
        api.send("EraseVisitor", visitor_id=visitor_id, program_id="p")
    assert api.report("ada", 1) == "UNKNOWN_ASSIGNMENT"
    assert api.report("", 1, assignment_id=first[0]) == "UNKNOWN_ASSIGNMENT"
    assert api.assign("ada")["assignment_id"].startswith("1-2-")
    assert api.report("ada", 1) == "RECORDED"
    api.advance(HOUR)
    assert column(exported(api), "outcome_purchase") == [(0,), (0,), (1,)]
    verified(api.database_url)


def test_erasing_visitors_of_a_shared_control_leaves_verify_intact(server):
    browse_a_lift_search(server)
    for index in range(20):
        assert server.send("EraseVisitor", visitor_id=f"0-{index}").assignments == {"p": 1}
    assert verified(server.database_url).decisions == len(server.decisions())
