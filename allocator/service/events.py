"""Giving events to every program that listens for them, each in a transaction of its own."""

import asyncio
from collections.abc import Sequence

from allocator.engine.assignments import Event, Receipt, Result
from allocator.engine.calls import Call
from allocator.engine.events import RECEIPTS, foremost, problem_with
from allocator.errors import ResourceExhausted, Unavailable
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.routing import deliver, require_size

_UNHEARD = RECEIPTS[Result.NO_LISTENER]


async def track(
    service: Service, caller: Caller, events: Sequence[Event], *, validate_only: bool = False
) -> list[Receipt]:
    caller.require("track")
    if validate_only:
        caller.require("validate_outcomes")
    require_size(events, "events")
    service.rates.spend(caller, len(events) or 1)
    problems = map(problem_with, events)
    receipts = [(Result.INVALID_VALUE, each) if each else _UNHEARD for each in problems]
    valid = [(i, event.name) for i, event in enumerate(events) if receipts[i] is _UNHEARD]
    shares = {
        program_id: indexes
        for program_id, names in (await service.listeners.current()).items()
        if caller.covers(program_id) and (indexes := [i for i, name in valid if name in names])
    }
    deliveries = [
        deliver(service, program_id, Call(events=[events[i] for i in indexes]), validate_only)
        for program_id, indexes in shares.items()
    ]
    # One program's failure must not keep the events from the others.
    replies = await asyncio.gather(*deliveries, return_exceptions=True)
    for indexes, reply in zip(shares.values(), replies, strict=True):
        if isinstance(reply, ResourceExhausted) and len(replies) > 1:
            # That status promises that nothing was done, and other programs may have the events.
            raise Unavailable(str(reply))
        if isinstance(reply, BaseException):
            raise reply
        for index, receipt in zip(indexes, reply, strict=True):
            other = receipts[index]
            receipts[index] = (
                receipt if other is _UNHEARD else RECEIPTS[foremost(other[0], receipt[0])]
            )
    service.metrics.count_replies(
        "", (), [each for each in receipts if each is _UNHEARD or each[1]]
    )
    return receipts
