"""What a router reports or tracks, and what it is told about any of it that was not stored."""

from typing import NamedTuple


class Outcome(NamedTuple):
    """What one visitor did: the arguments of one call to `report`, with its ids as text.

    Attributes:
        program_id: The program.
        visitor_id: The visitor, or empty if only `assignment_id` was given.
        value: The measurement, which is 1 for a conversion.
        assignment_id: The assignment, or empty to mean the visitor's latest.
        goal_id: The goal of an A/B test, or empty to mean its primary goal.

    Example:
        >>> from allocator.client import FakeClient
        >>> client = FakeClient()
        >>> client.report("headlines", 42)
        >>> client.outcomes == [Outcome("headlines", "42")]
        True
    """

    program_id: str
    visitor_id: str = ""
    value: float = 1.0
    assignment_id: str = ""
    goal_id: str = ""


class Event(NamedTuple):
    """Something that one visitor did: the arguments of one call to `track`, with its ids as text.

    Attributes:
        name: What happened, such as "purchase".
        visitor_id: The visitor.
        value: What a sum adds up.
        event_id: What makes a repeat count once. It is the caller's, or else a random one.

    Example:
        >>> from allocator.client import FakeClient
        >>> client = FakeClient()
        >>> client.track("purchase", "ada", 19.5, event_id=7)
        >>> client.events
        [Event(name='purchase', visitor_id='ada', value=19.5, event_id='7')]
    """

    name: str
    visitor_id: str
    value: float = 1.0
    event_id: str = ""


Report = Outcome | Event
"""Whatever is delivered in the background."""


def program_of(report: Report) -> str | None:
    """An event is for every program that listens, and so has none."""
    return report.program_id if isinstance(report, Outcome) else None


class _DropFields(NamedTuple):
    cause: str
    detail: str
    program_id: str
    visitor_id: str
    value: float
    assignment_id: str
    goal_id: str


class Drop(_DropFields):
    """An outcome or an event that the service did not acknowledge as stored. `on_drop` gets it.

    Attributes:
        cause: The service's result ("conflict", "late", "unknown_assignment", "invalid_value" or
            "no_listener"), "refused" if it turned down the whole call, or the client's own
            "buffer_full" or "closed".
        detail: The cause in words, for a log.
        program_id: This and the next four fields are those of the `Outcome`. An event fills in
            only `visitor_id` and `value`.
        event: The `Event`, or None for an outcome. Unpacking the tuple leaves it out.

    Example:
        >>> from allocator.client import Client
        >>> drops = []
        >>> client = Client(on_drop=drops.append)
        >>> client.close()
        >>> client.report("headlines", "ada")
        >>> client.track("purchase", "bob")
        >>> drops[0].cause, drops[0].visitor_id, drops[1].event.name
        ('closed', 'ada', 'purchase')
    """

    event: Event | None = None


def drop_of(report: Report, cause: str, detail: str) -> Drop:
    if isinstance(report, Outcome):
        return Drop(cause, detail, *report)
    drop = Drop(cause, detail, "", report.visitor_id, report.value, "", "")
    drop.event = report
    return drop
