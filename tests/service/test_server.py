"""The server as an operator meets it: starting, stopping, logs, metrics and overload."""

import json
import os
import socket
from contextlib import closing
from functools import partial
from http.client import HTTPConnection

import grpc
import httpx
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from allocator import limits
from allocator.errors import InvalidInput, Unavailable
from allocator.server import ServerSettings, background_server
from allocator.v1.router_service_pb2 import AssignRequest
from tests.faults.load import is_ready
from tests.harness import Api, Server, ServerProcess, eventually, metric, refused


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
    counted = partial(metric, server, "allocator_calls_total", method="assign")
    eventually(lambda: counted(status="RESOURCE_EXHAUSTED") == 1)
    assert counted(status="INVALID_ARGUMENT") == 2


def test_the_series_that_alerts_use_start_at_zero(server):
    for method in ("assign", "watch_decisions", "http_evaluate_flag"):
        assert metric(server, "allocator_calls_total", method=method, status="INTERNAL") == 0
    server.create(candidates=["a"])
    assert metric(server, "allocator_outcomes_total", program="p", result="late") == 0
    assert metric(server, "allocator_assignments_total", program="p", reason="queue_empty") == 0


def test_a_draining_server_is_not_ready_but_answers_until_a_second_signal(sqlite_url):
    with closing(ServerProcess(sqlite_url, "--drain-seconds", 600)) as server:
        server.create(ab_test={"variants": [{"candidate_id": "b"}]})
        server.process.terminate()
        eventually(lambda: is_ready(server) is False)
        assert server.assign("v")["assignment_id"]
        outcome = {"visitor_id": "v", "value": 1}
        reply = httpx.post(f"{server.http_url}/v1/programs/p/outcomes", json=outcome)
        assert (reply.status_code, reply.headers["connection"]) == (200, "close")
        assert server.stop() == 0


def test_an_idle_http_connection_is_kept_for_the_stated_time(sqlite_url):
    assert ServerSettings().http_keep_alive_seconds > 60
    with (
        closing(Server(sqlite_url, http_keep_alive_seconds=1)) as server,
        # uvicorn's own time, were ours ignored, is 5 seconds.
        closing(HTTPConnection(server.http_url.removeprefix("http://"), timeout=4)) as http,
    ):
        http.request("GET", "/readyz")
        assert http.getresponse().read() == b"ready"
        assert http.sock.recv(1) == b""


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
def test_both_listeners_on_every_ipv6_address_take_ipv4_too(server):
    key = server.create_key("admin", "admin")
    settings = ServerSettings(database=server.database_url, listen="[::]:0", http_listen="[::]:0")
    with background_server(settings) as both:
        for host in ("127.0.0.1", "[::1]"):
            with closing(Api(both.address.replace("[::]", host), key)) as api:
                api.send("ListPrograms")
            url = both.http_url.replace("[::]", host)
            assert httpx.get(f"{url}/readyz", trust_env=False).is_success


def test_a_watcher_that_reads_nothing_stalls_nobody_and_misses_nothing(server):
    server.create(candidates=map(str, range(1024)), search={"max_running": 1024})
    watch = server.send("WatchDecisions", program_id="p")
    visitors = [f"v{index}" for index in range(1024)]
    server.assign_all(visitors)
    server.report_all(dict.fromkeys(visitors, 0))
    assert server.assign("next")["reason"] == "ASSIGNMENT_REASON_QUEUE_EMPTY"
    assert [next(watch).sequence for _ in visitors] == list(range(1, 1025))
    watch.cancel()
