"""Threads for calls that block, so that whoever starts a call can stop waiting for it."""

import threading
from collections import deque
from collections.abc import Callable
from time import monotonic

_JOIN_SECONDS = 0.5


class Workers:
    """Runs each job at once, on an idle thread or a new one.

    The standard `ThreadPoolExecutor` will not do: it refuses work once the interpreter begins to
    exit, which is when the last outcomes are sent.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._jobs: deque[Callable[[], None]] = deque()
        self._threads: list[threading.Thread] = []
        self._idle = 0
        self._closed = False

    def run(self, job: Callable[[], None]) -> bool:
        """Start the job. False if no thread can be had, as at the exit of Python 3.12."""
        with self._changed:
            if self._idle > len(self._jobs):
                self._jobs.append(job)
                self._changed.notify()
                return True
        thread = threading.Thread(target=self._work, args=[job], name="allocator-call", daemon=True)
        try:
            thread.start()
        except RuntimeError:
            return False
        self._threads.append(thread)
        return True

    def close(self) -> None:
        """End the threads. One that is stuck, as in the look-up of a name, is not waited for."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        deadline = monotonic() + _JOIN_SECONDS
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join(max(0, deadline - monotonic()))

    def _work(self, job: Callable[[], None]) -> None:
        while True:
            job()
            with self._changed:
                self._idle += 1
                self._changed.wait_for(lambda: self._jobs or self._closed)
                self._idle -= 1
                if not self._jobs:
                    return
                job = self._jobs.popleft()
