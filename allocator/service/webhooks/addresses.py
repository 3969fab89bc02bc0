"""Which addresses a webhook may reach.

A server can usually reach machines that its admins cannot, such as its database. So it posts only
to public addresses, and to the networks that its operator has allowed.
"""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

from allocator.errors import InvalidInput

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

_LOOK_UP_SECONDS = 5
# Gateways translate these to the IPv4 address in their last 32 bits (RFC 6052).
_NAT64 = IPv6Network("64:ff9b::/96")
# Some releases of Python count most of this reserved block as public.
_PROTOCOL_ASSIGNMENTS = IPv4Network("192.0.0.0/24")


def is_allowed(address: Address, networks: Sequence[Network]) -> bool:
    """Whether the address is public, or lies in one of the operator's networks."""
    address = _destination(address)
    if any(address in network for network in networks):
        return True
    if address.is_multicast or address.is_reserved or address in _PROTOCOL_ASSIGNMENTS:
        return False
    return address.is_global and not (isinstance(address, IPv6Address) and address.is_site_local)


def _destination(address: Address) -> Address:
    """The IPv4 address that an IPv6 one stands for, if it stands for any."""
    if isinstance(address, IPv4Address):
        return address
    if address in _NAT64:
        return IPv4Address(address.packed[-4:])
    return address.ipv4_mapped or address.sixtofour or address


async def _look_up(host: str) -> list[str]:
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return [str(entry[4][0]) for entry in found]


async def checked_addresses(
    host: str,
    networks: Sequence[Network],
    look_up: Callable[[str], Awaitable[list[str]]] = _look_up,
) -> list[Address]:
    """The host's addresses, provided that all of them are allowed.

    Connect to one of these and not to the name, which could resolve differently a second time.
    """
    try:
        addresses = [ip_address(host)]
    except ValueError:
        try:
            found = await asyncio.wait_for(look_up(host), _LOOK_UP_SECONDS)
        except (OSError, UnicodeError):
            raise InvalidInput(f"the host {host} cannot be found", field="url") from None
        addresses = [ip_address(each) for each in dict.fromkeys(found)]
    if not all(is_allowed(each, networks) for each in addresses):
        raise InvalidInput(
            f"the host {host} has an address that is not public; the operator can allow its "
            "network with `allocator serve --allow-webhook-network`",
            field="url",
        )
    return addresses
