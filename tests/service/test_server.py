"""The server as an operator meets it: starting, stopping, logs, metrics and overload."""

import json
import os
import sqlite3
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import httpx
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from prometheus_client.parser import text_string_to_metric_families

from allocator import limits
from allocator.engine.search import pacing
from allocator.errors import InvalidInput, Unavailable
from allocator.server import ServerSettings, background_server
from allocator.store import decisions
from allocator.v1.router_service_pb2 import AssignRequest
from tests.harness import Server, ServerProcess, eventually, refused


def metric(server, name, **labels):
    text = httpx.get(f"{server.http_url}/metrics").text
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    return next((s.value for s in samples if (s.name, s.labels) == (name, labels)), 0)


def test_health_and_reflection_need_no_key(server):
    server.create_key("admin", "admin")
    check = health_pb2_grpc.HealthStub(server.channel).Check
    for name in ("", "allocator.v1.RouterService"):
        status = check(health_pb2.HealthCheckRequest(service=name)).status
        assert status == health_pb2.HealthCheckResponse.SERVING
    reflected = ProtoReflectionDescriptorDatabase(server.channel)
    assert "allocator.v1.DecisionService" in reflected.get_services()
    assert (
        reflected.FindFileContainingSymbol("allocator.v1.RouterService").package == "allocator.v1"
    )


def test_a_used_port_is_an_error(server, sqlite_url):
    taken = {"listen": server.address, "http_listen": server.http_url.removeprefix("http://")}
    for flag, address in taken.items():
        settings = {"listen": "127.0.0.1:0", "http_listen": "off", flag: address}
        with (
            pytest.raises(Unavailable, match=f"--{flag.replace('_', '-')}"),
            background_server(ServerSettings(database=sqlite_url, **settings)),
        ):
            pass


def test_flags_overrule_the_environment(monkeypatch):
    monkeypatch.setenv("ALLOCATOR_LISTEN", "127.0.0.1:1")
    monkeypatch.setenv("ALLOCATOR_GRACE_SECONDS", "soon")
    settings = ServerSettings.from_flags(listen=None, grace_seconds=5)
    assert (settings.listen, settings.grace_seconds) == ("127.0.0.1:1", 5)
    with pytest.raises(InvalidInput, match=r"ALLOCATOR_GRACE_SECONDS.*'soon'"):
        ServerSettings.from_flags()


def test_sigterm_answers_calls_in_flight_and_logs_hold_no_secrets(postgres_url):
    url = postgres_url.replace(":@", ":hunter2@")
    with closing(Server(url, http_listen="off")) as setup:
        setup.create(candidates=["a"], search={"fixed_sample": {"size": 5000}, "horizon": 5000})
        key = setup.create_key("site", "admin")
        with closing(ServerProcess(url, env=os.environ | {"TZ": "Asia/Kolkata"})) as process:
            setup.metadata = process.metadata = [("authorization", f"Bearer {key}")]
            with refused("INVALID_ARGUMENT"):
                process.assign("visitor-secret\0")
            watch = process.send("WatchDecisions", program_id="p")
            calls = [
                process.router.Assign.future(
                    AssignRequest(program_id="p", visitor_id=f"visitor-secret-{index}"),
                    metadata=process.metadata,
                )
                for index in range(300)
            ]
            calls[0].result()
            assert process.stop() == 0
            assert watch.code() is grpc.StatusCode.UNAVAILABLE
            answered = sum(call.exception() is None for call in calls)
            logs = process.logs
        assert setup.status().visitors == answered
    events = [json.loads(line) for line in logs.splitlines()]
    assert [each["event"] for each in events] == ["serving", "stopping", "stopped"]
    assert "hunter2" in url
    assert not [secret for secret in ("hunter2", key, "visitor-secret") if secret in logs]


def test_metrics_count_calls_outcomes_and_decisions(server):
    server.create(candidates=["a", "b"])
    server.play("v", [0])
    server.report("v0", 0)
    with refused("NOT_FOUND"):
        server.assign("v", "missing")
    assert metric(server, "allocator_calls_total", method="assign", status="OK") == 1
    assert metric(server, "allocator_calls_total", method="assign", status="NOT_FOUND") == 1
    assert metric(server, "allocator_call_seconds_count", method="report_outcome") == 2
    assert metric(server, "allocator_outcomes_total", program="p", result="duplicate") == 1
    assert metric(server, "allocator_decisions_total", program="p", verdict="rejected") == 1
    assert metric(server, "allocator_queued_candidates", program="p") == 1
    assert metric(server, "allocator_batch_items_sum") == 3
    assert metric(server, "allocator_ready") == 1


def test_bytes_that_are_no_request_are_refused(server):
    assign = server.channel.unary_unary("/allocator.v1.RouterService/Assign")
    for data in (b"\xff\xff\xff", b"\x12\x02\xc3\x28"):
        with refused("INVALID_ARGUMENT", "AssignRequest"):
            assign(data)
    with refused("RESOURCE_EXHAUSTED"):
        assign(bytes(limits.REQUEST_BYTES + 1))


@pytest.mark.parametrize(("limit", "value"), [("WAITING_ITEMS", 20), ("WAITING_BYTES", 700_000)])
def test_overload_is_refused_while_the_rest_wait_their_turn(server, monkeypatch, limit, value):
    server.create(candidates=["a"], search={"fixed_sample": {"size": 50}})
    monkeypatch.setattr(limits, limit, value)
    with closing(sqlite3.connect(server.database_url.removeprefix("sqlite:///"))) as rival:
        rival.execute("BEGIN IMMEDIATE")
        requests = [AssignRequest(program_id="p", visitor_id=str(n)) for n in range(50)]
        calls = list(map(server.router.Assign.future, requests))
        eventually(lambda: sum(call.done() for call in calls) >= 29)
    statuses = Counter(call.code().name for call in calls)
    assert set(statuses) == {"OK", "RESOURCE_EXHAUSTED"}
    assert server.status().visitors == statuses["OK"]


def test_stuck_solves_and_queries_do_not_stall_routers(server, monkeypatch):
    server.create(candidates=["a"])
    release, entered = threading.Event(), []

    def stuck(function):
        def wait(*arguments):
            entered.append(function.__name__)
            release.wait(60)
            return function(*arguments)

        return wait

    monkeypatch.setattr(pacing, "solve", stuck(pacing.solve))
    monkeypatch.setattr(decisions, "page", stuck(decisions.page))
    places = limits.CONCURRENT_SOLVES + limits.WAITING_SOLVES
    with ThreadPoolExecutor(40) as pool:
        try:
            solves = [pool.submit(server.create, f"q{n}") for n in range(places + 1)]
            turned_away = eventually(lambda: [each for each in solves if each.done()])
            queries = [pool.submit(server.decisions) for _ in range(8)]
            eventually(lambda: entered.count("page") == 3)
            server.play("v", [1, 1, 1, 1])
        finally:
            release.set()
    assert [each.exception().code().name for each in turned_away] == ["RESOURCE_EXHAUSTED"]
    assert sum(each.exception() is None for each in solves) == places
    assert len(queries[-1].result()) <= len(server.decisions()) == 1


def test_a_watcher_that_reads_nothing_stalls_nobody_and_misses_nothing(server):
    server.create(candidates=map(str, range(1024)), search={"max_running": 1024})
    watch = server.send("WatchDecisions", program_id="p")
    visitors = [f"v{index}" for index in range(1024)]
    server.assign_all(visitors)
    server.report_all(dict.fromkeys(visitors, 0))
    assert server.assign("next")["reason"] == "ASSIGNMENT_REASON_QUEUE_EMPTY"
    assert [next(watch).sequence for _ in visitors] == list(range(1, 1025))
    watch.cancel()
