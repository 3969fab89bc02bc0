"""The check of a webhook's address, as a function. Nothing here touches the network."""

import asyncio
import socket
from ipaddress import ip_address, ip_network

import pytest

from allocator.errors import InvalidInput
from allocator.server import ServerSettings
from allocator.service.webhooks.addresses import checked_addresses, is_allowed
from allocator.service.webhooks.settings import Webhook

PUBLIC = ["1.2.3.4", "172.32.0.1", "2a00:1::1", "::ffff:1.2.3.4", "64:ff9b::1.2.3.4"]
NOT_PUBLIC = [
    *("127.0.0.1", "0.0.0.0", "10.0.0.1", "172.16.0.1", "192.168.1.1", "100.64.0.1"),
    *("169.254.0.1", "192.0.0.100", "224.0.0.1", "255.255.255.255"),
    *("::", "::1", "fe80::1", "fe80::1%eth0", "fd00::1", "fec0::1", "ff02::1"),
    # IPv6 addresses that stand for a private IPv4 one.
    *("::ffff:10.0.0.1", "::10.0.0.1", "64:ff9b::10.0.0.1", "2002:a00:1::", "2001::f5ff:fffe"),
]


def check(host, *answers, networks=()):
    async def look_up(name):
        if not answers:
            raise socket.gaierror
        return answers

    return list(map(str, asyncio.run(checked_addresses(host, networks, look_up))))


def test_only_public_addresses_are_allowed():
    assert [each for each in PUBLIC + NOT_PUBLIC if is_allowed(ip_address(each), [])] == PUBLIC


def test_the_operator_allows_a_network_and_no_more(monkeypatch):
    monkeypatch.setenv("ALLOCATOR_ALLOW_WEBHOOK_NETWORK", "10.0.0.0/8, fd00::1")
    networks = ServerSettings.from_flags().allow_webhook_network
    allowed = [each for each in NOT_PUBLIC if is_allowed(ip_address(each), networks)]
    assert allowed == [
        "10.0.0.1",
        "fd00::1",
        "::ffff:10.0.0.1",
        "64:ff9b::10.0.0.1",
        "2002:a00:1::",
    ]
    with pytest.raises(InvalidInput, match=r"--allow-webhook-network.*such as 10.1.0.0/16"):
        ServerSettings.from_flags(allow_webhook_network=["intranet"])


def test_a_name_is_judged_by_every_address_that_it_has():
    assert check("hooks.test", "1.2.3.4", "2a00:1::1", "1.2.3.4") == ["1.2.3.4", "2a00:1::1"]
    assert check("hooks.test", "10.0.0.1", networks=[ip_network("10.0.0.0/8")]) == ["10.0.0.1"]
    for host, *answers in [("hooks.test", "1.2.3.4", "10.0.0.1"), ("0xa.1", "10.0.0.1"), ("::1",)]:
        with pytest.raises(InvalidInput, match=r"not public.*--allow-webhook-network"):
            check(host, *answers)
    with pytest.raises(InvalidInput, match=r"hooks.test cannot be found"):
        check("hooks.test")


@pytest.mark.parametrize(
    ("url", "problem"),
    [
        ("", "must start with"),
        ("hooks.test/a", "must start with"),
        ("ftp://hooks.test", "must start with"),
        ("https://", "name a host"),
        ("https://me:pw@hooks.test", "user or password"),
        ("https://hooks.test:70000", "port"),
        ("https://hooks.test/a\r\nb", "not a valid URL"),
        ("https://hooks.test/" + "a" * 5000, "the limit is"),
    ],
    ids=lambda value: value[:30],
)
def test_a_malformed_url_is_refused_by_name(url, problem):
    with pytest.raises(InvalidInput, match=f"^url .*{problem}"):
        Webhook.parse({"webhook_id": "w", "url": url})


def test_the_host_that_is_checked_is_the_one_in_ascii():
    hosts = {
        " https://Bücher.test:81/a ": "xn--bcher-kva.test",
        "http://[2a00:1::1]": "2a00:1::1",
    }
    for url, host in hosts.items():
        assert Webhook.parse({"webhook_id": "w", "url": url}).host == host
