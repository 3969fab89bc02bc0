"""Delivering notices from a real server to a receiver on loopback, and managing webhooks."""

import json
from contextlib import closing
from functools import cache
from ipaddress import ip_address

import httpx
import pytest

from allocator.errors import InvalidInput
from allocator.service.webhooks import collecting, managing, sending
from allocator.service.webhooks.courier import backoff_ms
from tests.certificates import write_certificates
from tests.harness import Api, eventually, metric, refused
from tests.receiver import Receiver
from tests.service.webhooks import OWN, discover, field, hook, serve, status


@pytest.fixture
def server(sqlite_url):
    with serve(sqlite_url) as running:
        yield running


@pytest.fixture
def receiver():
    with Receiver() as running:
        yield running


def test_a_failed_notice_holds_back_later_ones_across_a_restart(database_url, receiver):
    with serve(database_url) as server:
        server.create()
        hook(server, receiver.url)
        receiver.status = 503
        discover(server, "a", "b")
        for failures in (1, 2, 3):
            eventually(lambda: status(server).failures == failures)  # noqa: B023
            wait_ms = status(server).retry_time.ToMilliseconds() - server.clock()
            assert wait_ms == 500 * 2**failures
            server.advance((wait_ms - 1) / 1000)
            assert len(receiver.posts) == failures
            if failures == 3:
                assert (status(server).waiting, status(server).delivered) == (2, 0)
                assert status(server).last_error == "the receiver answered 503"
                assert metric(server, "allocator_failing_webhooks") == 1
                server.restart()
                receiver.status = 200
            server.advance(0.001)
        assert field(receiver.wait_for(2), "candidate_id") == ["a", "b"]
        ids = [post.headers["webhook-id"] for post in receiver.posts]
        assert [each == ids[0] for each in ids] == [True] * 4 + [False]
        eventually(lambda: status(server).delivered == 2)
        assert not status(server).last_error
    assert backoff_ms(10**6) == 600_000


def test_servers_take_turns_and_one_takes_over_from_another(postgres_url, receiver):
    with serve(postgres_url) as first:
        first.create()
        hook(first, receiver.url)
        receiver.may_answer.clear()
        discover(first, "0")
        receiver.wait_for(1)
        with serve(postgres_url, first.clock) as second, serve(postgres_url, first.clock) as third:
            discover(second, "1")
            first.stop()
            third.maintain()
            assert len(receiver.posts) == 1
            receiver.may_answer.set()
            third.advance(20)
            for number in range(2, 8):
                discover((second, third)[number % 2], str(number))
            assert field(receiver.wait_for(9), "candidate_id") == list("001234567")


def test_a_long_backlog_waits_in_the_log_and_is_not_lost(server, receiver, monkeypatch):
    monkeypatch.setattr(collecting, "_PAGE", 2)
    monkeypatch.setattr(collecting, "_MOST_WAITING", 2)
    server.create()
    hook(server, receiver.url)
    receiver.may_answer.clear()
    for name in "abcde":
        discover(server, name)
        server.call("PromoteCandidate", program_id="p", candidate_id=name)
        server.advance(0.001)
    assert status(server).waiting <= 3
    receiver.may_answer.set()
    eventually(lambda: server.maintain() or len(receiver.bodies) == 10)
    assert field(receiver.bodies, "candidate_id") == list("aabbccddee")
    assert [body["type"] for body in receiver.bodies] == ["discovery", "promotion"] * 5


def test_a_slow_receiver_holds_up_nothing_else(server, receiver):
    server.create()
    with Receiver() as slow:
        slow.may_answer.clear()
        for number in range(9):
            hook(server, slow.url, f"slow{number}")
        hook(server, receiver.url)
        discover(server, "a")
        slow.wait_for(9)
        discover(server, "b")
        assert field(receiver.wait_for(2), "candidate_id") == ["a", "b"]
        assert (len(slow.posts), status(server).failures) == (9, 0)
        with refused("FAILED_PRECONDITION", "up to 10 webhooks"):
            hook(server, receiver.url, "eleventh")


def test_a_ping_says_why_it_failed(server, receiver, monkeypatch):
    server.create()
    hook(server, receiver.url)
    receiver.status = 307
    with refused("FAILED_PRECONDITION", "307", "redirects are not followed"):
        server.call("PingWebhook", **OWN)
    assert [post.path for post in receiver.posts] == ["/hook"]
    receiver.may_answer.clear()
    monkeypatch.setattr(sending, "ATTEMPT_SECONDS", 0.1)
    with refused("FAILED_PRECONDITION", "did not answer in time"):
        server.call("PingWebhook", **OWN)


def test_the_checked_address_is_used_with_the_names_certificate(server, tmp_path, monkeypatch):
    async def loopback(host, networks):
        return [ip_address("127.0.0.1")]

    async def refusal(host, networks):
        raise InvalidInput(f"{host} is refused")

    for module in (managing, sending):
        monkeypatch.setattr(module, "checked_addresses", loopback)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    monkeypatch.setattr(sending, "_tls_context", cache(httpx.create_ssl_context))
    server.create()
    with Receiver() as plain, Receiver(**write_certificates(tmp_path)) as secure:
        hook(server, plain.url.replace("127.0.0.1", "hooks.test"), "plain")
        hook(server, secure.url, "certified")
        hook(server, secure.url.replace("127.0.0.1", "hooks.test"), "uncertified")
        for webhook_id in ("plain", "certified"):
            server.call("PingWebhook", program_id="p", webhook_id=webhook_id)
        assert plain.posts[0].headers["host"] == f"hooks.test:{plain.server_port}"
        with refused("FAILED_PRECONDITION", "not valid for 'hooks.test'"):
            server.call("PingWebhook", program_id="p", webhook_id="uncertified")

        for module in (managing, sending):
            monkeypatch.setattr(module, "checked_addresses", refusal)
        with refused("FAILED_PRECONDITION", "hooks.test is refused"):
            server.call("PingWebhook", program_id="p", webhook_id="plain")
        webhook = {"webhook_id": "plain", "url": plain.url}
        for method in ("CreateWebhook", "UpdateWebhook"):
            with refused("INVALID_ARGUMENT", "is refused"):
                server.call(method, program_id="p", webhook=webhook)
        assert (len(plain.posts), len(secure.posts)) == (1, 1)


def test_only_an_admin_manages_webhooks_and_the_audit_trail_keeps_no_secret(server, receiver):
    server.create()
    created = hook(server, f"{receiver.url}/token")
    assert hook(server, f"{receiver.url}/token") == created
    with refused("ALREADY_EXISTS"):
        hook(server, receiver.url)
    with refused("INVALID_ARGUMENT", "url, format, kinds"):
        server.call("UpdateWebhook", program_id="p", webhook=created, update_mask="secret")
    assert server.call("ListWebhooks", program_id="p")["webhooks"] == [created | {"secret": ""}]
    events = server.call("ListAuditEvents", program_id="p")["events"]
    assert [each["detail"] for each in events if "webhook" in each["action"]] == ["w: 127.0.0.1"]
    for key in (server.create_key("team", "team"), server.create_key("other", "admin", ["q"])):
        with closing(Api(server.address, key)) as api:
            with refused("PERMISSION_DENIED"):
                hook(api, receiver.url, "second")
            with refused("PERMISSION_DENIED"):
                status(api)


def test_the_commands_mend_a_webhook_without_losing_a_notice(server, receiver, cli):
    def run(command, *arguments):
        return cli("webhooks", command, "p", *arguments, "--server", server.address)

    server.create()
    with Receiver() as wrong:
        wrong.status = 404
        assert run("create", "w", wrong.url, "--kind", "discovery").stdout.startswith("whsec_")
        discover(server, "a")
        eventually(lambda: status(server).failures)
        assert "the receiver answered 404" in run("list").stdout
        assert run("ping", "w").returncode == 2
    assert "must be discovery" in run("update", "w", "--kind", "winner").stderr
    updated = json.loads(run("update", "w", "--url", receiver.url, "--json").stdout)
    assert updated["kinds"] == ["NOTICE_KIND_DISCOVERY"]
    assert field(receiver.wait_for(1), "candidate_id") == ["a"]
    assert run("ping", "w").returncode == run("delete", "w").returncode == 0
    assert receiver.bodies[1]["type"] == "ping"
    assert run("list").stdout == "No webhooks.\n"
