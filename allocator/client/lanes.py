"""Merging calls into batches: whatever arrives while a program's call is in flight goes next."""

import threading
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from itertools import accumulate, islice
from typing import Generic, Protocol, TypeVar

from allocator.client.connection import backoff_seconds
from allocator.client.log import logger

BATCH_BYTES = 1_000_000
"""The bound on the `extra_bytes` of a batch's items."""

_BATCH_ITEMS = 1000
_SENDERS = 16


class _Batchable(Protocol):
    @property
    def queued_at(self) -> float: ...

    @property
    def extra_bytes(self) -> int:
        """The room that it takes in a request beyond its ids. It is at most `BATCH_BYTES`."""


Item = TypeVar("Item", bound=_Batchable)
ProgramId = TypeVar("ProgramId", bound=str | None)


class _Lane(deque[Item]):
    """One program's items, oldest first. Those in flight stay in it until they are settled."""

    failures = 0

    def first_batch(self) -> list[Item]:
        batch = list(islice(self, _BATCH_ITEMS))
        sizes = list(accumulate(item.extra_bytes for item in batch))
        return batch[: bisect_right(sizes, BATCH_BYTES)]


class Lanes(Generic[ProgramId, Item]):
    """A queue for each program, with one bound over them all, and the threads that empty them.

    `send` gets a program's oldest items, and returns False to get them again after a backoff.
    Events, which have no program, share the lane of None.
    """

    def __init__(self, send: Callable[[ProgramId, list[Item]], bool], capacity: int) -> None:
        self._send = send
        self.room = capacity
        self._lanes: dict[ProgramId, _Lane[Item]] = {}
        self._ready: deque[ProgramId] = deque()
        self._senders: list[threading.Thread] = []
        self._senders_wanted = 0
        # A signal handler may close the client on a thread that is in the middle of `put`.
        self._lock = threading.RLock()
        self._work = threading.Condition(self._lock)
        self._settled = threading.Condition(self._lock)
        self._stopping = threading.Event()
        self.closed = False

    def put(self, program_id: ProgramId, item: Item) -> bool:
        """Queue the item, unless the lanes are full or closed."""
        with self._lock:
            if self.closed or not self.room:
                return False
            lane = self._lanes.get(program_id)
            needs_sender = lane is None and self._senders_wanted <= min(
                len(self._lanes), _SENDERS - 1
            )
            self._senders_wanted += needs_sender
            if lane is None:
                lane = self._open_lane(program_id)
            lane.append(item)
            self.room -= 1
        # Under gevent, starting a thread switches to it, so no lock may be held.
        if needs_sender:
            self._start_sender()
        return True

    def wait_past(
        self,
        moment: float,
        *,
        program_id: ProgramId | None = None,
        timeout_seconds: float | None = None,
    ) -> bool:
        """Wait until whatever was queued by `moment`, for one program or for all, is settled."""

        def is_past() -> bool:
            lanes = self._lanes.values() if program_id is None else [self._lanes.get(program_id)]
            return all(lane[0].queued_at > moment for lane in lanes if lane)

        with self._lock:
            return self._settled.wait_for(is_past, timeout_seconds)

    def close(self) -> None:
        """Take no more items, and go on sending those that are queued."""
        with self._lock:
            self.closed = True

    def stop(self) -> dict[ProgramId, list[Item]]:
        """End the senders, and return what they left unsettled."""
        with self._lock:
            self._stopping.set()
            self._work.notify_all()
        for sender in self._senders:
            sender.join()
        with self._lock:
            left = {program_id: list(lane) for program_id, lane in self._lanes.items()}
            self._lanes.clear()
            self._settled.notify_all()
        return left

    def _start_sender(self) -> None:
        sender = threading.Thread(target=self._run, name="allocator-client", daemon=True)
        try:
            sender.start()
        except RuntimeError as error:
            self._senders_wanted -= 1
            logger.warning("could not start a thread to send with: %s", error)
        else:
            self._senders.append(sender)

    def _open_lane(self, program_id: ProgramId) -> _Lane[Item]:
        lane = self._lanes[program_id] = _Lane()
        self._ready.append(program_id)
        self._work.notify()
        return lane

    def _run(self) -> None:
        while True:
            with self._lock:
                self._work.wait_for(lambda: self._ready or self._stopping.is_set())
                if self._stopping.is_set():
                    return
                program_id = self._ready.popleft()
                lane = self._lanes[program_id]
                batch = lane.first_batch()
            if self._try_send(program_id, batch):
                lane.failures = 0
                self._release(program_id, lane, len(batch))
            else:
                lane.failures += 1
                self._stopping.wait(backoff_seconds(lane.failures))
                self._release(program_id, lane, 0)

    def _try_send(self, program_id: ProgramId, batch: list[Item]) -> bool:
        try:
            return self._send(program_id, batch)
        except Exception:
            # A sender that died would leave its program's lane blocked for good.
            logger.exception("could not send a batch for program %r", program_id)
            return False

    def _release(self, program_id: ProgramId, lane: _Lane[Item], settled: int) -> None:
        with self._lock:
            for _ in range(settled):
                lane.popleft()
            self.room += settled
            if lane:
                self._ready.append(program_id)
            else:
                self._lanes.pop(program_id, None)
            self._settled.notify_all()
