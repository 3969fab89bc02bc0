"""What webhooks are told, by a real server and each kind of program."""

import base64
import hmac

import pytest
import standardwebhooks

from tests.receiver import Receiver
from tests.service.test_autopilot import Shop
from tests.service.webhooks import collected, discover, field, hook, serve


@pytest.fixture
def server(sqlite_url):
    with serve(sqlite_url) as running:
        yield running


@pytest.fixture
def receiver():
    with Receiver() as running:
        yield running


def test_discoveries_and_every_change_of_default_arrive_signed_and_in_order(server, receiver):
    server.create()
    discover(server, "earlier")
    secret = hook(server, receiver.url)["secret"]
    server.submit(["poor"])
    server.play("poor", [0])
    discover(server, "a")
    for method in ("PromoteCandidate", "DemoteCandidate"):
        server.call(method, program_id="p", candidate_id="a")
    for change in ({"traffic_share": 0.5}, {"default_payload": "new"}):
        server.call("UpdateProgram", program={"program_id": "p"} | change)

    discovery, *changes = receiver.wait_for(4)
    assert discovery == {
        "type": "discovery",
        "timestamp": "2027-01-15T08:00:00.000Z",
        "data": {
            "program_id": "p",
            "text": f"“a”: {server.decisions()[2]['summary']}",
            "candidate_id": "a",
            "sequence": 3,
            "verdict": "discovered",
            "payload": {"text": "a"},
            "owner": "",
        },
    }
    assert {each["type"] for each in changes} == {"promotion"}
    assert field(changes, "change") == ["promoted", "demoted", "edited"]
    for _, headers, body, _ in receiver.posts:
        standardwebhooks.Webhook(secret).verify(body, headers)
        signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
        digest = hmac.digest(base64.b64decode(secret.removeprefix("whsec_")), signed, "sha256")
        assert headers["webhook-signature"] == f"v1,{base64.b64encode(digest).decode()}"


@pytest.mark.usefixtures("fixed_salt")
def test_an_autopilot_tells_of_each_champion_that_comes_or_goes(server, receiver):
    shop = Shop(server, {"a": 0.4})
    hook(server, receiver.url)
    shop.until_champion_is("a")
    shop.rates["a"] = 0.02
    shop.until_champion_is("")
    bodies = receiver.wait_for(3)
    assert [body["type"] for body in bodies] == ["discovery", "promotion", "promotion"]
    assert field(bodies, "change") == [None, "promoted", "demoted"]
    assert field(bodies[1:], "actor") == ["service"] * 2
    assert field(bodies, "candidate_id") == ["a"] * 3


def test_a_test_ends_once_with_its_last_variant(server, receiver):
    server.create(ab_test={"variants": [{"candidate_id": each, "payload": each} for each in "bc"]})
    hook(server, receiver.url)
    server.call("WithdrawCandidate", program_id="p", candidate_id="c")
    server.maintain()
    assert collected(server) == 0
    visitors = [f"v{index}" for index in range(2000)]
    controls = [each.control for each in server.assign_all(visitors)]
    server.report_all({v: int(i % 10 < (2 if controls[i] else 8)) for i, v in enumerate(visitors)})
    discovery, ending = receiver.wait_for(2)
    assert (discovery["type"], ending["type"]) == ("discovery", "test_ended")
    verdicts = {each["candidate_id"]: each["verdict"] for each in ending["data"]["decisions"]}
    assert verdicts == {"b": "discovered", "c": "withdrawn"}


def test_the_end_of_a_confirmation_is_told(server, receiver):
    server.create()
    discover(server, "a")
    hook(server, receiver.url)
    for method in ("ConfirmCandidate", "WithdrawCandidate"):
        server.call(method, program_id="p", candidate_id="a")
    [ending] = receiver.wait_for(1)
    assert ending["type"] == "test_ended"
    assert ending["data"]["text"].startswith("A confirmation has ended. “a”: ")


def test_a_warning_is_told_once_unless_it_stays_away_and_returns(server, receiver):
    def show_the_default_to(share, then_seconds):
        server.call("UpdateProgram", program={"program_id": "p", "traffic_share": 1 - share})
        server.maintain()
        server.advance(then_seconds)
        return collected(server)

    server.create()
    discover(server, "a")
    server.submit(["b"])
    server.call("PromoteCandidate", program_id="p", candidate_id="a")
    hook(server, receiver.url, kinds=["NOTICE_KIND_WARNING"])
    steps = [(0, 700), (0.5, 60), (0, 60), (0.5, 700), (0, 0)]
    assert [show_the_default_to(*step) for step in steps] == [1, 1, 1, 1, 2]
    assert field(receiver.wait_for(2), "warning") == ["promotion_unseen"] * 2


def test_a_queue_is_reported_each_time_that_it_runs_low(server, receiver):
    server.create()
    hook(server, receiver.url, kinds=["NOTICE_KIND_QUEUE_LOW"])
    for candidate_id in "ab":
        server.maintain()
        server.maintain()
        server.submit([candidate_id])
        server.play(candidate_id, [0])
    server.maintain()
    assert field(receiver.wait_for(3), "queued") == [0, 0, 0]
    assert collected(server) == 3


def test_a_chat_message_is_one_text_that_alerts_nobody(server, receiver):
    server.create()
    hook(server, receiver.url, format="WEBHOOK_FORMAT_TEXT")
    discover(server, "<!channel> @here [a](b) 猫")
    [body] = receiver.wait_for(1)
    assert list(body) == ["text"]
    assert body["text"].startswith("[p] “&lt;!channel&gt; @\u200bhere [a]\u200b(b) 猫”: Discovered")


def test_a_candidate_is_named_by_what_it_shows(server, receiver):
    server.create(ab_test={"variants": [{"candidate_id": "71d20da7", "payload": "Buy\nnow"}]})
    hook(server, receiver.url)
    server.call("WithdrawCandidate", program_id="p", candidate_id="71d20da7")
    [text] = field(receiver.wait_for(1), "text")
    assert text.startswith("The test has ended. “Buy now”: ")


def test_a_guardrails_stop_is_a_warning_that_names_the_guardrail(server, receiver):
    shop = Shop(server, {"a": 0.15}, guardrails=[{"goal_id": "errors", "lower_is_better": True}])
    hook(server, receiver.url, kinds=["NOTICE_KIND_WARNING"])
    shop.errors["a"] = 0.6
    shop.until(server.decisions)
    [notice] = receiver.wait_for(1)
    assert (notice["data"]["warning"], notice["data"]["candidate_id"]) == ("guardrail", "a")
    assert "on the guardrail errors" in notice["data"]["text"]
