"""From the `address` that a client is given to the servers that it can dial."""

import ipaddress
import os
import random
import re
import socket
from typing import NamedTuple

_HOST_AND_PORT = re.compile(r"(?:dns:(?:///)?)?((?:\[([^\]]+)\]|([^:/\[\]]+))(?::([0-9]+))?)")
_PROXY_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")


class Target(NamedTuple):
    """What to dial."""

    address: str
    name: str = ""
    """The HOST:PORT that `address` was looked up from, if it was. A certificate must match it."""


def split_addresses(text: str) -> list[str]:
    """The addresses in a list that is separated by commas, each once."""
    # gRPC's own way to write such a list starts with one of these prefixes.
    parts = [part.strip() for part in re.sub(r"^\s*ipv[46]:/*", "", text).split(",")]
    addresses = list(dict.fromkeys(filter(None, parts)))
    if not addresses:
        raise ValueError(f"address is {text!r}, but must be HOST:PORT, or several with commas")
    return addresses


def look_up(address: str) -> list[Target]:
    """A target for each server behind the name, in random order. It raises `OSError`.

    A name with one server, or one that a proxy will look up, is left for gRPC to resolve.
    """
    match = _HOST_AND_PORT.fullmatch(address)
    if not match or _may_use_proxy(address, host := match[2] or match[3]):
        return [Target(address)]
    found = socket.getaddrinfo(host, int(match[4] or 443), type=socket.SOCK_STREAM)
    # The system lists first the kind of address, IPv4 or IPv6, that it is likelier to reach.
    preferred = found[0][0]
    found = sorted(found, key=lambda entry: (entry[0] != preferred, random.random()))
    places = dict.fromkeys(
        ("[{}]:{}" if family == socket.AF_INET6 else "{}:{}").format(*place)
        for family, *_, place in found
    )
    return [Target(each, match[1]) for each in places] if len(places) > 1 else [Target(address)]


def is_loopback(address: str) -> bool:
    """Whether the address names this machine, which a proxy would take to mean itself."""
    match = _HOST_AND_PORT.fullmatch(address)
    host = (match[2] or match[3]).lower().rstrip(".") if match else ""
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
    ip = getattr(ip, "ipv4_mapped", None) or ip
    return ip.is_loopback or ip.is_unspecified


def _may_use_proxy(address: str, host: str) -> bool:
    if is_loopback(address) or not any(map(os.environ.get, _PROXY_VARIABLES)):
        return False
    exempt = os.environ.get("no_grpc_proxy", os.environ.get("no_proxy", ""))  # noqa: SIM112
    domains = filter(None, (each.strip(" .") for each in exempt.lower().split(",")))
    return not any(f".{host.lower()}".endswith(f".{domain}") for domain in domains)
