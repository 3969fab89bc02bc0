"""Warnings that an outage cannot turn into a flood. They never hold a visitor id or a key."""

import logging
import threading
import time
from collections import Counter

logger = logging.getLogger("allocator.client")

_QUIET_SECONDS = 10


class Tally:
    """Counts each kind of trouble, and logs it at most every ten seconds with its total."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._totals: Counter[str] = Counter()
        self._logged: dict[str, tuple[float, int]] = {}

    def add(self, kind: str, program_id: str | None, detail: str, *, once: bool = False) -> None:
        """With `once`, this kind is logged only the first time, and in the totals."""
        now = time.monotonic()
        with self._lock:
            total = self._totals[kind] = self._totals[kind] + 1
            if kind in self._logged and (once or now < self._logged[kind][0] + _QUIET_SECONDS):
                return
            self._logged[kind] = now, total
        where = f" in program {program_id!r}" if program_id else ""
        logger.warning("%s: %d so far; latest%s: %s", kind, total, where, detail)

    def log_totals(self) -> None:
        """Log whatever the quiet periods have held back."""
        with self._lock:
            held = {kind: n for kind, n in self._totals.items() if n > self._logged[kind][1]}
        for kind, total in held.items():
            logger.warning("%s: %d in all", kind, total)
