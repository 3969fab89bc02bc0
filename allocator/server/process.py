"""What `allocator serve` sets for its whole process. A server inside another program does not."""

import os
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
    if sys.platform != "win32":
        import resource

        # The usual limit of 1,024 open files would be reached long before that on connections.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 2 * limits.OPEN_CONNECTIONS + 1024
        if 0 <= soft < wanted:
            with suppress(ValueError, OSError):
                allowed = wanted if hard < 0 else min(wanted, hard)
                resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))


def exit_within(seconds: float) -> None:
    """A thread cannot be interrupted in a solve or a system call. Leaving it loses no commit."""

    def give_up() -> None:
        log.error("gave up waiting for work in flight", seconds=seconds)
        os._exit(1)

    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()
