"""The SDK for routers: `Client` for threads, `AsyncClient` for asyncio. See `docs/sdk.md`."""

from allocator.client.assigner import Assignment
from allocator.client.clients import AsyncClient, Client
from allocator.client.connection import Tls
from allocator.client.reporter import Drop

__all__ = ["Assignment", "AsyncClient", "Client", "Drop", "Tls"]
