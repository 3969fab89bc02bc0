"""Running work that no caller waits for."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress

import structlog

from allocator.errors import ResourceExhausted, Unavailable

log = structlog.get_logger()

Work = Callable[[], Awaitable[None]]


async def repeat(seconds: float, work: Work) -> None:
    while True:
        await asyncio.sleep(seconds)
        await _attempt(work)


class Errands:
    """Tasks that run side by side, with at most one under each name."""

    def __init__(self) -> None:
        self._tasks: dict[Hashable, asyncio.Task[None]] = {}

    def start(self, name: Hashable, work: Work) -> None:
        """Start the work, unless a task of this name is still running."""
        if name not in self._tasks:
            self._tasks[name] = task = asyncio.create_task(_attempt(work))
            task.add_done_callback(lambda _: self._tasks.pop(name))

    async def finish(self) -> None:
        """Wait for those that are running now."""
        if self._tasks:
            await asyncio.wait(self._tasks.values())

    def cancel(self) -> None:
        for task in self._tasks.values():
            task.cancel()


async def _attempt(work: Work) -> None:
    try:
        # The writer logs an outage once, and the next round tries again.
        with suppress(Unavailable, ResourceExhausted):
            await work()
    except Exception:
        log.exception("background work failed")
