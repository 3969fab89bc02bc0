"""The SDK against a real server. Each test that takes `connect` runs with both clients."""

import asyncio
import logging
import pickle
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from allocator import limits
from allocator.client import (
    AsyncClient,
    Client,
    Drop,
    Event,
    Tls,
    assigner,
    connection,
    context,
    lanes,
)
from tests.certificates import write_certificates
from tests.client.relay import Relay
from tests.client.shop import PATIENCE_SECONDS, PROGRAM, SHOWN, counts, run_python
from tests.harness import Server, eventually

MINE = {"title": "the caller's"}


class Blocking:
    """An AsyncClient on a loop of its own, behind the interface of Client."""

    def __init__(self, *arguments, **options):
        self._client = AsyncClient(*arguments, **options)
        self.report = self._client.report

    def assign(self, *arguments, **options):
        return asyncio.run(self._client.assign(*arguments, **options))

    def flush(self, *arguments):
        return asyncio.run(self._client.flush(*arguments))

    def close(self, *arguments):
        asyncio.run(self._client.close(*arguments))


@pytest.fixture
def relay(service, monkeypatch):
    # These tests count calls, so a slow one must not be sent a second time.
    monkeypatch.setattr(assigner, "PATIENCE_SECONDS", PATIENCE_SECONDS)
    relay = Relay(service.address)
    yield relay
    relay.close()


@pytest.fixture(params=[Client, Blocking], ids=["threads", "asyncio"])
def connect(request, drops):
    clients = []

    def connect(address, **options):
        usual = {"timeout_seconds": PATIENCE_SECONDS, "on_drop": drops.append}
        clients.append(request.param(address, **usual | options))
        return clients[-1]

    yield connect
    for client in clients:
        client.close(0)


def test_each_caller_gets_their_own_payload_or_their_default(service, connect):
    client = connect(service.address)
    service.send("PauseProgram", program_id="shop")
    client.assign("shop", "a").payload.clear()
    assert client.assign("shop", "b")[:2] == ({"title": "usual"}, "paused")
    service.send("UpdateProgram", program={"program_id": "shop"}, update_mask="defaultPayload")
    assert client.assign("shop", "c", default=MINE)[:2] == (MINE, "paused")


def test_calls_that_arrive_during_a_call_share_the_next_and_bad_ids_fail_alone(service, relay):
    bad = ["", "x" * 5_000_000, "\ud800", "a\0b"]
    good = [f"v{n}" for n in range(1200)]

    async def visit():
        async with AsyncClient(relay.address, timeout_seconds=PATIENCE_SECONDS) as client:
            relay.gate.clear()
            first = asyncio.create_task(client.assign("shop", "first"))
            await asyncio.to_thread(relay.arrived.acquire)
            left = asyncio.create_task(client.assign("shop", "left"))
            rest = asyncio.gather(*(client.assign("shop", each) for each in bad + good))
            await asyncio.sleep(0)
            left.cancel()
            relay.gate.set()
            await first
            return await rest

    got = asyncio.run(visit())
    assert list(map(len, relay.batches)) == [1, 999, 205]
    assert {each.reason for each in got[:4]} == {"invalid_visitor_id"}
    stored = service.send("BatchAssign", program_id="shop", visitor_ids=good).assignments
    assert [each.assignment_id for each in got[4:]] == [each.assignment_id for each in stored]
    assert counts(service) == (1201, 0)


def test_each_payload_is_asked_for_once_and_an_older_server_is_understood(service, relay):
    async def visit():
        async with AsyncClient(relay.address, timeout_seconds=PATIENCE_SECONDS) as client:
            return await asyncio.gather(*(client.assign("shop", n) for n in range(500)))

    got, once = asyncio.run(visit()), relay.reply_bytes
    relay.is_old, relay.reply_bytes = True, 0
    assert asyncio.run(visit()) == got
    assert {str(each.payload) for each in got} == {
        str(dict(sorted(each.items()))) for each in (SHOWN, PROGRAM["default_payload"])
    }
    assert once < 0.6 * relay.reply_bytes


def test_threads_share_a_client(service, connect, drops):
    client = connect(service.address)
    visitors = [f"v{n}" for n in range(200)]

    def visit(visitor):
        assignment = client.assign("shop", visitor)
        client.report("shop", visitor)
        return assignment.assignment_id

    with ThreadPoolExecutor(16) as pool:
        got = list(pool.map(visit, visitors))
    client.close(PATIENCE_SECONDS)
    stored = service.send("BatchAssign", program_id="shop", visitor_ids=visitors).assignments
    assert got == [each.assignment_id for each in stored]
    assert (counts(service), drops) == ((200, 200), [])


def test_an_outcome_does_not_overtake_its_assignment(service, relay, drops):
    options = {"timeout_seconds": PATIENCE_SECONDS, "on_drop": drops.append}
    with Client(relay.address, **options) as client, ThreadPoolExecutor() as pool:
        relay.gate.clear()
        pool.submit(client.assign, "shop", "ada")
        relay.arrived.acquire()
        client.report("shop", "ada")
        overtook = relay.arrived.acquire(timeout=0.1)
        relay.gate.set()
    assert (overtook, counts(service), drops) == (False, (1, 1), [])


def test_a_server_that_stops_and_comes_back_loses_nothing(service, connect, drops, caplog):
    before = connect(service.address).assign("shop", "secret-visitor")
    client = connect(service.address, timeout_seconds=0.2)
    eventually(lambda: client.assign("shop", "secret-visitor") == before)

    service.stop()
    client.report("shop", "secret-visitor")
    assert client.assign("shop", "secret-visitor", default=MINE)[:2] == (MINE, "fallback")
    # Once the outage is older than a deadline, callers get its cause without waiting for theirs.
    eventually(lambda: client.assign("shop", "secret-visitor").error.startswith("UNAVAILABLE"))
    assert not client.flush(0.01)

    service.start()
    assert client.flush(PATIENCE_SECONDS)
    eventually(lambda: client.assign("shop", "secret-visitor") == before)
    assert (counts(service), drops) == ((1, 1), [])
    logged = [each.getMessage() for each in caplog.records if each.name == "allocator.client"]
    assert any("fell back" in line for line in logged)
    assert not any("secret" in line for line in logged)


def test_the_buffer_is_bounded_and_every_drop_is_reported(service, connect, drops, caplog):
    service.stop()
    client = connect(service.address, max_buffered_outcomes=3)
    for visitor in "abcde":
        client.report("shop", visitor)
    client.close(0.05)
    client.report("shop", "f")
    assert [drop.visitor_id for drop in drops] == list("deabcf")
    assert [drop.cause for drop in drops] == ["buffer_full"] * 2 + ["closed"] * 4
    assert client.assign("shop", "a").error == "the client is closed"
    assert "outcomes dropped (closed): 3 in all" in caplog.text


def test_outcomes_that_the_server_turns_down_are_reported(service, connect, drops):
    client = connect(service.address)
    for visitor in ("ada", "bob"):
        client.assign("shop", visitor)
    for visitor, value in [("ada", 1), ("ada", 0), ("bob", 2), ("cy", 1), ("\ud800", 1)]:
        client.report("shop", visitor, value)
    assert client.flush(PATIENCE_SECONDS)
    service.advance(2 * 3600)
    client.report("shop", "bob")
    assert client.flush(PATIENCE_SECONDS)
    client.report("nope", "ada")
    client.close(PATIENCE_SECONDS)
    unknown = ["unknown_assignment"] * 2
    assert [drop.cause for drop in drops] == [
        "conflict",
        "invalid_value",
        *unknown,
        "late",
        "refused",
    ]
    assert drops[0] == Drop("conflict", "another value was stored before", "shop", "ada", 0, "", "")
    assert "takes 0 or 1" in drops[1].detail


def test_a_failing_callback_does_not_stop_delivery(service, caplog):
    with Client(service.address, timeout_seconds=PATIENCE_SECONDS, on_drop=lambda _: 1 / 0) as c:
        c.assign("shop", "ada")
        c.report("shop", "nobody")
        c.report("shop", "ada")
    assert counts(service) == (1, 1)
    assert ("allocator.client", logging.ERROR, "on_drop raised") in caplog.record_tuples


def test_a_refusal_is_not_retried(relay, connect):
    got = connect(relay.address).assign("nope", "ada", default=MINE)
    assert (got.payload, len(relay.batches)) == (MINE, 1)
    assert got.error.startswith("NOT_FOUND")


def test_closing_ends_the_clients_threads(service):
    before = set(threading.enumerate())
    with Client(service.address, timeout_seconds=PATIENCE_SECONDS) as client:
        client.assign("shop", "ada")
        client.report("shop", "ada")
        started = set(threading.enumerate()) - before
    own = {
        (t.name, t.is_alive()) for t in started if t.name in ("allocator-client", "allocator-call")
    }
    assert own == {("allocator-client", False), ("allocator-call", False)}


def test_keys(service):
    key, other = (
        service.create_key("router", "router"),
        service.create_key("other", "router", ["other"]),
    )
    errors = []
    for api_key in (f"{key}\n", other, "alc_wrong", None):
        with Client(service.address, api_key=api_key, timeout_seconds=PATIENCE_SECONDS) as client:
            errors.append(client.assign("shop", "ada").error.partition(":")[0])
    assert errors == ["", "PERMISSION_DENIED", "UNAUTHENTICATED", "UNAUTHENTICATED"]


@pytest.mark.parametrize("mutual", [False, True])
def test_tls(service, tmp_path, mutual):
    settings, ca = write_certificates(tmp_path), tmp_path / "ca.pem"
    right = Tls(ca, tmp_path / "client.pem", tmp_path / "client.key") if mutual else Tls(ca)
    settings["tls_client_ca"] = ca if mutual else None
    service.stop()
    with closing(Server(service.database_url, **settings)) as secure:
        with Client(secure.address, tls=right, timeout_seconds=PATIENCE_SECONDS) as client:
            assert client.assign("shop", "ada").assignment_id
        for wrong in (None, Tls(ca) if mutual else Tls()):
            with Client(secure.address, tls=wrong, timeout_seconds=0.05) as client:
                eventually(lambda: "UNAVAILABLE" in client.assign("shop", "bob").error)


def test_mistakes_in_the_calling_code_raise(service, tmp_path):
    with pytest.raises(ValueError, match="timeout_seconds is nan"):
        Client(service.address, timeout_seconds=float("nan"))
    with pytest.raises(ValueError, match="max_buffered_outcomes is 0"):
        Client(service.address, max_buffered_outcomes=0)
    with pytest.raises(ValueError, match="API key"):
        Client(service.address, api_key="a\nb")
    with pytest.raises(ValueError, match=r"cannot use .*absent\.pem"):
        Tls(tmp_path / "absent.pem")
    with pytest.raises(ValueError, match="both a certificate and its key"):
        Tls(cert="router.pem")
    with pytest.raises(ValueError, match="address is ' ,'"):
        Client(" ,")


def test_a_drop_is_the_same_tuple_for_an_event_and_crosses_processes(service, drops, caplog):
    with Client(service.address, on_drop=drops.append) as client:
        for _ in range(3):
            client.track("odrer", "ada", 5, event_id=7)
    cause, _, *outcome = drop = pickle.loads(pickle.dumps(drops[0]))
    assert (cause, outcome) == ("no_listener", ["", "ada", 5, "", ""])
    assert drop.event == Event("odrer", "ada", 5, "7")
    assert caplog.messages == [
        f"events dropped (no_listener): 1 so far; latest: 'odrer': {drop.detail}",
        "events dropped (no_listener): 3 in all",
    ]


def test_the_manuals_examples_run(service):
    service.send("CreateProgram", program=PROGRAM | {"program_id": "headlines"})
    page = (Path(__file__).parents[2] / "docs" / "sdk.md").read_text()
    source = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    printed = run_python(source.replace("127.0.0.1:50051", service.address).replace("0.25", "60"))
    assert printed in ("usual control\n", "Née 新 candidate\n")
    assert service.status("headlines").outcomes == 1


def test_the_sdks_copies_of_the_limits_are_current():
    assert connection._ID_BYTES == limits.ID_BYTES
    assert lanes._BATCH_ITEMS <= limits.BATCH_ITEMS
    assert lanes.BATCH_BYTES // assigner._PREVIEW_BYTES <= limits.BATCH_PREVIEWS
    longest = {
        f"{n:0{limits.ID_BYTES}}": "x" * limits.ATTRIBUTE_BYTES for n in range(limits.ATTRIBUTES)
    }
    assert context.pack_attributes(longest).ByteSize() <= assigner._ATTRIBUTE_BYTES
