"""Taking gRPC requests off the wire, a few at a time.

A request's size is unknown until it has arrived, and any may have 16 MiB. Until it is read, flow
control keeps all but its first 64 KiB with the sender. So memory is bounded by bounding the reads.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import grpc

from allocator import limits
from allocator.errors import ResourceExhausted
from allocator.shares import Shares

Context = grpc.aio.ServicerContext[bytes, bytes]

_READS_PER_CONNECTION = 3
_READS_PER_KEY = 4
# A read that takes this long gives its turn to the key's next call, unless too many have done so.
_SLOW_SECONDS = 1
_SLOW_READS_PER_KEY = 12
# A call that has waited this long behind requests of this size is refused without being read.
_LARGE_BYTES = 2 * 2**20
_BEHIND_LARGE_SECONDS = 0.25


@dataclass(slots=True)
class Connection:
    """One key's calls on one connection."""

    key: str
    calls: int = 0
    turns: asyncio.Semaphore = field(
        default_factory=lambda: asyncio.Semaphore(_READS_PER_CONNECTION)
    )


@dataclass(slots=True)
class _Key:
    turns: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_READS_PER_KEY))
    started: dict[Context, float] = field(default_factory=dict)
    """When each read that holds a turn began."""
    slow_reads: int = 0
    last_large: float = 0
    """When a large request last arrived."""


class Reads:
    def __init__(self, connections: Shares) -> None:
        self._shares = connections
        self._connections: dict[tuple[str, str], Connection] = {}
        self._keys = defaultdict[str, _Key](_Key)

    @contextmanager
    def connection(self, key: str, context: Context) -> Iterator[Connection]:
        """A connection counts against a key for as long as it carries a call with that key."""
        name = key, context.peer()
        if (connection := self._connections.get(name)) is None:
            self._shares.take(key)
            connection = self._connections[name] = Connection(key)
        connection.calls += 1
        try:
            yield connection
        finally:
            connection.calls -= 1
            if not connection.calls:
                del self._connections[name]
                self._shares.give_back(key)

    async def read(self, connection: Connection, context: Context) -> bytes:
        key, arrived = self._keys[connection.key], time.monotonic()
        async with connection.turns:
            await key.turns.acquire()
            key.started[context] = time.monotonic()
            try:
                if key.last_large - arrived > _BEHIND_LARGE_SECONDS:
                    raise ResourceExhausted(
                        "this key has too many large requests waiting; retry after a pause"
                    )
                data = await context.read()
            finally:
                if key.started.pop(context, None) is None:
                    key.slow_reads -= 1
                else:
                    key.turns.release()
        if not isinstance(data, bytes):
            raise _no_request(context)
        if len(data) > _LARGE_BYTES:
            key.last_large = time.monotonic()
        return data

    def pass_over_slow_senders(self) -> None:
        """Call it several times a second."""
        long_ago = time.monotonic() - _SLOW_SECONDS
        for key in self._keys.values():
            slow = [context for context, start in key.started.items() if start < long_ago]
            for context in slow[: _SLOW_READS_PER_KEY - key.slow_reads]:
                del key.started[context]
                key.slow_reads += 1
                key.turns.release()


def _no_request(context: Context) -> BaseException:
    """gRPC refuses a request over the limit by itself, and shows it as a stream that has ended."""
    if context.time_remaining() == 0:
        return asyncio.CancelledError()
    return ResourceExhausted(
        f"the request did not arrive whole; the limit is {limits.REQUEST_BYTES:,} bytes"
    )
