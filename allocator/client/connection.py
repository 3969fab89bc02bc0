"""Reaching a server: the channel, the credentials, and which failures are worth a retry."""

import random
import ssl
import sys
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import grpc

from allocator.client.addresses import is_loopback

_ID_BYTES = 256
_FIRST_BACKOFF_SECONDS = 0.02
_LONGEST_BACKOFF_SECONDS = 1.0
_GEVENT_THREADS = 128
# The field `domain` of the google.rpc.ErrorInfo that the service puts in each of its errors.
_OWN_DOMAIN = b"\x12\x09allocator"

_CHANNEL_OPTIONS = (
    # gRPC's own backoff grows to two minutes, long after a restarted server is back.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # Servers allow a ping every five minutes. The timeout also ends a connection whose writes go
    # unacknowledged, which is how a vanished host is noticed.
    ("grpc.keepalive_time_ms", 360_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    # A full batch of the largest payloads.
    ("grpc.max_receive_message_length", 256 * 1024 * 1024),
    # A forked child must not pick up its parent's connection.
    ("grpc.use_local_subchannel_pool", 1),
    # Where gRPC resolves a name itself, each new connection may reach another of its servers.
    ("grpc.service_config", '{"loadBalancingConfig":[{"pick_first":{"shuffleAddressList":true}}]}'),
)

REFUSALS = frozenset(
    {
        grpc.StatusCode.ALREADY_EXISTS,
        grpc.StatusCode.FAILED_PRECONDITION,
        grpc.StatusCode.INVALID_ARGUMENT,
        grpc.StatusCode.NOT_FOUND,
        grpc.StatusCode.OUT_OF_RANGE,
        grpc.StatusCode.PERMISSION_DENIED,
        grpc.StatusCode.UNAUTHENTICATED,
        grpc.StatusCode.UNIMPLEMENTED,
    }
)
"""The statuses with which the service refuses a request, as it would again. Any other may pass."""


@dataclass(frozen=True)
class Tls:
    """The PEM files with which a client secures its connections.

    Args:
        ca: The authority that signed the server's certificate. Without it, the public authorities
            are trusted.
        cert: The client's own certificate, for a server that asks for mutual TLS.
        key: That certificate's private key, which must not be encrypted.

    Raises:
        ValueError: A file is missing or unusable, or only one of `cert` and `key` is given.

    Example:
        >>> from allocator.client import Client
        >>> Client("allocator.example.com:443", tls=Tls()).close()
        >>> Tls(ca="absent.pem")
        Traceback (most recent call last):
        ValueError: cannot use absent.pem as a PEM CA: No such file or directory
    """

    ca: str | PathLike[str] | None = None
    cert: str | PathLike[str] | None = None
    key: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        # gRPC would report a bad file as a server that cannot be reached.
        if (self.cert is None) != (self.key is None):
            raise ValueError("mutual TLS needs both a certificate and its key")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            if self.ca is not None:
                context.load_verify_locations(self.ca)
        except OSError as error:
            raise ValueError(f"cannot use {self.ca} as a PEM CA: {error.strerror}") from None
        try:
            if self.cert is not None:
                context.load_cert_chain(self.cert, self.key, password="")
        except OSError as error:
            files = f"{self.cert} and {self.key} as a PEM certificate and its unencrypted key"
            raise ValueError(f"cannot use {files}: {error.strerror}") from None


def open_channel(address: str, tls: Tls | None, name: str = "") -> grpc.Channel:
    """A channel to the address. If that was looked up from a name, the server is told the name."""
    monkey = sys.modules.get("gevent.monkey")
    if monkey and monkey.is_module_patched("threading"):
        _cooperate_with_gevent()
    options: list[tuple[str, int | str]] = list(_CHANNEL_OPTIONS)
    if name:
        options.append(("grpc.default_authority", name))
    # A name is looked up only when the environment says to reach it without a proxy.
    if name or is_loopback(address):
        options.append(("grpc.enable_http_proxy", 0))
    if tls is None:
        return grpc.insecure_channel(address, options)
    pems = (Path(file).read_bytes() if file else None for file in (tls.ca, tls.key, tls.cert))
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(*pems), options)


@cache
def _cooperate_with_gevent() -> None:
    """Have gRPC wait on gevent's pool of real threads, where it holds up no other greenlet."""
    import_module("grpc.experimental.gevent").init_gevent()
    # Each call in flight takes a thread. The pool makes them as they are needed.
    pool = import_module("gevent").get_hub().threadpool
    pool.maxsize = max(pool.maxsize, _GEVENT_THREADS)


def is_refusal(error: grpc.RpcError) -> bool:
    """Whether the service itself refused. A proxy's 401, 403 or 404 has the same status codes."""
    trailers: Any = error.trailing_metadata() or ()
    details = (value for key, value in trailers if key == "grpc-status-details-bin")
    return error.code() in REFUSALS and any(_OWN_DOMAIN in each for each in details)


def key_metadata(api_key: str | None) -> tuple[tuple[str, str], ...]:
    # A key that was read from a file ends in a newline.
    key = (api_key or "").strip()
    if not (key.isascii() and key.isprintable()):
        raise ValueError("the API key holds a character that no key has")
    return (("authorization", f"Bearer {key}"),) if key else ()


def backoff_seconds(failures: int) -> float:
    """Doubles with each failure in a row. Jitter keeps routers from returning all at once."""
    ceiling = _FIRST_BACKOFF_SECONDS * 2.0 ** min(failures - 1, 16)
    return min(ceiling, _LONGEST_BACKOFF_SECONDS) * random.uniform(0.5, 1)


def sendable(id_text: str) -> str:
    """The id, or one that the server is sure to refuse alone if this one could sink its batch."""
    try:
        return id_text if len(id_text.encode()) <= _ID_BYTES else "\0"
    except UnicodeEncodeError:
        return "\0"
