"""Finding a server that works. The shared scenarios have the cases with several addresses."""

import socket
from contextlib import closing

import pytest
from sqlalchemy import make_url

from allocator.client import Client, Tls, addresses, servers
from allocator.client.addresses import Target
from tests.certificates import write_certificates
from tests.client.shop import PATIENCE_SECONDS, PROGRAM, counts, run_python
from tests.harness import Server, eventually


@pytest.fixture
def name_service(monkeypatch):
    """The addresses that the name "localhost", or "127.0.0.1", has for the SDK."""
    hosts, real = [], socket.getaddrinfo

    def look_up(host, port, **options):
        if not hosts:
            raise socket.gaierror("the name service is down")
        return [entry for each in hosts for entry in real(each, port, **options)]

    names = {name: getattr(socket, name) for name in ("AF_INET6", "SOCK_STREAM")}
    monkeypatch.setattr(addresses, "socket", type("Socket", (), names | {"getaddrinfo": look_up}))
    return hosts


def serving(client, wires):
    """The wire that carries a call."""
    for each in wires:
        each.received = b""
    assert client.assign("shop", "tracer").assignment_id
    return next((each for each in wires if b"tracer" in each.received), None)


def test_a_server_that_loses_its_database_is_left(postgres_url, wire):
    url = make_url(postgres_url)
    database = wire(f"{url.query['host']}/.s.PGSQL.5432")
    by_wire = url.set(host="127.0.0.1", port=database.port, query={}).render_as_string(False)
    with (
        closing(Server(by_wire, http_listen="off")) as first,
        closing(Server(postgres_url, http_listen="off")) as second,
    ):
        second.send("CreateProgram", program=PROGRAM)
        wires = [wire(first.address), wire(second.address)]
        with Client(",".join(each.address for each in wires), timeout_seconds=2) as client:
            assert serving(client, wires) is wires[0]
            database.turn("dead")
            assert client.assign("shop", "ada").assignment_id
            assert serving(client, wires) is wires[1]
            client.report("shop", "ada")
            assert client.flush(2)
        assert counts(second) == (2, 1)
        database.turn("healthy")


def test_one_name_with_several_servers(service, wire, name_service, monkeypatch):
    first = wire(service.address)
    wires = [first, *(wire(service.address, listen=(f"127.0.0.{n}", first.port)) for n in (2, 3))]
    name_service += ["127.0.0.1", "127.0.0.2"]
    with Client(f"localhost:{first.port}", timeout_seconds=2) as client:
        eventually(
            lambda: serving(client, wires) and client._connection.servers.in_order()[0].target.name
        )
        connected = serving(client, wires)
        connected.turn("silent")
        assert {connected, serving(client, wires)} == set(wires[:2])

    monkeypatch.setattr(servers, "_TURN_SECONDS", 0.05)
    connected.turn("healthy")
    with Client(f"localhost:{first.port}", timeout_seconds=2) as client:
        assert serving(client, wires) in wires[:2]
        name_service.append("127.0.0.3")
        eventually(lambda: serving(client, wires) is wires[2])
        name_service.clear()
        for each in wires:
            eventually(lambda each=each: serving(client, wires) is each)


def test_a_certificate_is_checked_against_the_name(service, wire, name_service, tmp_path):
    service.stop()
    with closing(Server(service.database_url, **write_certificates(tmp_path))) as secure:
        # Nothing answers at the address that the certificate names, so a look-up must be used.
        named = wire(secure.address)
        named.turn("dead")
        for host in ("127.0.0.2", "127.0.0.3"):
            wire(secure.address, listen=(host, named.port))
            name_service.append(host)
        tls = Tls(tmp_path / "ca.pem")
        with Client(named.address, tls=tls, timeout_seconds=PATIENCE_SECONDS) as client:
            assert client.assign("shop", "ada").assignment_id


def test_behind_a_balancer_a_silent_connection_is_left(service, wire):
    balancer = wire(service.address)
    with Client(balancer.address, timeout_seconds=2) as client:
        assert client.assign("shop", "ada").assignment_id
        balancer.freeze_connections()
        assert client.assign("shop", "bob").assignment_id


def test_behind_a_balancer_a_new_server_gets_traffic(service, wire, monkeypatch):
    monkeypatch.setattr(servers, "_TURN_SECONDS", 0.05)
    old, new = wire(service.address), wire(service.address)
    balancer = wire(old.address)
    with Client(balancer.address, timeout_seconds=PATIENCE_SECONDS) as client:
        assert serving(client, [old, new]) is old
        balancer.upstream = new.address
        eventually(lambda: serving(client, [old, new]) is new)


def test_a_turn_passes_over_a_server_that_is_not_ready(service, wire, answers, monkeypatch):
    monkeypatch.setattr(servers, "_TURN_SECONDS", 0.01)
    wires = [wire(service.address, answers["grpc"]) for _ in range(3)]
    wires[1].turn("503")
    with Client(",".join(w.address for w in wires), timeout_seconds=PATIENCE_SECONDS) as client:
        used = []
        eventually(lambda: used.append(serving(client, wires)) or wires[2] in used)
    assert wires[1] not in used


def test_loopback_is_reached_without_the_proxy(service, wire):
    proxy = wire(service.address)
    source = """
import sys
from allocator.client import Client

for address in sys.argv[1:]:
    with Client(address, timeout_seconds=1 if "invalid" in address else 60) as client:
        print(client.assign("shop", "ada").reason == "fallback")
"""
    port = service.address.rpartition(":")[2]
    local = [f"{host}:{port}" for host in ("127.0.0.1", "localhost", "dns:///localhost")]
    setting = {"http_proxy": f"http://{proxy.address}"}
    assert (run_python(source, *local, **setting).split(), proxy.received) == (["False"] * 3, b"")
    assert run_python(source, "allocator.invalid:50051", **setting) == "True\n"
    assert proxy.received.startswith(b"CONNECT allocator.invalid:50051 ")


@pytest.mark.parametrize(
    ("exempt", "looked_up"),
    [("", False), ("other.test, .shop.test", True), ("hop.test", False), ("a.shop.test", True)],
)
def test_a_name_is_left_to_the_proxy_unless_exempt(name_service, monkeypatch, exempt, looked_up):
    name_service += ["127.0.0.2", "::1"]
    monkeypatch.setenv("grpc_proxy", "http://127.0.0.1:1")
    monkeypatch.setenv("no_grpc_proxy", exempt)
    name = "a.shop.test:7"
    several = [Target("127.0.0.2:7", name), Target("[::1]:7", name)]
    assert addresses.look_up(name) == (several if looked_up else [Target(name)])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" a:1, b:2 ,a:1,", ["a:1", "b:2"]),
        ("ipv4:10.0.0.1:1,10.0.0.2:1", ["10.0.0.1:1", "10.0.0.2:1"]),
        ("ipv6:[::1]:1,[::2]:1", ["[::1]:1", "[::2]:1"]),
        ("unix:/run/allocator.sock", ["unix:/run/allocator.sock"]),
    ],
)
def test_a_list_of_addresses(text, expected):
    assert addresses.split_addresses(text) == expected
