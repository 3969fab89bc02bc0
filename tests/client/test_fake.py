"""The fakes behave as the real clients do, wherever a router could tell."""

import uuid
from decimal import Decimal

import numpy as np
import pytest
from starlette.datastructures import URL

from allocator.client import Assignment, AsyncClient, Client, FakeAsyncClient, FakeClient, Outcome
from tests.client.shop import PATIENCE_SECONDS, SHOWN, run_python


@pytest.fixture(params=["real", "fake"])
def client(request):
    if request.param == "fake":
        return FakeClient({"shop": SHOWN})
    return Client(request.getfixturevalue("service").address, timeout_seconds=PATIENCE_SECONDS)


def test_a_router_cannot_tell_the_fake_from_the_real_client(client):
    visitor = uuid.UUID("12345678-1234-5678-1234-567812345678")
    with client:
        client.assign("shop", visitor).payload.clear()
        shown = client.assign("shop", visitor)
        assert shown == client.assign("shop", str(visitor))
        assert all([shown.payload, shown.assignment_id, shown.candidate_id, not shown.error])
        assert client.assign("absent", visitor, default=1)[:5] == (1, "fallback", "", "", False)
        for wrong in (None, 7.0, True, b"7"):
            for method in (client.assign, client.report, client.track):
                with pytest.raises(TypeError, match="visitor_id must be text or an integer"):
                    method("shop", wrong)
        with pytest.raises(TypeError, match="attribute 'tags' must be text, a number or a bool"):
            client.assign("shop", visitor, attributes={"tags": ["a"]})
        assert client.flush()
    assert client.assign("shop", visitor, default=1).error == "the client is closed"


def test_the_fake_shows_what_it_is_told_and_keeps_what_it_is_given():
    client = FakeClient({"shop": lambda visitor: Assignment(None, "paused")})
    assert client.assign("shop", 7, default="mine")[:2] == ("mine", "paused")
    client.payloads["shop"] = False
    assert client.assign("shop", 8, default="mine").payload is False
    client.report("shop", uuid.UUID(int=0), 2, goal_id="spend")
    assert client.assigned == [("shop", "7"), ("shop", "8")]
    assert client.outcomes == [Outcome("shop", str(uuid.UUID(int=0)), 2.0, "", "spend")]
    assert isinstance(client, Client)
    assert isinstance(FakeAsyncClient(), AsyncClient)


def test_attributes_are_sent_as_texts_numbers_and_booleans():
    client = FakeClient()
    given = {"spend": Decimal("19.5"), "age": np.int64(31), "member": True, "agent": "a\udc80"}
    missing = {"country": None, "score": float("nan")}
    client.assign("shop", "ada", attributes=given | missing | {"team": uuid.UUID(int=0)})
    sent = {"spend": 19.5, "age": 31, "member": True, "agent": "a?", "team": str(uuid.UUID(int=0))}
    assert client.attributes == [sent]
    assert client.attributes[0]["member"] is True


def test_a_preview_is_read_from_whatever_a_framework_calls_a_url():
    client, query = FakeClient(), "a=1&allocator_preview=shop%7E1~2~f"
    for source in (URL(f"http://shop.example/?{query}"), query.encode(), None, URL("/a~1~2~f")):
        client.assign("shop", "ada", preview=source)
    assert client.preview_tokens == ["shop~1~2~f", "shop~1~2~f", "", ""]


def test_an_exposure_callback_that_raises_spoils_no_page(caplog):
    client = FakeClient({"shop": 35}, on_exposure=lambda exposure: 1 / 0)
    assert client.assign("shop", "ada").payload == 35
    assert "on_exposure raised" in caplog.text


def test_the_fake_starts_no_thread():
    source = """
import threading
from allocator.client import FakeClient

client = FakeClient({"shop": 1})
client.assign("shop", "ada")
client.report("shop", "ada")
print(threading.active_count())
"""
    assert run_python(source) == "1\n"
