"""The SDK for routers, which ask what to show each visitor and report what they did.

`Client` is for threads and `AsyncClient` for asyncio. `FakeClient` and `FakeAsyncClient` stand in
for them in a router's own tests. `docs/sdk.md` is the manual.

Example:
    >>> with FakeClient({"headlines": {"title": "Goat elected mayor"}}) as client:
    ...     client.assign("headlines", "ada", default={"title": "Today's news"}).payload
    ...     client.report("headlines", "ada")
    {'title': 'Goat elected mayor'}
"""

from allocator.client.assigner import Assignment, Exposure
from allocator.client.clients import AsyncClient, Client
from allocator.client.connection import Tls
from allocator.client.fake import FakeAsyncClient, FakeClient
from allocator.client.ids import visitor_hash
from allocator.client.outcomes import Drop, Event, Outcome

__all__ = [
    "Assignment",
    "AsyncClient",
    "Client",
    "Drop",
    "Event",
    "Exposure",
    "FakeAsyncClient",
    "FakeClient",
    "Outcome",
    "Tls",
    "visitor_hash",
]
