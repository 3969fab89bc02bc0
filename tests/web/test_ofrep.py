"""OFREP, through the stock OpenFeature providers and by hand."""

import json
import shutil
import subprocess
from pathlib import Path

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
        assert (found.value, found.variant, found.reason) == (payload, "default", "STATIC")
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


def test_a_candidates_id_is_never_mistaken_for_the_default_or_the_control(server, flags):
    ids = ["default", "control", "candidate:default", "candidate:a"]
    server.create(candidates=ids, search={"max_running": 4}, traffic_share=0.7)
    found = [flags.get_object_details("p", {}, EvaluationContext(f"v{n}")) for n in range(60)]
    assert {each.variant for each in found if each.variant} == {
        *("candidate:default", "candidate:control", "candidate:candidate:default", "candidate:a")
    }
    found = [flags.get_string_details("p", "", EvaluationContext(f"v{n}")) for n in range(60)]
    assert {each.variant for each in found if each.variant} == {"default"}


def test_one_fraction_makes_all_of_a_programs_numbers_floats(server, flags):
    def values(program_id):
        visitors = (EvaluationContext(f"v{n}") for n in range(40))
        return {flags.get_float_value(program_id, 0.0, visitor) for visitor in visitors}

    for name, default, variant in [("a", 1.5, 2.0), ("b", 2.0, 1.5)]:
        variants = [{"candidate_id": "x", "payload": variant}]
        server.create(name, default_payload=default, ab_test={"variants": variants})
        assert values(name) == {1.5, 2.0}

    server.create(default_payload=2, traffic_share=0.5)
    assert flags.get_integer_value("p", 0, EvaluationContext("v")) == 2
    later = [{"candidate_id": "x", "payload": 1e-7}]
    server.send("SubmitCandidates", program_id="p", candidates=later)
    assert values("p") == {1e-7, 2.0}


@pytest.mark.skipif(not shutil.which("npm"), reason="needs node and npm")
def test_the_javascript_provider(server, tmp_path):
    shutil.copytree(Path(__file__).with_name("ofrep_js"), tmp_path / "js")
    install = ["npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"]
    subprocess.run(install, cwd=tmp_path / "js", check=True, timeout=300)
    server.create("running", candidates=["a"])
    server.create("idle", default_payload={"text": "usual"})
    server.create("bare", default_payload=None)
    key = server.create_key("edge", "router")
    command = ["node", tmp_path / "js" / "evaluate.mjs", server.http_url, key]
    found = json.loads(subprocess.check_output([*command, "running", "idle", "bare"], timeout=60))
    assert found["core"] == [
        {"value": {"text": "a"}, "variant": "a", "reason": "SPLIT"},
        {"value": {"text": "usual"}, "variant": "default", "reason": "STATIC"},
        {"value": {"text": "from code"}, "variant": "default", "reason": "STATIC"},
    ]
    assert found["provider"][:2] == found["core"][:2]
    # This version predates replies without a value. It logs an error, but shows the right thing.
    assert found["provider"][2]["value"] == {"text": "from code"}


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


@pytest.mark.parametrize(("header", "form"), [("Authorization", "Bearer {}"), ("X-API-Key", "{}")])
def test_the_provider_sends_a_key(server, flags, headers, header, form):
    server.create()
    key = server.create_key("edge", "router")
    assert flags.get_string_value("p", "fallback", EvaluationContext("v")) == "fallback"
    headers[header] = form.format(key)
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
