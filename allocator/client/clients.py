"""The two clients. They share all but the way in which a caller waits.

Calls go out from background threads over gRPC's blocking API, which, unlike `grpc.aio`, belongs to
no event loop and can be used again after a fork.
"""

import asyncio
import atexit
import math
import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from itertools import groupby
from time import monotonic
from typing import Any, Self

from allocator.client.assigner import Assigner, Assignment, Call
from allocator.client.connection import Connection, Tls
from allocator.client.log import Tally
from allocator.client.reporter import Drop, Outcome, Reporter

_FLUSH_SECONDS = 5.0


class _BaseClient:
    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        *,
        api_key: str | None = None,
        tls: Tls | None = None,
        timeout_seconds: float = 1.0,
        max_buffered_outcomes: int = 100_000,
        on_drop: Callable[[Drop], object] | None = None,
    ) -> None:
        """Make one client for the process. It connects at its first call.

        `timeout_seconds` is the deadline of each `assign`. `on_drop` is called with each outcome
        that is not stored, on any thread; it should return quickly.
        """
        if not 0 < timeout_seconds <= 3600:
            raise ValueError(f"timeout_seconds is {timeout_seconds}, but must be in (0, 3600]")
        if operator.index(max_buffered_outcomes) < 1:
            raise ValueError(f"max_buffered_outcomes is {max_buffered_outcomes}, but must be >= 1")
        self._server = address, api_key, tls
        self._timeout_seconds = timeout_seconds
        self._max_buffered_outcomes = max_buffered_outcomes
        self._on_drop = on_drop
        self._start()
        _open_clients.add(self)

    def report(
        self,
        program_id: str,
        visitor_id: str | int = "",
        value: float = 1,
        *,
        assignment_id: str = "",
        goal_id: str = "",
    ) -> None:
        """Buffer what a visitor did, for delivery in the background. This never waits.

        `assignment_id`, if given, is used in place of the visitor's latest assignment.
        """
        outcome = Outcome(
            monotonic(),
            _text(visitor_id, "visitor_id"),
            float(value),
            _text(assignment_id, "assignment_id"),
            _text(goal_id, "goal_id"),
        )
        self._reporter.report(_text(program_id, "program_id"), outcome)

    def _start(self) -> None:
        self._closing = threading.Lock()
        self._tally = Tally()
        self._connection = Connection(*self._server)
        self._assigner = Assigner(
            self._connection, self._timeout_seconds, self._deliver, self._tally
        )
        self._reporter = Reporter(
            self._connection,
            self._assigner.lanes,
            self._max_buffered_outcomes,
            self._on_drop,
            self._tally,
        )

    @staticmethod
    def _deliver(calls: Sequence[Call], assignments: Sequence[Assignment]) -> None:
        raise NotImplementedError

    def _close(self, timeout_seconds: float) -> None:
        deadline = monotonic() + timeout_seconds
        with self._closing:
            if self not in _open_clients:
                return
            calls = self._assigner.lanes
            calls.close()
            self._reporter.close(timeout_seconds)
            calls.wait_past(math.inf, timeout_seconds=deadline - monotonic())
            self._connection.close()
            self._assigner.stop()
            self._reporter.stop()
            self._tally.log_totals()
            _open_clients.discard(self)


class Client(_BaseClient):
    """A router's client, to be shared by all of its threads."""

    def assign(self, program_id: str, visitor_id: str | int, *, default: Any = None) -> Assignment:
        """What to show the visitor. If the service does not say in time, that is `default`."""
        future: Future[Assignment] = Future()
        call = _call(program_id, visitor_id, default, future)
        if not self._assigner.lanes.put(call.program_id, call):
            return self._assigner.turned_away(call)
        try:
            return future.result(self._timeout_seconds)
        except TimeoutError:
            return self._assigner.timed_out(call) if future.cancel() else future.result()

    def flush(self, timeout_seconds: float = _FLUSH_SECONDS) -> bool:
        """Wait for the outcomes reported so far. False if some are still buffered at the end."""
        return self._reporter.flush(timeout_seconds)

    def close(self, timeout_seconds: float = _FLUSH_SECONDS) -> None:
        """Flush, report what is left as dropped, and disconnect."""
        self._close(timeout_seconds)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @staticmethod
    def _deliver(calls: Sequence[Call], assignments: Sequence[Assignment]) -> None:
        for call, assignment in zip(calls, assignments, strict=True):
            if not call.future.done() and call.future.set_running_or_notify_cancel():
                call.future.set_result(assignment)


class AsyncClient(_BaseClient):
    """A router's client, to be shared by all of its asyncio tasks."""

    _deadlines: "_Deadlines | None" = None

    async def assign(
        self, program_id: str, visitor_id: str | int, *, default: Any = None
    ) -> Assignment:
        """What to show the visitor. If the service does not say in time, that is `default`."""
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Assignment] = loop.create_future()
        call = _call(program_id, visitor_id, default, future)
        if not self._assigner.lanes.put(call.program_id, call):
            return self._assigner.turned_away(call)
        deadlines = self._deadlines
        if deadlines is None or deadlines.loop is not loop:
            deadlines = self._deadlines = _Deadlines(loop, self._timeout_seconds, self._assigner)
        deadlines.watch(call)
        return await future

    async def flush(self, timeout_seconds: float = _FLUSH_SECONDS) -> bool:
        """Wait for the outcomes reported so far. False if some are still buffered at the end."""
        return await asyncio.to_thread(self._reporter.flush, timeout_seconds)

    async def close(self, timeout_seconds: float = _FLUSH_SECONDS) -> None:
        """Flush, report what is left as dropped, and disconnect. Cancelling does not stop it."""
        await asyncio.shield(asyncio.to_thread(self._close, timeout_seconds))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @staticmethod
    def _deliver(calls: Sequence[Call], assignments: Sequence[Assignment]) -> None:
        answers = zip((call.future for call in calls), assignments, strict=True)
        for loop, group in groupby(answers, lambda answer: answer[0].get_loop()):
            with suppress(RuntimeError):  # The loop has closed, and nobody is waiting.
                loop.call_soon_threadsafe(_resolve, list(group))


class _Deadlines:
    """One timer for all of a loop's calls: they share a timeout, so the oldest is due first."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, timeout_seconds: float, assigner: Assigner
    ) -> None:
        self.loop = loop
        self._timeout_seconds = timeout_seconds
        self._assigner = assigner
        self._calls: deque[Call] = deque()

    def watch(self, call: Call) -> None:
        calls = self._calls
        if not calls:
            self.loop.call_later(self._timeout_seconds, self._expire)
        while calls and calls[0].future.done():
            calls.popleft()
        calls.append(call)

    def _expire(self) -> None:
        calls, expired = self._calls, monotonic() - self._timeout_seconds
        while calls and (calls[0].future.done() or calls[0].queued_at <= expired):
            call = calls.popleft()
            if not call.future.done():
                call.future.set_result(self._assigner.timed_out(call))
        if calls:
            self.loop.call_later(calls[0].queued_at - expired, self._expire)


def _resolve(answers: list[tuple[asyncio.Future[Assignment], Assignment]]) -> None:
    for future, assignment in answers:
        if not future.done():
            future.set_result(assignment)


def _call(program_id: str, visitor_id: str | int, default: Any, future: Any) -> Call:
    program_id, visitor_id = _text(program_id, "program_id"), _text(visitor_id, "visitor_id")
    return Call(monotonic(), program_id, visitor_id, default, future)


def _text(identifier: str | int, name: str) -> str:
    """`str()` would turn every None into one visitor, and 7.0 into another than 7."""
    if isinstance(identifier, str):
        return identifier
    if isinstance(identifier, bool) or not hasattr(identifier, "__index__"):
        raise TypeError(f"{name} must be text or an integer, not {type(identifier).__name__}")
    return str(operator.index(identifier))


# Strong references, so that a client which its caller has dropped is still flushed at exit.
_open_clients: set[_BaseClient] = set()
_inherited_connections: list[Connection] = []


@atexit.register
def _close_all() -> None:
    for client in list(_open_clients):
        client._close(_FLUSH_SECONDS)


def _restart_in_child() -> None:
    """A fork copies no threads, and the parent will deliver what it had buffered."""
    for client in _open_clients:
        # Finalising the copy would shut down the socket that the parent is still using.
        _inherited_connections.append(client._connection)
        client._start()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_in_child)
