"""The two clients: one whose callers wait on threads, and one whose callers await."""

import asyncio
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from itertools import groupby
from time import monotonic
from typing import Any, Self

from allocator.client.assigner import Assigner, Assignment, Call, new_call
from allocator.client.base import FLUSH_SECONDS, BaseClient
from allocator.client.context import Attributes
from allocator.client.ids import Id


class Client(BaseClient):
    """A router's client. Make one for the process, and share it among threads or greenlets.

    It asks the service what to show each visitor, and tells it what they did. No failure of the
    service or the network raises an exception. Leaving a `with` block closes it.

    Example:
        `FakeClient` stands in here for `Client("127.0.0.1:50051")`.

        >>> from allocator.client import FakeClient
        >>> with FakeClient({"headlines": "Goat elected mayor"}) as client:
        ...     print(client.assign("headlines", "ada", default="Today's news").payload)
        ...     client.report("headlines", "ada")
        Goat elected mayor
    """

    def assign(
        self,
        program_id: str,
        visitor_id: Id,
        *,
        default: Any = None,
        attributes: Attributes | None = None,
        preview: object = None,
    ) -> Assignment:
        """Ask what to show a visitor. This may enrol them, so ask only where it will be shown.

        Args:
            program_id: The program.
            visitor_id: Text, an integer or a UUID. The last two count as their text.
            default: The payload to use if the service gives none, or does not answer in time.
            attributes: What the program's audience may test, as texts, numbers and booleans.
            preview: The request's URL, its query string, or a token. If it holds a preview of
                this program, the answer is that candidate, and nothing is counted.

        Returns:
            An `Assignment`, within `timeout_seconds`. If the service gave no answer, its reason is
            "fallback" and its `error` says why.

        Raises:
            TypeError: An id or an attribute is of another type.

        Example:
            >>> from allocator.client import FakeClient
            >>> client = FakeClient({"headlines": "Goat elected mayor"})
            >>> client.assign("headlines", 42).payload
            'Goat elected mayor'
            >>> shown = client.assign("prices", 42, default=39)
            >>> shown.payload, shown.reason
            (39, 'fallback')
        """
        future: Future[Assignment] = Future()
        call = new_call(program_id, visitor_id, default, future, attributes, preview)
        if answer := self._ask(call):
            return self._expose(call, answer)
        try:
            answer = future.result(self._settings.timeout_seconds)
        except TimeoutError:
            answer = self._assigner.timed_out(call) if future.cancel() else future.result()
        return self._expose(call, answer)

    def flush(self, timeout_seconds: float = FLUSH_SECONDS) -> bool:
        """Wait up to `timeout_seconds` for the outcomes and events that are buffered now.

        Returns:
            True if each was stored or dropped, and False if some are still buffered.

        Example:
            >>> from allocator.client import FakeClient
            >>> client = FakeClient()
            >>> client.report("headlines", "ada")
            >>> client.flush()
            True
        """
        return self._flush(timeout_seconds)

    def close(self, timeout_seconds: float = FLUSH_SECONDS) -> None:
        """Wait up to `timeout_seconds` for what is buffered, and disconnect.

        Whatever is still unsent stays in the spool, or is dropped if there is none. Called
        from `on_drop`, it returns at once and the closing goes on in the background.

        Example:
            >>> client = Client()
            >>> client.close()
            >>> client.assign("headlines", "ada").error
            'the client is closed'
        """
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


class AsyncClient(BaseClient):
    """A router's client for asyncio. Make one for the process, and share it among tasks.

    It takes the arguments of `Client` and behaves as that does, but `assign`, `flush` and `close`
    are awaited. `report` and `track` never wait, so they are not. Leaving an `async with` block
    closes it.

    Example:
        `FakeAsyncClient` stands in here for `AsyncClient("127.0.0.1:50051")`.

        >>> from allocator.client import FakeAsyncClient
        >>> async def page():
        ...     async with FakeAsyncClient({"headlines": "Goat elected mayor"}) as client:
        ...         shown = await client.assign("headlines", "ada", default="Today's news")
        ...         client.report("headlines", "ada")
        ...         return shown.payload
        >>> asyncio.run(page())
        'Goat elected mayor'
    """

    _deadlines: "_Deadlines | None" = None

    async def assign(
        self,
        program_id: str,
        visitor_id: Id,
        *,
        default: Any = None,
        attributes: Attributes | None = None,
        preview: object = None,
    ) -> Assignment:
        """Ask what to show a visitor, with the arguments and the result of `Client.assign`.

        A call that is cancelled before it has been sent enrols nobody.

        Example:
            >>> from allocator.client import FakeAsyncClient
            >>> asyncio.run(FakeAsyncClient({"prices": 35}).assign("prices", "ada")).payload
            35
        """
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Assignment] = loop.create_future()
        call = new_call(program_id, visitor_id, default, future, attributes, preview)
        if answer := self._ask(call):
            return self._expose(call, answer)
        deadlines = self._deadlines
        if deadlines is None or deadlines.loop is not loop:
            seconds = self._settings.timeout_seconds
            deadlines = self._deadlines = _Deadlines(loop, seconds, self._assigner)
        deadlines.watch(call)
        return self._expose(call, await future)

    async def flush(self, timeout_seconds: float = FLUSH_SECONDS) -> bool:
        """Wait up to `timeout_seconds` for the outcomes and events that are buffered now.

        Returns:
            True if each was stored or dropped, and False if some are still buffered.

        Example:
            >>> from allocator.client import FakeAsyncClient
            >>> asyncio.run(FakeAsyncClient().flush())
            True
        """
        return await asyncio.to_thread(self._flush, timeout_seconds)

    async def close(self, timeout_seconds: float = FLUSH_SECONDS) -> None:
        """Wait up to `timeout_seconds` for what is buffered, and disconnect.

        It does what `Client.close` does. Cancelling it does not stop the closing.

        Example:
            >>> client = AsyncClient()
            >>> asyncio.run(client.close())
            >>> asyncio.run(client.assign("headlines", "ada")).error
            'the client is closed'
        """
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
