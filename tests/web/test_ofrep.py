"""OFREP, through the stock OpenFeature provider and by hand, and the outcomes endpoint."""

import pytest
from openfeature import api as openfeature
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext

FLAG = "/ofrep/v1/evaluate/flags/p"
OUTCOMES = "/v1/programs/p/outcomes"


@pytest.fixture
def headers():
    return {}


@pytest.fixture
def flags(server, headers):
    provider = OFREPProvider(server.http_url, headers_factory=lambda: headers)
    provider.session.trust_env = False
    openfeature.set_provider(provider, "allocator")
    yield openfeature.get_client("allocator")
    openfeature.clear_providers()
    provider.session.close()


def test_an_evaluation_is_the_assignment_that_grpc_gives(server, flags):
    server.create(candidates=["a"])
    found = flags.get_object_details("p", {}, EvaluationContext("🙂 訪問者"))
    assert (found.value, found.variant, found.reason) == ({"text": "a"}, "a", "SPLIT")
    assert found.flag_metadata["assignment_id"] == server.assign("🙂 訪問者")["assignment_id"]
    assert server.status().visitors == 1


def test_each_type_of_payload_is_a_flag_of_that_type(server, flags):
    visitor = EvaluationContext("v")
    cases = {"boolean": True, "string": "hi", "integer": 7, "float": 2.5, "object": [1, {"a": 2}]}
    for kind, payload in cases.items():
        server.create(kind, default_payload=payload)
        found = getattr(flags, f"get_{kind}_details")(kind, type(payload)(), visitor)
        assert (found.value, found.variant, found.reason) == (payload, "default", "DEFAULT")
        assert found.flag_metadata["reason"] == "ASSIGNMENT_REASON_QUEUE_EMPTY"


def test_a_null_payload_leaves_the_default_to_the_callers_code(server, flags):
    server.create(default_payload=None)
    found = flags.get_string_details("p", "from code", EvaluationContext("v"))
    assert (found.value, found.error_code) == ("from code", None)


def test_the_control_is_a_variant(server, flags):
    server.create(ab_test={"variants": [{"candidate_id": "b", "payload": "new"}]})
    found = [flags.get_string_details("p", "", EvaluationContext(f"v{n}")) for n in range(40)]
    seen = {(each.variant, each.value, each.flag_metadata["control"]) for each in found}
    assert seen == {("control", "default", True), ("b", "new", False)}


def test_the_provider_understands_each_failure(server, flags):
    server.create()
    for flag, context, code in [
        ("p", None, "TARGETING_KEY_MISSING"),
        ("p", EvaluationContext(attributes={"plan": "free"}), "TARGETING_KEY_MISSING"),
        ("p", EvaluationContext("x" * 257), "INVALID_CONTEXT"),
        ("nope", EvaluationContext("v"), "FLAG_NOT_FOUND"),
        ("a/b", EvaluationContext("v"), "FLAG_NOT_FOUND"),
    ]:
        found = flags.get_string_details(flag, "fallback", context)
        assert (found.value, found.error_code) == ("fallback", code)
        assert found.error_message


def test_the_provider_sends_a_key(server, flags, headers):
    server.create()
    key = server.create_key("edge", "router")
    assert flags.get_string_value("p", "fallback", EvaluationContext("v")) == "fallback"
    headers["Authorization"] = f"Bearer {key}"
    assert flags.get_string_value("p", "fallback", EvaluationContext("v")) == "default"


def test_an_integer_id_is_its_text(server, http):
    server.create(candidates=["a"])
    for number in (0, 7, 2**70):
        reply = http.post(FLAG, json={"context": {"targetingKey": number}}).json()
        assert reply["metadata"]["assignment_id"] == server.assign(str(number))["assignment_id"]
        reported = http.post(OUTCOMES, json={"visitor_id": number, "value": 1})
        assert reported.json()["result"] == "OUTCOME_RESULT_RECORDED"
    server.assign("007")
    assert server.status().visitors == 4


def test_bad_requests_say_why_and_enrol_nobody(server, http):
    server.create(candidates=["a"])
    keyed = b'{"context": {"targetingKey": %s}}'
    cases = {
        "PARSE_ERROR": [b"{", b"[]", b"\xff\xfe", b"[" * 50_000, keyed % (b"9" * 5000)],
        "TARGETING_KEY_MISSING": [b"", b"{}", b'{"context": null}', keyed % b'""', keyed % b"null"],
        "INVALID_CONTEXT": [
            b'{"context": 3}',
            *(keyed % key for key in (b"true", b"1.5", b"{}", rb'"a\u0000"', rb'"\ud800"')),
        ],
    }
    for code, bodies in cases.items():
        for body in bodies:
            reply = http.post(FLAG, content=body)
            assert (reply.status_code, reply.json()["errorCode"]) == (400, code), body[:50]
            assert reply.json()["errorDetails"]
            assert reply.json()["key"] == "p"
    assert server.status().visitors == 0


def test_bulk_evaluation_enrols_nobody(server, http):
    server.create(candidates=["a"])
    reply = http.post("/ofrep/v1/evaluate/flags", json={"context": {"targetingKey": "v"}})
    assert (reply.status_code, reply.json()["flags"]) == (200, [])
    assert server.status().visitors == 0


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
