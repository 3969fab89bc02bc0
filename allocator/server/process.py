"""What `allocator serve` sets for its whole process. A server inside another program does not."""

import ctypes
import gc
import os
import platform
import sys
import threading
from contextlib import suppress

import structlog

from allocator import limits

log = structlog.get_logger()

# How long a busy thread keeps the interpreter from one that wants it. Python's own 5 ms would
# be added to a router's call at each hand-over between the event loop and the writer.
_SWITCH_SECONDS = 0.0005


def tune() -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    # A batch makes thousands of objects that all die with it. Python would look through them
    # after every 700.
    gc.set_threshold(20_000)
    _return_freed_memory()
    _allow_open_files(2 * limits.OPEN_CONNECTIONS + 1024)


def _return_freed_memory() -> None:
    """Left to itself, glibc keeps what large requests have used, in a heap for each thread."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        for option, value in ((trim_threshold, 2**24), (mmap_threshold, 2**20), (arena_max, 2)):
            ctypes.CDLL(None).mallopt(option, value)


def _allow_open_files(wanted: int) -> None:
    """The usual limit of 1,024 would be reached long before the limit on connections."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < wanted:
            allowed = wanted if hard < 0 else min(wanted, hard)
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))


def exit_within(seconds: float) -> None:
    """A thread cannot be interrupted in a solve or a system call. Leaving it loses no commit."""

    def give_up() -> None:
        log.error("gave up waiting for work in flight", seconds=seconds)
        os._exit(1)

    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()
