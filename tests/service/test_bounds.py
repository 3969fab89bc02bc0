"""Overload is refused, and no key, program or sender takes what the others need."""

import queue
import socket
import sqlite3
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import httpx
import pytest

from allocator import limits
from allocator.engine.search import pacing
from allocator.errors import ResourceExhausted
from allocator.rpc import reads
from allocator.rpc import server as rpc_server
from allocator.shares import Shares
from allocator.store import decisions
from allocator.v1.router_service_pb2 import AssignRequest
from tests.client.wire import Wire
from tests.harness import Api, Server, eventually, metric, refused

ASSIGN = "/allocator.v1.RouterService/Assign"


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def limited(sqlite_url, monkeypatch, stack):
    """Starts a server with these limits and a program, and gives it with two admins' keys."""

    def start(**lowered):
        for name, value in lowered.items():
            monkeypatch.setattr(limits, name, value)
        server = stack.enter_context(closing(Server(sqlite_url)))
        server.create(candidates=["a"], search={"fixed_sample": {"size": 50}})
        keys = [server.create_key(name, "admin") for name in ("greedy", "modest")]
        server.key = keys[1]
        return server, *(stack.enter_context(closing(Api(server.address, key))) for key in keys)

    return start


def never_sent(api, stack):
    """A call whose request does not come."""
    unsent = queue.SimpleQueue()
    stack.callback(unsent.put, None)
    call = api.channel.stream_unary(ASSIGN).future(iter(unsent.get, None), metadata=api.metadata)
    stack.callback(call.cancel)
    return call


def test_each_holder_gets_half_of_what_the_others_leave():
    shares, taken = Shares(64, "things"), Counter()
    for holder in "abc":
        for _ in range(64):
            try:
                taken[holder] += shares.take(holder)
            except ResourceExhausted:
                break
    assert taken == {"a": 32, "b": 16, "c": 8}
    shares.give_back("a", 32)
    assert (shares.total, shares.take("d", 20)) == (24, 20)


@pytest.mark.parametrize("limit", [{"WAITING_ITEMS": 40}, {"WAITING_BYTES": 1_400_000}])
def test_overload_is_refused_while_the_rest_wait_their_turn(limited, limit):
    server, greedy, modest = limited(**limit)
    modest.create("other")
    with closing(sqlite3.connect(server.database_url.removeprefix("sqlite:///"))) as rival:
        rival.execute("BEGIN IMMEDIATE")
        requests = [AssignRequest(program_id="p", visitor_id=str(n)) for n in range(50)]
        calls = [greedy.router.Assign.future(each, metadata=greedy.metadata) for each in requests]
        eventually(lambda: sum(call.done() for call in calls) >= 29)
        other = AssignRequest(program_id="other", visitor_id="v")
        beside = modest.router.Assign.future(other, metadata=modest.metadata)
        assert metric(server, "allocator_ready") == 1
    statuses = Counter(call.code().name for call in calls)
    assert set(statuses) == {"OK", "RESOURCE_EXHAUSTED"}
    assert modest.status().visitors == statuses["OK"]
    assert beside.code().name == "OK"


def test_one_keys_stuck_solves_and_queries_stall_no_router_and_no_other_key(limited, monkeypatch):
    _, greedy, modest = limited(WAITING_SOLVES=4)
    release, entered = threading.Event(), []

    def stuck(function):
        def wait(*arguments, **options):
            entered.append(function.__name__)
            release.wait(60)
            return function(*arguments, **options)

        return wait

    with ThreadPoolExecutor(20) as pool:
        try:
            with monkeypatch.context() as patch:
                patch.setattr(pacing, "solve", stuck(pacing.solve))
                patch.setattr(decisions, "page", stuck(decisions.page))
                solves = [pool.submit(greedy.create, f"q{n}") for n in range(4)]
                turned_away = eventually(lambda: [each for each in solves if each.done()])
                queries = [pool.submit(greedy.decisions) for _ in range(8)]
                eventually(lambda: Counter(entered) == {"solve": 1, "page": 2})
            greedy.play("v", [1, 1])
            modest.create("other")
            assert modest.decisions() == []
        finally:
            release.set()
    assert [each.exception().code().name for each in turned_away] == ["RESOURCE_EXHAUSTED"]
    assert sum(each.exception() is None for each in solves) == 3
    assert [each.result() for each in queries] == [[]] * 8


def test_one_key_cannot_take_every_watch(limited):
    server, greedy, modest = limited(WATCHERS=8)
    watches = [greedy.send("WatchDecisions", program_id="p") for _ in range(8)]
    eventually(lambda: sum(each.done() for each in watches) == 4)
    assert {each.code().name for each in watches if each.done()} == {"RESOURCE_EXHAUSTED"}
    watches.append(modest.send("WatchDecisions", program_id="p"))
    eventually(lambda: metric(server, "allocator_watchers") == 5)


def test_one_key_cannot_use_every_connection(limited, stack):
    server, greedy, modest = limited(CONNECTIONS_IN_USE=4)
    header = dict(greedy.metadata)["authorization"]
    watch = greedy.send("WatchDecisions", program_id="p")
    eventually(lambda: metric(server, "allocator_watchers") == 1)
    host, port = server.http_url.removeprefix("http://").split(":")
    unfinished = stack.enter_context(socket.create_connection((host, port)))
    path = "/v1/programs/p/outcomes"
    head = f"POST {path} HTTP/1.1\r\nhost: x\r\nauthorization: {header}\r\ncontent-length: 9\r\n"
    unfinished.sendall(f"{head}expect: 100-continue\r\n\r\n".encode())
    assert unfinished.recv(100).startswith(b"HTTP/1.1 100")

    third = stack.enter_context(closing(Api(server.address, header.split()[1])))
    with refused("RESOURCE_EXHAUSTED", "connections"):
        third.assign("v")
    reply = httpx.post(server.http_url + path, headers={"authorization": header}, trust_env=False)
    assert reply.status_code == 429
    assert greedy.assign("v") == modest.assign("v")
    watch.cancel()
    eventually(lambda: metric(server, "allocator_watchers") == 0)
    third.assign("v")


def test_a_caller_without_a_key_reserves_nothing(limited):
    server, *_ = limited()
    server.stop()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "WAITING_BYTES", 0)
        patch.setattr(limits, "CONNECTIONS_IN_USE", 0)
        server.start()
    with refused("UNAUTHENTICATED"):
        server.assign("v")
    with httpx.Client(base_url=server.http_url, trust_env=False) as http:
        assert http.post("/v1/programs/p/outcomes", json={}).status_code == 401
        assert http.get("/readyz").status_code == 200


def test_senders_that_stall_hold_up_no_other_connection(limited, stack, monkeypatch):
    monkeypatch.setattr(reads, "_SLOW_SECONDS", 0.05)
    server, _, modest = limited()
    for _ in range(3):
        api = stack.enter_context(closing(Api(server.address, server.key)))
        api.status()
        stalled = [never_sent(api, stack) for _ in range(5)]
    modest.play("v", [0] * 10)
    assert not any(call.done() for call in stalled)


def test_calls_far_behind_large_requests_are_refused_unread(server, monkeypatch):
    monkeypatch.setattr(reads, "_BEHIND_LARGE_SECONDS", 0)
    large = AssignRequest(program_id="absent", visitor_id="x" * 3_000_000).SerializeToString()
    calls = [server.channel.unary_unary(ASSIGN).future(large) for _ in range(30)]
    statuses = Counter(call.code().name for call in calls)
    assert set(statuses) == {"INVALID_ARGUMENT", "RESOURCE_EXHAUSTED"}
    with refused("NOT_FOUND"):
        server.assign("v", "absent")


def test_a_watcher_that_goes_silent_is_freed_in_the_stated_time(limited, stack, monkeypatch):
    assert rpc_server._PING_EVERY_MS + rpc_server._PING_ANSWER_MS == 90_000
    monkeypatch.setattr(rpc_server, "_PING_EVERY_MS", 300)
    monkeypatch.setattr(rpc_server, "_PING_ANSWER_MS", 700)
    server, *_ = limited()
    wire = stack.enter_context(closing(Wire(server.address)))
    watcher = stack.enter_context(closing(Api(wire.address, server.key)))
    watch = watcher.send("WatchDecisions", program_id="p")
    eventually(lambda: metric(server, "allocator_watchers") == 1)
    wire.freeze_connections()
    # gRPC's own timeouts, were ours ignored, are 20 and 60 seconds.
    eventually(lambda: metric(server, "allocator_watchers") == 0, seconds=15)
    watch.cancel()
