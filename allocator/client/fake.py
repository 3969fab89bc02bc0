"""Clients for a router's own tests. They need no server, and make no connection."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

from allocator.client.assigner import Assignment, Call, Exposure, plain_value
from allocator.client.base import BaseClient
from allocator.client.clients import AsyncClient, Client
from allocator.client.outcomes import Event, Outcome, Report


class _Fake(BaseClient):
    def __init__(
        self,
        payloads: Mapping[str, Any] | None = None,
        *,
        on_exposure: Callable[[Exposure], object] | None = None,
    ) -> None:
        """Make a fake that shows these payloads, which `FakeClient` describes."""
        self.payloads: dict[str, Any] = dict(payloads or {})
        self.assigned: list[tuple[str, str]] = []
        self.attributes: list[dict[str, Any]] = []
        self.preview_tokens: list[str] = []
        self.outcomes: list[Outcome] = []
        self.events: list[Event] = []
        self._on_exposure = on_exposure
        self._is_closed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (), vars(self)

    def _ask(self, call: Call) -> Assignment:
        if self._is_closed:
            return Assignment(call.default, "fallback", error="the client is closed")
        self.assigned.append((call.program_id, call.visitor_id))
        sent = call.attributes.fields.items() if call.attributes else ()
        self.attributes.append({name: plain_value(value) for name, value in sent})
        self.preview_tokens.append(call.preview_token)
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

    def _report(self, report: Report) -> None:
        if self._is_closed:
            return
        if isinstance(report, Event):
            self.events.append(report)
        else:
            self.outcomes.append(report)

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
        on_exposure: As in the real client.

    Attributes:
        payloads: The same mapping, which a test may change as it goes.
        assigned: The program id and the visitor id of each `assign`, in order.
        attributes: The attributes of each `assign`, as the service would get them.
        preview_tokens: The preview's token that each `assign` found, or an empty string.
        outcomes: An `Outcome` for each `report`, in order.
        events: An `Event` for each `track`, in order.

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
    """An `AsyncClient` for tests, with the arguments and the attributes of `FakeClient`.

    Example:
        >>> import asyncio
        >>> client = FakeAsyncClient({"prices": Assignment(39, "control", control=True)})
        >>> asyncio.run(client.assign("prices", "ada")).control
        True
    """
