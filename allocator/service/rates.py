"""The rate limits of keys. Each server counts for itself."""

import time

from allocator import limits
from allocator.errors import ResourceExhausted
from allocator.service.access import Caller


class Rates:
    """A leaky bucket for each key that has a rate. Only the event loop uses it."""

    def __init__(self) -> None:
        self._empty_at: dict[str, float] = {}

    def spend(self, caller: Caller, items: int) -> None:
        """Count this many visitors or outcomes, or refuse them all if the key is over its rate.

        A batch may overfill the bucket, so that no batch is too large ever to be taken. The key
        then waits that much longer.
        """
        if caller.rate is None:
            return
        now = time.monotonic()
        empty_at = max(self._empty_at.get(caller.name, now), now)
        if empty_at - now >= limits.RATE_BURST_SECONDS:
            raise ResourceExhausted(
                f"this key is over its rate of {caller.rate:,} visitors and outcomes a second; "
                "retry after a pause"
            )
        self._empty_at[caller.name] = empty_at + items / caller.rate
