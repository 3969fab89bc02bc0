"""What the use cases share: the database, the threads that reach it, and the gate.

A use case is a function of the service and the caller, named for its action in `access.py`.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import TypeVar

from sqlalchemy import Connection

from allocator import limits
from allocator.errors import Unavailable
from allocator.service.access import Gate
from allocator.service.history import Recollections
from allocator.service.listeners import Listeners
from allocator.service.rates import Rates
from allocator.service.right_of_way import RightOfWay
from allocator.service.telemetry import Metrics
from allocator.service.webhooks.addresses import Network
from allocator.service.workers import Workers
from allocator.shares import Shares
from allocator.store import keys
from allocator.store.committer import Committed, Committer
from allocator.store.database import Database
from allocator.store.directory import read_listeners
from allocator.store.ledger import Sql, read_state
from allocator.store.numbers import NumberKind
from allocator.store.programs import Loader, StoredProgram, missing
from allocator.store.writer import Writer

T = TypeVar("T")

_QUERY_THREADS = 3
_POSTGRES_WRITERS = 4


class Service:
    """Made and used on the event loop."""

    def __init__(
        self,
        database: Database,
        now_ms: Callable[[], int],
        grace_ms: int,
        webhook_networks: Sequence[Network] = (),
    ) -> None:
        self.database = database
        self.now_ms = now_ms
        self.webhook_networks = webhook_networks
        """The private networks that webhooks may reach."""
        self.loader = Loader()
        self.committer = Committer(database, self.loader, now_ms, grace_ms)
        threads = 1 if database.is_sqlite else _POSTGRES_WRITERS
        self.writer = Writer(self.committer, threads, self._on_commit)
        self.routers = RightOfWay()
        self.queries = Workers("queries", _QUERY_THREADS, limits.WAITING_QUERIES, self.routers)
        self.router_jobs = Workers("routers' jobs", 2, limits.WAITING_QUERIES)
        """For large bodies and small reads. A page view must not wait behind a team's queries."""
        self.solves = Workers("solves", limits.CONCURRENT_SOLVES, limits.WAITING_SOLVES)
        self.gate = Gate(lambda: self.read_at_once(keys.every))
        self.listeners = Listeners(lambda: self.read_at_once(read_listeners))
        self.rates = Rates()
        self.connections = Shares(limits.CONNECTIONS_IN_USE, "connections in use")
        self.request_bytes = Shares(limits.WAITING_BYTES, "bytes of requests in flight")
        self.watches = Shares(limits.WATCHERS, "watchers")
        self.number_kinds: dict[str, NumberKind] = {}
        self.recollections: Recollections = {}
        self.watchers: dict[asyncio.Event, str] = {}
        """What wakes each watcher, and its program."""
        self.written: set[str] = set()
        """Programs that this server has written since their pacing was last checked."""
        self.stalled = False
        self.stopping = False

        self.metrics = metrics = Metrics()
        metrics.add_gauge("ready", "1 while this server can write.", lambda: self.ready)
        metrics.add_gauge("watchers", "Open watch streams.", lambda: len(self.watchers))
        metrics.add_gauge(
            "waiting_items",
            "Visitors, outcomes and events that wait for a commit.",
            lambda: self.writer.waiting_items,
        )

    @property
    def ready(self) -> bool:
        return self.committer.can_write and not self.stalled and not self.stopping

    async def read(self, work: Callable[[Connection], T], workers: Workers | None = None) -> T:
        """Do `work` on a snapshot, on a thread of `workers`, or else among the queries."""
        return await (workers or self.queries).run(lambda: self._on_snapshot(work))

    async def read_at_once(self, work: Callable[[Connection], T]) -> T:
        """For the service's own small queries, which must not queue behind callers' large ones."""
        return await asyncio.to_thread(self._on_snapshot, work)

    async def view(
        self,
        program_id: str,
        work: Callable[[Connection, StoredProgram], T],
        workers: Workers | None = None,
    ) -> T:
        """Like `read`, with a private copy of the program's state."""

        def with_program(connection: Connection) -> T:
            row = read_state(Sql(connection), program_id, lock=False)
            if row is None:
                raise missing(program_id)
            return work(connection, self.loader.load(connection, *row))

        return await self.read(with_program, workers)

    def require_running(self) -> None:
        if self.stopping:
            raise Unavailable("the server is stopping; it is safe to retry")

    def begin_stop(self) -> None:
        """Turn not ready, and end the watches. Every other call is still answered."""
        self.stopping = True
        for wake in self.watchers:
            wake.set()

    async def stop(self) -> None:
        parts = self.writer, self.queries, self.router_jobs, self.solves
        await asyncio.gather(*(each.stop() for each in parts))

    def _on_snapshot(self, work: Callable[[Connection], T]) -> T:
        with self.database.read() as connection:
            return work(connection)

    def _on_commit(self, committed: Committed) -> None:
        self.metrics.count_commit(committed)
        if committed.queued is not None:
            self.written.add(committed.program_id)
        if committed.changes.decisions:
            for wake, program_id in self.watchers.items():
                if program_id == committed.program_id:
                    wake.set()
