"""Assignments and outcomes as plain JSON, from servers and from other sites' pages."""

from contextlib import closing

import httpx
import pytest

from allocator.errors import InvalidInput
from allocator.server import ServerSettings
from tests.harness import Server, refused

ASSIGNMENTS = "/v1/programs/p/assignments"
OUTCOMES = "/v1/programs/p/outcomes"
SHOP = "https://shop.example"


def test_assignments_are_those_that_grpc_gives(server, http):
    server.create(candidates=["a", "b"], search={"max_running": 2})
    batch = http.post(ASSIGNMENTS, json={"visitor_ids": ["u", 7, "", 1.5, None, "u"]}).json()
    expected = server.call("BatchAssign", program_id="p", visitor_ids=["u", "7", "", "", "", "u"])
    for each in expected["assignments"]:
        del each["payload_index"]
    assert batch == {"assignments": expected["assignments"]}
    single = http.post(ASSIGNMENTS, json={"visitor_id": 7}).json()
    assert single == {"assignment": expected["assignments"][1]}
    for body in ({}, {"visitor_id": "u", "visitor_ids": []}, {"visitor_ids": ["v"] * 2001}):
        assert http.post(ASSIGNMENTS, json=body).status_code == 400
    assert server.status().visitors == 2


def test_each_payload_can_be_sent_once(server, http):
    large = {"a": "a" * 2200, "control": "c" * 2200}
    variants = [{"candidate_id": "a", "payload": large["a"]}]
    server.create(default_payload=large["control"], ab_test={"variants": variants})
    asked = {"visitor_ids": [f"v{n}" for n in range(2000)]}
    with refused("RESOURCE_EXHAUSTED", "larger than max"):
        server.send("BatchAssign", program_id="p", **asked)
    asked["payloads_once"] = True
    reply = server.call("BatchAssign", program_id="p", **asked)
    assert sorted(reply["payloads"]) == sorted(large.values())
    for each in reply["assignments"]:
        assert "payload" not in each
        assert reply["payloads"][each["payload_index"]] == large[each["candidate_id"]]
    assert reply.pop("problems") == {}
    assert http.post(ASSIGNMENTS, json=asked).json() == reply


def test_a_null_field_is_an_absent_one(server, http):
    server.create(candidates=["a"])
    nulls = {"visitor_ids": None, "payloads_once": None}
    assert "assignment" in http.post(ASSIGNMENTS, json={"visitor_id": "v"} | nulls).json()
    outcome = {"visitor_id": "v", "assignment_id": None, "goalId": None, "value": 1}
    reply = http.post(OUTCOMES, json=outcome | {"outcomes": None}).json()
    assert reply["result"] == "OUTCOME_RESULT_RECORDED"
    outcomes = [outcome, outcome | {"value": None}]
    reply = http.post(OUTCOMES, json={"outcomes": outcomes, "validate_only": None}).json()
    assert reply["results"][0] == "OUTCOME_RESULT_DUPLICATE"
    assert reply["problems"] == {"1": "value is required"}


def from_page(origin):
    return {"origin": origin, "sec-fetch-site": "cross-site"}


def test_no_other_site_is_allowed_by_default(server, http):
    server.create()
    for method in ("OPTIONS", "POST"):
        reply = http.request(method, ASSIGNMENTS, headers=from_page(SHOP))
        assert reply.status_code == 403
        assert "access-control-allow-origin" not in reply.headers


@pytest.mark.parametrize("locked", [False, True])
def test_an_allowed_origin_reaches_the_routers_routes_and_no_others(sqlite_url, locked):
    with (
        closing(Server(sqlite_url, allow_origin=["HTTPS://Shop.example:443/"])) as server,
        httpx.Client(base_url=server.http_url, trust_env=False, headers=from_page(SHOP)) as page,
    ):
        server.create(candidates=["a"])
        if locked:
            page.headers["x-api-key"] = server.create_key("admin", "admin")
        asked = page.options(ASSIGNMENTS, headers={"x-api-key": ""})
        assert "authorization" in asked.headers["access-control-allow-headers"]
        replies = [
            asked,
            page.post(ASSIGNMENTS, json={"visitor_id": "v"}),
            page.post("/ofrep/v1/evaluate/flags/p", json={}),
            page.post("/v1/programs/absent/outcomes", json={"outcomes": []}),
        ]
        assert [each.status_code for each in replies] == [204, 200, 400, 404]
        assert {each.headers["access-control-allow-origin"] for each in replies} == {SHOP}
        for reply in (
            page.post("/programs/p/pause"),
            page.post(OUTCOMES, headers=from_page(f"{SHOP}.test"), json={"outcomes": []}),
        ):
            assert reply.status_code == 403
            assert "access-control-allow-origin" not in reply.headers


def test_a_beacon_carries_a_public_key_in_its_address(server, http):
    server.create(candidates=["a"])
    server.assign("v")
    public, secret = server.create_key("page", "public", ["p"], 1), server.create_key("r", "router")
    body = '{"visitor_id": "v", "value": 1}'
    beacon = {"content": body, "headers": {"content-type": "text/plain"}}
    assert http.post(OUTCOMES, params={"key": secret}, **beacon).status_code == 403
    reply = http.post(OUTCOMES, params={"key": public}, **beacon)
    assert reply.json()["result"] == "OUTCOME_RESULT_RECORDED"
    assert http.get("/metrics", headers={"x-api-key": public}).status_code == 403
    http.post(ASSIGNMENTS, params={"key": public}, json={"visitor_ids": ["v"] * 100})
    limited = http.post(OUTCOMES, params={"key": public}, **beacon)
    assert (limited.status_code, limited.headers["retry-after"]) == (429, "1")


def test_origins_come_from_the_environment_and_are_checked(monkeypatch):
    monkeypatch.setenv("ALLOCATOR_ALLOW_ORIGIN", f"{SHOP}, http://localhost:3000")
    assert ServerSettings.from_flags().allow_origin == [SHOP, "http://localhost:3000"]
    for origin in ("*", "null", "shop.example", f"{SHOP}/basket", "https://*.example"):
        with pytest.raises(InvalidInput, match=r"--allow-origin.* must be a scheme and a host"):
            ServerSettings.from_flags(allow_origin=[origin])


def test_a_bad_outcome_fails_alone(server, http):
    server.create(candidates=["a"])
    first, *_ = server.assign_all(["u", "v", "w"])
    cases = [
        ({"assignmentId": first.assignment_id, "value": True}, "RECORDED"),
        ({"visitor_id": "u", "value": 1}, "DUPLICATE"),
        ({"visitor_id": "u", "value": 0}, "CONFLICT"),
        ({"visitor_id": "v"}, "INVALID_VALUE"),
        ({"visitor_id": "v", "value": 2}, "INVALID_VALUE"),
        ({"visitor_id": "v", "value": "NaN"}, "INVALID_VALUE"),
        ("v", "INVALID_VALUE"),
        ({"visitor_id": "stranger", "value": 1}, "UNKNOWN_ASSIGNMENT"),
        ({"visitor_id": "w", "value": 1}, "RECORDED"),
    ]
    body = {"outcomes": [outcome for outcome, _ in cases]}
    rehearsal = http.post(OUTCOMES, json=body | {"validate_only": True}).json()
    assert server.status().outcomes == 0
    reply = http.post(OUTCOMES, json=body).json()
    assert reply == rehearsal
    assert reply["results"] == [f"OUTCOME_RESULT_{result}" for _, result in cases]
    assert list(reply["problems"]) == ["3", "4", "5", "6"]
    assert reply["problems"]["3"] == "value is required"
    assert server.status().outcomes == 2


def test_a_bad_report_names_its_fault(server, http):
    server.create()
    for body, words in [
        (b'{"visitor": "v", "value": 1}', "did you mean 'visitor_id'"),
        (b'{"visitor_id": 1.5, "value": 1}', "string or an integer"),
        (b'{"visitor_id": "v", "value": NaN}', "finite"),
        (b'{"visitor_id": "v", "value": 1%s}' % (b"0" * 400), "value"),
        (rb'{"\ud800": 1}', "has no key"),
        (rb'{"visitor_id": "\ud800", "value": 1}', "visitor_id"),
        (b'{"value": 1}', "visitor_id is empty"),
        (b'{"outcomes": 1}', "list"),
        (b'{"outcomes": [%s0]}' % (b"0," * 2000), "the limit is 2,000"),
    ]:
        reply = http.post(OUTCOMES, content=body)
        assert reply.status_code == 400, body[:50]
        assert words in reply.json()["error"]["message"]
    reply = http.post("/v1/programs/nope/outcomes", json={"visitor_id": "v", "value": 1})
    assert (reply.status_code, reply.json()["error"]["status"]) == (404, "NOT_FOUND")
    assert http.post(OUTCOMES, json={"outcomes": []}).json() == {"results": [], "problems": {}}
