"""Threads for slow work, so that the event loop stays free for routers."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from allocator.errors import ResourceExhausted

T = TypeVar("T")


class Workers:
    def __init__(self, job_name: str, threads: int, waiting: int) -> None:
        self._job_name = job_name
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix=job_name)
        self._places = threading.Semaphore(threads + waiting)

    async def run(self, work: Callable[[], T]) -> T:
        if not self._places.acquire(blocking=False):
            raise ResourceExhausted(f"too many {self._job_name} are waiting; retry after a pause")
        future = self._pool.submit(copy_context().run, work)
        # A place is freed when its work ends, which may be long after its caller has left.
        future.add_done_callback(lambda _: self._places.release())
        return await asyncio.wrap_future(future)

    async def stop(self) -> None:
        await asyncio.to_thread(self._pool.shutdown, cancel_futures=True)
