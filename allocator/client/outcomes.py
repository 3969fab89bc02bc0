"""What a router reports, and what it is told about an outcome that was not stored."""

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


class Drop(NamedTuple):
    """An outcome that the service did not acknowledge as stored. `on_drop` is called with it.

    Attributes:
        cause: The service's result ("conflict", "late", "unknown_assignment" or "invalid_value"),
            "refused" if it turned down the whole call, or the client's own "buffer_full" or
            "closed".
        detail: The cause in words, for a log.
        program_id: This and the remaining fields are those of the `Outcome`.

    Example:
        >>> from allocator.client import Client
        >>> drops = []
        >>> client = Client(on_drop=drops.append)
        >>> client.close()
        >>> client.report("headlines", "ada")
        >>> drops[0].cause, drops[0].visitor_id
        ('closed', 'ada')
    """

    cause: str
    detail: str
    program_id: str
    visitor_id: str
    value: float
    assignment_id: str
    goal_id: str
