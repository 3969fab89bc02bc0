"""The servers that a client knows, in the order in which it tries them.

A client uses the first server until that fails and goes to the back. Now and then it also moves on
to the next one that says it is ready, so that new and mended servers get their share of routers.
"""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from time import monotonic

import grpc

from allocator.client.addresses import Target, look_up
from allocator.client.connection import Tls, open_channel
from allocator.client.workers import Workers
from allocator.v1.router_service_pb2_grpc import RouterServiceStub

_TURN_SECONDS = 15.0
# Failures lead to a new connection and a new look-up of the name, but no more often than this.
_REDIAL_SECONDS = 1.0
_HEALTH_SECONDS = 1.0
# The standard health service's HealthCheckResponse, with the status SERVING.
_SERVING = b"\x08\x01"


class Link:
    """One connection. It is closed when its server has let go of it and no call awaits it."""

    def __init__(self, target: Target, tls: Tls | None) -> None:
        self.channel = open_channel(target.address, tls, target.name)
        self.stub = RouterServiceStub(self.channel)
        self.opened_at = monotonic()
        self.holders = 1


@dataclass(eq=False)
class Server:
    target: Target
    link: Link | None = None


class Servers:
    """gRPC starts with the first call, so a client that has made none is safe to fork."""

    def __init__(self, addresses: list[str], tls: Tls | None, workers: Workers) -> None:
        self._tls = tls
        self._workers = workers
        self._lock = threading.RLock()
        self._targets = {address: [Target(address)] for address in addresses}
        self._order: list[Server] = []
        self._links: set[Link] = set()
        self._closed = False
        self._is_surveying = False
        self._looked_up_at: float | None = None
        self._has_failed = False
        self._turn_at = 0.0
        self._list_targets()

    def in_order(self) -> list[Server]:
        """The servers, best first. If it is time, this starts a survey in the background."""
        with self._lock:
            now, last = monotonic(), self._looked_up_at
            take_turn = last is not None and now >= self._turn_at
            is_due = last is None or take_turn
            is_due |= self._has_failed and now >= (last or 0) + _REDIAL_SECONDS
            if is_due := is_due and not self._is_surveying:
                self._is_surveying, self._has_failed, self._looked_up_at = True, False, now
                if last is None or take_turn:
                    self._turn_at = now + _TURN_SECONDS * random.uniform(0.7, 1.3)
            order = self._order[:]
        if is_due and not self._workers.run(lambda: self._survey(take_turn)):
            self._is_surveying = False
        return order

    @contextmanager
    def link(self, server: Server) -> Iterator[Link]:
        """The server's connection, which stays open for the length of the block."""
        with self._lock:
            if self._closed:
                raise ValueError("the client is closed")
            if server.link is None:
                server.link = Link(server.target, self._tls)
                self._links.add(server.link)
            link = server.link
            link.holders += 1
        try:
            if server not in self._order:
                self._hang_up(server)
            yield link
        finally:
            self._release(link)

    def demote(self, server: Server) -> None:
        """Try this server last, and on a new connection, which a balancer may send elsewhere."""
        with self._lock:
            self._has_failed = True
            self._order.sort(key=lambda each: each is server)
            link = server.link
        if link and monotonic() >= link.opened_at + _REDIAL_SECONDS:
            self._hang_up(server)

    def close(self) -> None:
        """Close every connection, which cancels the calls in flight."""
        with self._lock:
            self._closed = True
            links, self._links = self._links, set()
        for link in links:
            link.channel.close()

    def _survey(self, take_turn: bool) -> None:
        try:
            for address in self._targets:
                # While the name service is down, the servers that it last gave are the best guess.
                with suppress(OSError, ValueError):
                    self._targets[address] = look_up(address)
            self._list_targets()
            if take_turn:
                self._take_turn()
        finally:
            self._is_surveying = False

    def _list_targets(self) -> None:
        """Bring the order up to date. The servers that remain keep their places."""
        wanted = [target for targets in self._targets.values() for target in targets]
        if len(wanted) == 1:
            # One address may be a balancer, with another server behind a second connection.
            wanted *= 2
        with self._lock:
            kept, gone = [], []
            for server in self._order:
                if server.target in wanted:
                    wanted.remove(server.target)
                    kept.append(server)
                else:
                    gone.append(server)
            self._order = kept + [Server(target) for target in wanted]
        for server in gone:
            self._hang_up(server)

    def _take_turn(self) -> None:
        """Move to the next server that is ready. No page waits for its connection to open."""
        with self._lock:
            first, *others = self._order
        chosen = next(filter(self._is_ready, others), None)
        if chosen:
            with self._lock:
                self._order.sort(key=lambda each: (each is not chosen, each is first))
            self._hang_up(first)

    def _is_ready(self, server: Server) -> bool:
        with suppress(grpc.RpcError, OSError, ValueError), self.link(server) as link:
            check: grpc.UnaryUnaryMultiCallable[bytes, bytes]
            check = link.channel.unary_unary("/grpc.health.v1.Health/Check")
            if check(b"", timeout=_HEALTH_SECONDS) == _SERVING:
                return True
        self._hang_up(server)
        return False

    def _hang_up(self, server: Server) -> None:
        with self._lock:
            link, server.link = server.link, None
        if link:
            self._release(link)

    def _release(self, link: Link) -> None:
        with self._lock:
            link.holders -= 1
            if link.holders or link not in self._links:
                return
            self._links.remove(link)
        link.channel.close()
