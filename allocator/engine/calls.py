"""Routers' calls to one program, and how one batch answers many of them together."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from allocator.engine.assignments import Answer, Event, Outcome, Receipt
from allocator.engine.attributes import NO_ATTRIBUTES, Attributes
from allocator.engine.batch import Batch
from allocator.engine.enrolment import assign
from allocator.engine.events import track
from allocator.engine.reporting import report


class Call(NamedTuple):
    """It holds visitors, outcomes or events: one of the three."""

    visitor_ids: Sequence[str] = ()
    attributes: Sequence[Attributes] = ()
    """An item for each visitor, or none."""
    outcomes: Sequence[Outcome] = ()
    events: Sequence[Event] = ()

    @property
    def size(self) -> int:
        return len(self.visitor_ids or self.outcomes or self.events)

    @property
    def each_visitors_attributes(self) -> Sequence[Attributes]:
        return self.attributes or [NO_ATTRIBUTES] * len(self.visitor_ids)


Reply = list[Answer] | list[Receipt]
"""An item for each of a call's."""


def serve(batch: Batch, calls: Sequence[Call]) -> list[Reply]:
    """A reply to each call."""
    outcomes = [each for call in calls for each in call.outcomes]
    events = [each for call in calls for each in call.events]
    visitor_ids = [each for call in calls for each in call.visitor_ids]
    attributes: list[Attributes] = []
    if any(call.attributes for call in calls):
        attributes = [each for call in calls for each in call.each_visitors_attributes]

    reported = iter(report(batch, outcomes) if outcomes else ())
    tracked = iter(track(batch, events) if events else ())
    answers = iter(assign(batch, visitor_ids, attributes) if visitor_ids else ())
    return [
        list(islice(answers, len(call.visitor_ids)))
        if call.visitor_ids
        else list(islice(tracked if call.events else reported, call.size))
        for call in calls
    ]
