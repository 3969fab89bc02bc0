"""Threads for slow work, so that the event loop stays free for routers."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import TypeVar

from allocator.service.access import CALLING_KEY
from allocator.service.right_of_way import RightOfWay
from allocator.shares import Shares

T = TypeVar("T")


class Workers:
    """No key gets all of the threads, or all of the places in their queue."""

    def __init__(
        self, job_name: str, threads: int, waiting: int, routers: RightOfWay | None = None
    ) -> None:
        """Given `routers`, the work gives way to them."""
        self._routers = routers
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix=job_name)
        self._places = Shares(waiting, f"{job_name} waiting")
        self._turns = defaultdict[str, asyncio.Semaphore](lambda: asyncio.Semaphore(threads - 1))

    async def run(self, work: Callable[[], T]) -> T:
        key, loop = CALLING_KEY.get(), asyncio.get_running_loop()
        turns = self._turns[key]
        self._places.take(key)
        try:
            await turns.acquire()
        finally:
            self._places.give_back(key)
        if self._routers:
            work = partial(self._routers.run_behind, work)
        future = self._pool.submit(copy_context().run, work)
        # A turn lasts until its work ends, which may be long after its caller has left.
        future.add_done_callback(lambda _: loop.call_soon_threadsafe(turns.release))
        return await asyncio.wrap_future(future)

    async def stop(self) -> None:
        await asyncio.to_thread(self._pool.shutdown, cancel_futures=True)
