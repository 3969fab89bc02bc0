"""Reading the two logs: what the service decided, and what people changed."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import suppress
from functools import partial

from sqlalchemy import Connection

from allocator.engine.decisions import Decision, Verdict
from allocator.engine.validation import encode_id
from allocator.errors import InvalidInput
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.paging import Page, Pager
from allocator.store import audit, decisions
from allocator.store.audit import AuditEvent
from allocator.store.decisions import DecisionFilter
from allocator.store.programs import key_of

_WATCH_PAGE = 100
# Decisions made on this server wake a watcher at once; those made on others are found by polling.
_POLL_SECONDS = 0.5
# However many watchers there are, together they make at most 100 queries a second.
_REST_SECONDS_PER_WATCHER = 0.01


async def list_decisions(
    service: Service,
    caller: Caller,
    program_id: str,
    wanted: DecisionFilter,
    page_size: int = 0,
    page_token: str = "",
) -> Page[Decision]:
    caller.require("list_decisions", program_id)
    if wanted.candidate_id:
        encode_id(wanted.candidate_id, "candidate_id")
    pager = Pager((program_id, wanted), page_size, page_token)
    rows = await service.read(partial(_read, program_id, wanted, pager.after[0], pager.size + 1))
    return pager.cut(rows, lambda decision: [decision.sequence])


async def watch_decisions(
    service: Service,
    caller: Caller,
    program_id: str,
    after_sequence: int = 0,
    verdict: Verdict | None = None,
) -> AsyncGenerator[Decision, None]:
    """A watcher reads the log at its own pace, so a slow one holds a page of memory and no more."""
    caller.require("watch_decisions", program_id)
    if after_sequence < 0:
        raise InvalidInput(
            f"after_sequence is negative (got {after_sequence})", field="after_sequence"
        )
    service.watches.take(caller.name)
    wanted, wake = DecisionFilter(verdict), asyncio.Event()
    service.watchers[wake] = program_id
    try:
        while True:
            service.require_running()
            service.gate.recheck(caller)
            wake.clear()
            page = await service.read(
                partial(_read, program_id, wanted, after_sequence, _WATCH_PAGE)
            )
            for decision in page:
                await service.routers.wait_behind()
                yield decision
                after_sequence = decision.sequence
            await asyncio.sleep(_REST_SECONDS_PER_WATCHER * len(service.watchers))
            if len(page) < _WATCH_PAGE:
                with suppress(TimeoutError):
                    await asyncio.wait_for(wake.wait(), _POLL_SECONDS)
    finally:
        del service.watchers[wake]
        service.watches.give_back(caller.name)


def _read(
    program_id: str, wanted: DecisionFilter, after: int, limit: int, connection: Connection
) -> list[Decision]:
    return decisions.page(connection, key_of(connection, program_id), wanted, after, limit)


async def list_audit_events(
    service: Service, caller: Caller, program_id: str = "", page_size: int = 0, page_token: str = ""
) -> Page[AuditEvent]:
    if program_id:
        caller.require("list_audit_events", program_id)
    else:
        caller.require_everywhere("list_audit_events")
    pager = Pager(("audit", program_id), page_size, page_token)

    def read(connection: Connection) -> list[AuditEvent]:
        if program_id:
            key_of(connection, program_id)
        return audit.page(connection, program_id, pager.after[0], pager.size + 1)

    return pager.cut(await service.read(read), lambda event: [event.number])
