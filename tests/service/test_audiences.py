"""Attributes, audiences and covariates, through a real server."""

import json
from contextlib import closing

import httpx
import pytest

from tests.harness import SEARCH, Server, refused
from tests.store.databases import contents, sql

VARIANTS = [{"candidate_id": "b", "payload": "b"}]
KINDS = [{"search": SEARCH}, {"ab_test": {"variants": VARIANTS}}, {"autopilot": {}}]
GERMAN_ADULTS = [{"attribute": "country", "one_of": ["DE"]}, {"attribute": "age", "at_least": 18}]
AUDIENCE = {"rules": [{"conditions": GERMAN_ADULTS}], "excluded_visitor_ids": ["staff-ana"]}
INSIDE, OUTSIDE = {"country": "DE", "age": 31}, {"country": "FR", "age": 31}
NOT_IN_AUDIENCE = "ASSIGNMENT_REASON_NOT_IN_AUDIENCE"


def create(api, kind=KINDS[1]):
    api.create(candidates=[] if "ab_test" in kind else ["a"], audience=AUDIENCE, **kind)


def assign(api, visitor_id, attributes):
    reply = api.call("Assign", program_id="p", visitor_id=visitor_id, attributes=attributes)
    return reply["assignment"]


def assign_all(api, attributes, prefix="v"):
    visitor_ids = [f"{prefix}{n}" for n in range(len(attributes))]
    return api.call("BatchAssign", program_id="p", visitor_ids=visitor_ids, attributes=attributes)


def post(server, path, **body):
    return httpx.post(server.http_url + path, json=body, trust_env=False)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: next(iter(kind)))
def test_only_the_audience_is_enrolled_and_stays_so(server, kind):
    create(server, kind)
    outside = assign(server, "v", OUTSIDE)
    assert (outside["reason"], outside["payload"]) == (NOT_IN_AUDIENCE, "default")
    assert outside["assignment_id"] == outside["candidate_id"] == ""
    assert assign(server, "staff-ana", INSIDE) == outside
    enrolled = assign(server, "v", INSIDE)
    assert enrolled["assignment_id"]
    assert assign(server, "v", OUTSIDE) == server.assign("v") == enrolled
    assert server.status().visitors == 1


def test_outsiders_cause_no_write_and_nothing_of_them_is_stored(api):
    create(api)
    assign(api, "v0", INSIDE | {"email": "ana@shop.example"})
    before = contents(api.database_url)
    assert "ana@" not in repr(before)
    assert "staff-ana" not in repr(before)
    assign(api, "u", OUTSIDE)
    assign(api, "u", {})
    assign(api, "staff-ana", INSIDE)
    assert assign_all(api, [OUTSIDE] * 3)["assignments"][2]["reason"] == NOT_IN_AUDIENCE
    api.maintain()
    assert contents(api.database_url) == before


def test_another_servers_update_of_the_audience_holds_at_once(api):
    create(api)
    with closing(Server(api.database_url, api.clock, http_listen="off")) as other:
        assert assign(other, "u", OUTSIDE)["reason"] == NOT_IN_AUDIENCE
        api.send("UpdateProgram", program={"program_id": "p"}, update_mask="audience")
        assert assign(other, "u", OUTSIDE)["assignment_id"]
        api.send("UpdateProgram", program={"program_id": "p", "audience": AUDIENCE})
        assert assign(other, "v", OUTSIDE)["reason"] == NOT_IN_AUDIENCE


def test_attributes_past_a_limit_are_refused_by_name_and_alone(server):
    create(server)
    too_much = {
        "attributes has 101 items; the limit is 100": {str(n): n for n in range(101)},
        "the attribute 'note' is 2,050 bytes long; the limit is 2,048": {"note": "é" * 1025},
        "is 257 bytes long; the limit is 256": {"n" * 257: 1},
    }
    for words, attributes in too_much.items():
        with refused("INVALID_ARGUMENT", words):
            assign(server, "v", attributes)
    reply = assign_all(server, [*too_much.values(), OUTSIDE, INSIDE | {"tags": [{}], "x": None}])
    reasons = [each["reason"].removeprefix("ASSIGNMENT_REASON_") for each in reply["assignments"]]
    assert reasons[:4] == ["INVALID_ATTRIBUTES"] * 3 + ["NOT_IN_AUDIENCE"]
    assert all(words in reply["problems"][str(n)] for n, words in enumerate(too_much))
    assert server.status().visitors == 1
    with refused("INVALID_ARGUMENT", "attributes has 1 items for 2 visitor_ids"):
        server.send("BatchAssign", program_id="p", visitor_ids=["u", "v"], attributes=[INSIDE])


def test_unusable_attributes_are_warned_of_on_every_server_until_they_are_mended(server):
    create(server)
    assign_all(server, [{"country": "DE", "age": "31"}, {"country": "DE"}, OUTSIDE, OUTSIDE])
    message = server.warnings()["UNUSABLE_ATTRIBUTE"]
    assert "'age' was missing for 25% and not a number for 25% of recent visitors" in message
    assign(server, "enrolled", INSIDE)
    server.restart()
    assert "missing for 20%" in server.warnings()["UNUSABLE_ATTRIBUTE"]
    assign_all(server, [OUTSIDE] * 50)
    assert "UNUSABLE_ATTRIBUTE" not in server.warnings()


def test_http_and_openfeature_carry_attributes(server):
    create(server)
    path, flag = "/v1/programs/p/assignments", "/ofrep/v1/evaluate/flags/p"
    assert post(server, path, visitor_id="a", attributes=INSIDE).json()["assignment"][
        "candidate_id"
    ]
    batch = post(server, path, visitor_ids=["b", "c", "x"], attributes=[None, INSIDE, 0]).json()
    assert [bool(each["assignment_id"]) for each in batch["assignments"]] == [False, True, False]
    assert batch["problems"] == {"2": "a visitor's attributes must be an object"}
    assert post(server, path, visitor_id="d", attributes=[INSIDE]).status_code == 400
    assert post(server, path, visitor_ids=["d"], attributes=INSIDE).status_code == 400
    assert post(server, flag, context=INSIDE | {"targetingKey": "e"}).json()["reason"] == "SPLIT"
    outside = post(server, flag, context=OUTSIDE | {"targetingKey": "f"}).json()
    assert (outside["value"], outside["metadata"]["reason"]) == ("default", NOT_IN_AUDIENCE)


def test_a_large_context_is_refused_only_by_a_program_that_reads_it(server):
    create(server)
    server.create("plain", ["a"])
    context = {"targetingKey": "v", "note": "x" * 3000}
    assert post(server, "/ofrep/v1/evaluate/flags/plain", context=context).json()["variant"] == "a"
    refusal = post(server, "/ofrep/v1/evaluate/flags/p", context=context).json()
    assert (refusal["errorCode"], "'note'" in refusal["errorDetails"]) == ("INVALID_CONTEXT", True)


def test_a_covariate_is_the_one_attribute_that_is_stored(api):
    goals = [{"goal_id": "spend", "numeric": True, "covariate": "earlier"}]
    api.create(ab_test={"variants": VARIANTS, "goals": goals})
    assign_all(api, [{"earlier": 12.5, "age": 31}, {"earlier": "12"}, {"earlier": 1e200}])
    assign(api, "v0", {"earlier": 99})
    api.report("v0", 3)
    stored = sql(api.database_url, "SELECT covariates FROM assignments ORDER BY position")
    assert [json.loads(text) for [text] in stored] == [[12.5], [None], [None]]
