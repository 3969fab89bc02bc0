"""One call to RouterService, answered by whichever server can.

Every call is safe to repeat. So when a server fails, the next is asked at once, and when one is
silent, the next is asked as well, and the first answer wins.
"""

import threading
from collections import deque
from contextlib import ExitStack
from time import monotonic
from typing import Any

import grpc
from google.protobuf.message import Message

from allocator.client.connection import Tls, is_refusal, key_metadata
from allocator.client.servers import Server, Servers
from allocator.client.workers import Workers

PATIENCE_SECONDS = 0.5
"""The longest that a call waits for one server before it asks another as well."""


class CallFailed(Exception):
    """No server gave a reply. If the service itself `refused`, a retry would get the same."""

    def __init__(self, message: str, *, refused: bool = False) -> None:
        super().__init__(message)
        self.refused = refused


class Connection:
    """Calls to a set of interchangeable servers."""

    def __init__(self, addresses: list[str], api_key: str | None, tls: Tls | None) -> None:
        self.metadata = key_metadata(api_key)
        self.workers = Workers()
        self.servers = Servers(addresses, tls, self.workers)

    def call(
        self,
        method: str,
        request: Message,
        timeout_seconds: float,
        patience_seconds: float = PATIENCE_SECONDS,
    ) -> Any:
        """The first reply. It raises `CallFailed` at the deadline, or once all have failed."""
        with ExitStack() as links:
            return _Race(self, links, method, request, timeout_seconds).run(patience_seconds)


class _Race:
    def __init__(
        self,
        connection: Connection,
        links: ExitStack,
        method: str,
        request: Message,
        timeout_seconds: float,
    ) -> None:
        self._connection = connection
        self._links = links
        self._method = method
        self._request = request
        self._deadline = monotonic() + timeout_seconds
        self._asked_at: dict[Server, float] = {}
        self._answers: deque[tuple[Server, Any]] = deque()
        self._answered = threading.Condition()

    def run(self, patience_seconds: float) -> Any:
        servers, asked_at = self._connection.servers, self._asked_at
        untried = servers.in_order()
        while True:
            if untried:
                self._ask(untried.pop(0))
            server, answer = self._wait(min(patience_seconds, self._deadline - monotonic()))
            now = monotonic()
            if server and not (isinstance(answer, CallFailed) and not answer.refused):
                # Those that were asked before this one have lost the race.
                for slower in list(asked_at)[: list(asked_at).index(server)]:
                    servers.demote(slower)
                if isinstance(answer, CallFailed):
                    raise answer
                return answer
            if now >= self._deadline:
                # A server that was left only a moment to answer has done nothing wrong.
                for silent in [
                    each for each in asked_at if now >= asked_at[each] + patience_seconds
                ]:
                    servers.demote(silent)
                raise answer or CallFailed("DEADLINE_EXCEEDED: no server answered in time")
            if server:
                del asked_at[server]
                servers.demote(server)
                if not (untried or asked_at):
                    raise answer
            elif not untried:
                # While one server keeps the call waiting, one that failed may have come back.
                untried = [each for each in servers.in_order() if each not in asked_at]

    def _ask(self, server: Server) -> None:
        self._asked_at[server] = monotonic()
        try:
            link = self._links.enter_context(self._connection.servers.link(server))
        except (OSError, ValueError) as error:
            # A TLS file has gone, or the client is closed.
            self._answers.append((server, CallFailed(str(error))))
            return

        def call() -> None:
            answer = self._call(getattr(link.stub, self._method))
            with self._answered:
                self._answers.append((server, answer))
                self._answered.notify()

        if not self._connection.workers.run(call):
            call()

    def _call(self, send: Any) -> Any:
        seconds = self._deadline - monotonic()
        try:
            return send(self._request, timeout=seconds, metadata=self._connection.metadata)
        except grpc.RpcError as error:
            return CallFailed(f"{error.code().name}: {error.details()}", refused=is_refusal(error))
        except ValueError as error:
            # The channel was closed under this call.
            return CallFailed(str(error))

    def _wait(self, seconds: float) -> tuple[Server | None, Any]:
        with self._answered:
            has_answer = self._answered.wait_for(lambda: self._answers, seconds)
            return self._answers.popleft() if has_answer else (None, None)
