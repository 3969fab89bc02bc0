"""Giving events to every program that listens for them, each in a transaction of its own."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

from allocator.engine.assignments import Event, Receipt, Result
from allocator.engine.calls import Call
from allocator.engine.events import RECEIPTS, foremost, problem_with
from allocator.errors import ResourceExhausted, Unavailable
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.listeners import Listening
from allocator.service.routing import deliver, require_size

_NO_LISTENER = RECEIPTS[Result.NO_LISTENER]


async def track(
    service: Service, caller: Caller, events: Sequence[Event], *, validate_only: bool = False
) -> list[Receipt]:
    caller.require("track")
    if validate_only:
        caller.require("validate_outcomes")
    require_size(events, "events")
    service.rates.spend(caller, len(events) or 1)
    problems = list(map(problem_with, events))
    shares = _shares(await service.listeners.current(), caller, events, problems)
    deliveries = [
        deliver(service, program_id, Call(events=[events[i] for i in indexes]), validate_only)
        for program_id, indexes in shares.items()
    ]
    # One program's failure must not keep the events from the others.
    replies = await asyncio.gather(*deliveries, return_exceptions=True)
    heard: dict[int, Receipt] = {}
    for indexes, reply in zip(shares.values(), replies, strict=True):
        if isinstance(reply, ResourceExhausted) and len(replies) > 1:
            # That status promises that nothing was done, and other programs may have the events.
            raise Unavailable(str(reply))
        if isinstance(reply, BaseException):
            raise reply
        given = dict(zip(indexes, reply, strict=True))
        for index in given.keys() & heard.keys():
            given[index] = RECEIPTS[foremost(given[index][0], heard[index][0])]
        heard |= given
    unheard = {
        index: (Result.INVALID_VALUE, problems[index]) if problems[index] else _NO_LISTENER
        for index in range(len(events))
        if index not in heard
    }
    service.metrics.count_replies("", (), unheard.values())
    return list(map((heard | unheard).__getitem__, range(len(events))))


def _shares(
    listening: Listening, caller: Caller, events: Sequence[Event], problems: Sequence[str]
) -> dict[str, list[int]]:
    """By each program's id, the indexes of the valid events that it listens for, in order."""
    by_name = defaultdict(list)
    for index, event in enumerate(events):
        if not problems[index]:
            by_name[event.name].append(index)
    return {
        program_id: sorted(chain.from_iterable(by_name[name] for name in wanted))
        for program_id, names in listening.items()
        if caller.covers(program_id) and (wanted := by_name.keys() & names)
    }
