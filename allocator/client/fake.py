"""Clients for a router's own tests. They need no server, and make no connection."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from allocator.client.assigner import Assignment, Call
from allocator.client.base import BaseClient
from allocator.client.clients import AsyncClient, Client
from allocator.client.outcomes import Outcome


class _Fake(BaseClient):
    def __init__(self, payloads: Mapping[str, Any] | None = None) -> None:
        """Make a fake that shows these payloads, which `FakeClient` describes."""
        self.payloads: dict[str, Any] = dict(payloads or {})
        self.assigned: list[tuple[str, str]] = []
        self.outcomes: list[Outcome] = []
        self._is_closed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (), vars(self)

    def _ask(self, call: Call) -> Assignment:
        if self._is_closed:
            return Assignment(call.default, "fallback", error="the client is closed")
        self.assigned.append((call.program_id, call.visitor_id))
        if call.program_id not in self.payloads:
            error = f"the fake has no payload for the program {call.program_id!r}"
            return Assignment(call.default, "fallback", error=error)
        answer = self.payloads[call.program_id]
        if callable(answer):
            answer = answer(call.visitor_id)
        if not isinstance(answer, Assignment):
            answer = Assignment(answer, "candidate", "fake", f"fake-{call.visitor_id}")
        payload = call.default if answer.payload is None else deepcopy(answer.payload)
        return answer._replace(payload=payload)

    def _report(self, outcome: Outcome) -> None:
        if not self._is_closed:
            self.outcomes.append(outcome)

    def _flush(self, timeout_seconds: float) -> bool:
        return True

    def _close(self, timeout_seconds: float) -> None:
        self._is_closed = True


class FakeClient(_Fake, Client):
    """A `Client` for tests, which shows what it is told to and remembers how it was called.

    It checks its arguments as the real one does. Once closed, it falls back and keeps nothing.

    Args:
        payloads: What each program shows, by its id. That is a payload, a whole `Assignment`, or a
            function from the visitor's id to either. Any other program falls back to the caller's
            default, as it would in an outage.

    Attributes:
        payloads: The same mapping, which a test may change as it goes.
        assigned: The program id and the visitor id of each `assign`, in order.
        outcomes: An `Outcome` for each `report`, in order.

    Example:
        >>> client = FakeClient({"prices": lambda visitor_id: 35 if visitor_id == "ada" else 39})
        >>> client.assign("prices", "ada").payload, client.assign("prices", 7).payload
        (35, 39)
        >>> client.report("prices", "ada")
        >>> client.assigned
        [('prices', 'ada'), ('prices', '7')]
        >>> client.outcomes == [Outcome("prices", "ada")]
        True
    """


class FakeAsyncClient(_Fake, AsyncClient):
    """An `AsyncClient` for tests, with the argument and the attributes of `FakeClient`.

    Example:
        >>> import asyncio
        >>> client = FakeAsyncClient({"prices": Assignment(39, "control", control=True)})
        >>> asyncio.run(client.assign("prices", "ada")).control
        True
    """
