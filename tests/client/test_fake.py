"""The fakes behave as the real clients do, wherever a router could tell."""

import uuid

import pytest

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
            for method in (client.assign, client.report):
                with pytest.raises(TypeError, match="visitor_id must be text or an integer"):
                    method("shop", wrong)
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
