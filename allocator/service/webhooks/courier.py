"""Delivering notices: at least once, in order, and with backoff.

Every server runs a courier. Before each attempt it takes a short lease on the webhook, so that
one server sends at a time, and another takes over if that one dies. A notice is deleted only after
its receiver has accepted it, and the next one is not sent before then.
"""

import json
import time
from collections.abc import Sequence
from functools import partial
from itertools import groupby

import structlog
from sqlalchemy import Connection

from allocator.service.background import Errands
from allocator.service.core import Service
from allocator.service.status import describe
from allocator.service.webhooks.collecting import Warnings, collect_logs, is_behind, settings_of
from allocator.service.webhooks.notices import Notice
from allocator.service.webhooks.sending import ATTEMPT_SECONDS, send
from allocator.store import webhooks
from allocator.store.programs import StoredProgram
from allocator.store.webhooks import StoredWebhook

log = structlog.get_logger()

_LEASE_MS = 2000 * ATTEMPT_SECONDS
_FIRST_BACKOFF_MS, _LONGEST_BACKOFF_MS = 1000, 600_000
_WARNINGS_SECONDS = 10


class Courier:
    """Each program and each webhook has a task of its own, so a slow one holds up no other."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._collections = Errands()
        self._deliveries = Errands()
        self._warnings_due: dict[str, float] = {}
        self._failing = 0
        service.metrics.add_gauge(
            "failing_webhooks", "Webhooks whose last attempt failed.", lambda: self._failing
        )

    async def start_what_is_due(self) -> None:
        rows = await self._service.read_at_once(webhooks.every)
        self._failing = sum(row.failures > 0 for row in rows)
        for program_id, own in groupby(rows, lambda row: row.program_id):
            self._collections.start(program_id, partial(self._collect, program_id, list(own)))
        for row in rows:
            if webhooks.is_due(row, self._service.now_ms()):
                self._deliveries.start((row.program, row.webhook_id), partial(self._deliver, row))

    async def catch_up(self) -> None:
        """Collect all that is due, and start to deliver it. No receiver is waited for."""
        await self._collections.finish()
        self._warnings_due.clear()
        for _ in ("collect", "deliver"):
            await self.start_what_is_due()
            await self._collections.finish()

    def stop(self) -> None:
        self._collections.cancel()
        self._deliveries.cancel()

    async def _collect(self, program_id: str, rows: Sequence[StoredWebhook]) -> None:
        service = self._service
        behind = any(map(is_behind, rows))
        while behind:
            behind = await service.writer.change(program_id, collect_logs)
        if time.monotonic() >= self._warnings_due.get(program_id, 0):
            self._warnings_due[program_id] = time.monotonic() + _WARNINGS_SECONDS
            if warnings := await service.view(program_id, self._new_warnings):
                await service.writer.change(program_id, warnings.collect)

    def _new_warnings(self, connection: Connection, program: StoredProgram) -> Warnings | None:
        """Warnings can be slow to work out, so that is done on a snapshot, without the lock."""
        service, counts = self._service, program.state.counts
        found = describe(service, connection, program).status.warnings
        warnings = Warnings(found, counts.queued, counts.submitted, service.now_ms())
        rows = webhooks.of_program(connection, program.key)
        return warnings if any(map(warnings.are_news_to, rows)) else None

    async def _deliver(self, row: StoredWebhook) -> None:
        """Send its notices until none is left, or one fails."""
        service = self._service
        while not service.stopping and (held := await service.writer.run(partial(_lease, row))):
            row, notice = held[0], Notice(**json.loads(held[1]))
            networks = service.webhook_networks
            error = await send(notice, row.program_id, settings_of(row), row.secret, networks)
            await service.writer.run(partial(_settle, row, error))
            if error:
                log.warning(
                    "a webhook failed", program=row.program_id, webhook=row.webhook_id, cause=error
                )
                return


def backoff_ms(failures: int) -> int:
    """The wait after this many failures in a row. It doubles, up to ten minutes."""
    return min(_FIRST_BACKOFF_MS << min(failures - 1, 20), _LONGEST_BACKOFF_MS)


def _lease(
    row: StoredWebhook, connection: Connection, now_ms: int
) -> tuple[StoredWebhook, str] | None:
    return webhooks.lease(connection, row, now_ms, now_ms + _LEASE_MS)


def _settle(row: StoredWebhook, error: str, connection: Connection, now_ms: int) -> None:
    if error:
        webhooks.mark_failed(connection, row, error, now_ms + backoff_ms(row.failures + 1))
    else:
        webhooks.mark_delivered(connection, row)
