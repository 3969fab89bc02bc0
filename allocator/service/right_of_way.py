"""Routers come first. While they are calling, other work gets a quarter of the interpreter.

Python lets one thread run at a time, and a router's call changes threads some twenty times. Beside
a thread that never pauses, it would wait for the interpreter at each of those changes.
"""

import asyncio
import sys
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_SLICE_SECONDS = 0.0005
_SLICE_EVERY_SECONDS = 0.002
# After a call is answered, its reply has to leave, and the same router's next may be arriving.
_BUSY_SECONDS = 0.003
_IDLE_SECONDS = 10


class RightOfWay:
    def __init__(self) -> None:
        self._last_call = self._next_slice = float("-inf")
        self._calls = 0
        self._on_loop = asyncio.Lock()

    def __enter__(self) -> None:
        """A router's call is being answered."""
        self._calls += 1
        self._last_call = time.monotonic()

    def __exit__(self, *_: object) -> None:
        self._calls -= 1
        self._last_call = time.monotonic()

    def run_behind(self, work: Callable[[], T]) -> T:
        """Do `work` on this thread, in short slices whenever routers are busy.

        The pauses come from a trace function, which Python calls whenever a function starts. So
        no query, template or parser has to know of them. Tracing costs time itself, so a server
        without routers does not do it, and a debugger's own trace function is left in place.
        """
        clock = time.monotonic
        slice_end = clock()
        if slice_end - self._last_call > _IDLE_SECONDS or sys.gettrace():
            return work()

        def pause_if_due(*_: object) -> None:
            nonlocal slice_end
            if clock() > slice_end:
                if seconds := self._wait_for_slice():
                    time.sleep(seconds)
                slice_end = clock() + _SLICE_SECONDS

        sys.settrace(pause_if_due)
        try:
            return work()
        finally:
            sys.settrace(None)

    async def wait_behind(self) -> None:
        """Call it before each small step of a long job on the event loop."""
        async with self._on_loop:
            await asyncio.sleep(self._wait_for_slice())

    def _wait_for_slice(self) -> float:
        """Book the next free slice, and say how many seconds away it is."""
        now = time.monotonic()
        if not self._calls and now - self._last_call > _BUSY_SECONDS:
            return 0
        start = max(self._next_slice, now + _SLICE_EVERY_SECONDS - _SLICE_SECONDS)
        self._next_slice = start + _SLICE_EVERY_SECONDS
        return start - now
