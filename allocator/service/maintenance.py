"""What a server does unasked. Every server does all of it, and doing it twice is harmless."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import structlog
from sqlalchemy import Connection

from allocator.engine.reporting import count_silence
from allocator.errors import InvalidInput, ResourceExhausted, Unavailable
from allocator.service.background import Errands, repeat
from allocator.service.core import Service
from allocator.service.programs import prepare_if_stale
from allocator.service.webhooks.courier import Courier
from allocator.store import retention
from allocator.store.formats import Unreadable
from allocator.store.programs import due_programs

log = structlog.get_logger()

_TICK_SECONDS = 0.25
_PROBE_SECONDS = 1
_STALL_SECONDS = 5
_PACING_SECONDS = 5
_PRUNING_SECONDS = 600
_WEBHOOK_SECONDS = 0.5
# A program may keep a solver busy for at most a twentieth of the time.
_REST_PER_SOLVE = 20
_REST_AFTER_FAILURE_SECONDS = 600


class Maintenance:
    def __init__(self, service: Service, retention_days: float | None) -> None:
        self._service = service
        self._retention_days = retention_days
        self._seen_commit_ms = service.committer.last_commit_ms
        self._resting_until: dict[str, float] = {}
        self._ending = Errands()
        self._courier = Courier(service)
        self._pacing = asyncio.Lock()

    async def run(self) -> None:
        try:
            await asyncio.gather(
                repeat(_TICK_SECONDS, self._service.gate.refresh),
                repeat(_TICK_SECONDS, self._start_ending_windows),
                repeat(_PROBE_SECONDS, self._probe),
                repeat(_PACING_SECONDS, self._pace),
                repeat(_PRUNING_SECONDS, self._prune),
                repeat(_WEBHOOK_SECONDS, self._courier.start_what_is_due),
            )
        finally:
            self._courier.stop()

    async def catch_up(self) -> None:
        """Do now what is due. A simulation, whose clock outruns the timers, needs this."""
        await self._service.gate.refresh()
        await self._service.writer.probe()
        await asyncio.gather(*map(self._end_windows, await self._due()))
        self._resting_until.clear()
        await self._pace()
        await self._prune()
        await self._courier.catch_up()

    async def _start_ending_windows(self) -> None:
        """Each program has its own task, so one that is locked holds up no other."""
        for program_id in await self._due():
            self._ending.start(program_id, partial(self._end_windows, program_id))

    async def _due(self) -> list[str]:
        service = self._service
        return await service.read_at_once(partial(due_programs, now_ms=service.now_ms()))

    async def _end_windows(self, program_id: str) -> None:
        """Count silence, a bounded batch at a time, so that routers get their turns between."""
        change = self._service.writer.change
        with suppress(Unreadable):
            while await change(program_id, lambda each: count_silence(each.batch)):
                pass

    async def _probe(self) -> None:
        """Readiness means "can write", so a server that has had nothing to write must try."""
        service, committer = self._service, self._service.committer
        if committer.last_commit_ms == self._seen_commit_ms:
            probe = service.writer.probe()
            try:
                await asyncio.wait([probe], timeout=_STALL_SECONDS)
                service.stalled = not probe.done()
                await probe
            finally:
                probe.cancel()
                service.stalled = False
        self._seen_commit_ms = committer.last_commit_ms

    async def _prune(self) -> None:
        """Each transaction queues at the writer like a router's, so routers get their turns."""
        service, loop, days = self._service, asyncio.get_running_loop(), self._retention_days
        # A program that nobody has written since an outage does not show its grace yet.
        if service.committer.in_grace:
            return

        async def queue(work: Callable[[Connection], int]) -> int:
            return await service.writer.run(lambda connection, _: work(connection))

        def write(work: Callable[[Connection], int]) -> int:
            return asyncio.run_coroutine_threadsafe(queue(work), loop).result()

        prune = partial(retention.prune, service.database, write, service.now_ms(), days)
        if (pruned := await asyncio.to_thread(prune)).assignments:
            log.info("pruned", runs=pruned.runs, assignments=pruned.assignments)

    async def _pace(self) -> None:
        written = self._service.written
        async with self._pacing:
            for program_id in list(written):
                start = time.monotonic()
                if start < self._resting_until.get(program_id, start):
                    continue
                written.discard(program_id)
                try:
                    await prepare_if_stale(self._service, program_id)
                    rest = _REST_PER_SOLVE * (time.monotonic() - start)
                except InvalidInput as error:
                    log.warning("kept the old thresholds", program=program_id, cause=str(error))
                    rest = _REST_AFTER_FAILURE_SECONDS
                except (Unavailable, ResourceExhausted):
                    # It may be this program alone that is locked, or that cannot be read.
                    rest = _PACING_SECONDS
                self._resting_until[program_id] = time.monotonic() + rest
