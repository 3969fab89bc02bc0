"""Reaching a server: the channel, the credentials, and which failures are worth a retry."""

import random
import ssl
import threading
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import grpc
from google.protobuf.message import Message

from allocator.v1.router_service_pb2_grpc import RouterServiceStub

_ID_BYTES = 256
_FIRST_BACKOFF_SECONDS = 0.02
_LONGEST_BACKOFF_SECONDS = 1.0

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
"""The statuses that the same request would get again. Any other may pass."""


@dataclass(frozen=True)
class Tls:
    """PEM files. `Tls()` trusts the public authorities; `cert` and `key` add mutual TLS."""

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


def open_channel(address: str, tls: Tls | None) -> grpc.Channel:
    if tls is None:
        return grpc.insecure_channel(address, _CHANNEL_OPTIONS)
    pems = (Path(file).read_bytes() if file else None for file in (tls.ca, tls.key, tls.cert))
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(*pems), _CHANNEL_OPTIONS)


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


class CallFailed(Exception):
    def __init__(self, message: str, *, refused: bool) -> None:
        super().__init__(message)
        self.refused = refused


class Connection:
    """Calls to RouterService. gRPC starts with the first call, so forking is safe until then."""

    def __init__(self, address: str, api_key: str | None, tls: Tls | None) -> None:
        self._address = address
        self._metadata = key_metadata(api_key)
        self._tls = tls
        self._lock = threading.Lock()
        self._channel: grpc.Channel | None = None
        self._stub: RouterServiceStub | None = None
        self._closed = False

    def call(self, method: str, request: Message, timeout_seconds: float) -> Any:
        try:
            send = getattr(self._stub or self._open(), method)
            return send(request, timeout=timeout_seconds, metadata=self._metadata)
        except grpc.RpcError as error:
            code = error.code()
            raise CallFailed(f"{code.name}: {error.details()}", refused=code in REFUSALS) from None
        except (OSError, ValueError) as error:
            # A TLS file has gone, or the channel was closed under this call.
            raise CallFailed(str(error), refused=False) from None

    def close(self) -> None:
        """Also cancels the calls in flight."""
        with self._lock:
            self._closed = True
        if self._channel:
            self._channel.close()

    def _open(self) -> RouterServiceStub:
        with self._lock:
            if self._closed:
                raise ValueError("the client is closed")
            if self._stub is None:
                self._channel = open_channel(self._address, self._tls)
                self._stub = RouterServiceStub(self._channel)
            return self._stub
