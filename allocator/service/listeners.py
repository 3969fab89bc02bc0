"""Which programs listen for which events."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Set

Listening = Mapping[str, Set[str]]
"""The names of the events that each program listens for, by its id."""


class Listeners:
    """Nothing is cached: an event must reach a program that another server made a moment ago.

    Instead, all the calls that arrive during one read share the next.
    """

    def __init__(self, read: Callable[[], Awaitable[Listening]]) -> None:
        self._read = read
        self._reading = asyncio.Lock()
        self._next: asyncio.Task[Listening] | None = None

    async def current(self) -> Listening:
        self._next = self._next or asyncio.create_task(self._read_next())
        return await asyncio.shield(self._next)

    async def _read_next(self) -> Listening:
        async with self._reading:
            self._next = None
            return await self._read()
