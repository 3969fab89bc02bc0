"""All that the two clients share, which is everything but the way in which a caller waits.

Calls go out from background threads over gRPC's blocking API, which, unlike `grpc.aio`, belongs to
no event loop and can be used again after a fork.
"""

import atexit
import math
import operator
import os
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any, Self
from uuid import uuid4

from allocator.client.addresses import split_addresses
from allocator.client.assigner import Assigner, Assignment, Call, Exposure
from allocator.client.connection import Tls
from allocator.client.failover import Connection
from allocator.client.ids import Id, id_text
from allocator.client.log import Tally, logger
from allocator.client.outcomes import Drop, Event, Outcome, Report
from allocator.client.reporter import Reporter, inside_on_drop
from allocator.client.spool import Spool, prepare_folder

FLUSH_SECONDS = 5.0


@dataclass(frozen=True, repr=False)
class _Settings:
    client_id: str
    addresses: list[str]
    api_key: str | None
    tls: Tls | None
    timeout_seconds: float
    max_buffered_outcomes: int
    on_drop: Callable[[Drop], object] | None
    spool: Path | None
    on_exposure: Callable[[Exposure], object] | None


class BaseClient:
    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        *,
        api_key: str | None = None,
        tls: Tls | None = None,
        timeout_seconds: float = 1.0,
        max_buffered_outcomes: int = 100_000,
        on_drop: Callable[[Drop], object] | None = None,
        spool: str | os.PathLike[str] | None = None,
        on_exposure: Callable[[Exposure], object] | None = None,
    ) -> None:
        """Make the process's one client. It connects at its first call.

        Args:
            address: The service's gRPC address as HOST:PORT, or several with commas between them.
            api_key: A router key, if the service has keys.
            tls: How to secure the connection. Without it, the key travels in the clear.
            timeout_seconds: The deadline of each `assign`, queueing and retries included.
            max_buffered_outcomes: How many outcomes and events may await delivery. Any more are
                dropped.
            on_drop: Called with a `Drop` for each outcome or event that is not stored. It runs on
                any thread, and should return quickly.
            spool: A folder in which unsent outcomes and events outlive the process. The next
                client that is given the folder delivers them.
            on_exposure: Called with an `Exposure` whenever `assign` is about to return a visitor's
                place in an experiment. It runs in the caller's thread or task, and is not awaited.

        Raises:
            ValueError: An argument can never work. The message names it.

        Example:
            >>> from allocator.client import Client
            >>> client = Client("10.0.0.1:50051,10.0.0.2:50051", timeout_seconds=0.25)
            >>> client.close()
        """
        if not 0 < timeout_seconds <= 3600:
            raise ValueError(f"timeout_seconds is {timeout_seconds}, but must be in (0, 3600]")
        if operator.index(max_buffered_outcomes) < 1:
            raise ValueError(f"max_buffered_outcomes is {max_buffered_outcomes}, but must be >= 1")
        self._settings = _Settings(
            uuid4().hex,
            split_addresses(address),
            api_key,
            tls,
            timeout_seconds,
            max_buffered_outcomes,
            on_drop,
            None if spool is None else prepare_folder(spool),
            on_exposure,
        )
        self._open()

    def report(
        self,
        program_id: str,
        visitor_id: Id = "",
        value: float = 1,
        *,
        assignment_id: str = "",
        goal_id: str = "",
    ) -> None:
        """Buffer what a visitor did, and return at once. It is delivered in the background.

        Args:
            program_id: The program.
            visitor_id: The id that was given to `assign`.
            value: The measurement: 1 for a conversion, or a number for a numeric metric.
            assignment_id: The assignment to credit, in place of the visitor's latest one.
            goal_id: In an A/B test, a goal other than the primary one.

        Raises:
            TypeError: An id is not text, an integer or a UUID.

        Example:
            >>> from allocator.client import FakeClient
            >>> client = FakeClient()
            >>> client.report("checkout", "ada", 19.5, goal_id="spend")
            >>> client.outcomes[0].value
            19.5
        """
        outcome = Outcome(
            id_text(program_id, "program_id"),
            id_text(visitor_id, "visitor_id"),
            float(value),
            id_text(assignment_id, "assignment_id"),
            id_text(goal_id, "goal_id"),
        )
        self._report(outcome)

    def track(self, name: str, visitor_id: Id, value: float = 1, *, event_id: Id = "") -> None:
        """Buffer an event for every program that listens for its name, and return at once.

        It is delivered in the background, as an outcome is, and a retry never counts it twice.

        Args:
            name: What happened, such as "purchase".
            visitor_id: The id that was given to `assign`.
            value: What a sum adds up, such as the order's total. A refund is negative.
            event_id: An id of your own, such as the order's, if you may track one event twice.

        Raises:
            TypeError: An id is not text, an integer or a UUID.

        Example:
            >>> from allocator.client import FakeClient
            >>> client = FakeClient()
            >>> client.track("purchase", "ada", 19.5)
            >>> client.events[0].value
            19.5
        """
        event = Event(
            id_text(name, "name"),
            id_text(visitor_id, "visitor_id"),
            float(value),
            id_text(event_id, "event_id") or uuid4().hex,
        )
        self._report(event)

    def __reduce__(self) -> tuple[Any, ...]:
        """A client that is passed to another process becomes one client of that process's own."""
        return self._for_this_process, (self._settings,)

    @classmethod
    def _for_this_process(cls, settings: _Settings) -> Self:
        if not isinstance(client := _clients.get(settings.client_id), cls):
            client = cls.__new__(cls)
            client._settings = settings
            client._open()
        return client

    def _open(self) -> None:
        settings = self._settings
        self._is_in_use = False
        self._on_exposure = settings.on_exposure
        self._closing = threading.Lock()
        self._closed = threading.Event()
        self._tally = Tally()
        self._spool = Spool(settings.spool) if settings.spool else None
        self._connection = Connection(settings.addresses, settings.api_key, settings.tls)
        self._assigner = Assigner(
            self._connection, settings.timeout_seconds, self._deliver, self._tally
        )
        self._reporter = Reporter(
            self._connection,
            self._assigner.lanes,
            settings.max_buffered_outcomes,
            settings.on_drop,
            self._spool,
            self._tally,
        )
        _clients[settings.client_id] = self

    def _use(self) -> None:
        """Begin what must wait for the first call, because a fork may come before that."""
        self._is_in_use = True
        # A `multiprocessing` child runs no `atexit` handler. It forgets the finalizers that were
        # registered before its work began, so this cannot be done any earlier.
        if "multiprocessing.util" in sys.modules:
            from multiprocessing import parent_process, util

            if parent_process():
                # Queues close at priority 10, and `on_drop` may want to put into one.
                util.Finalize(None, _close_all, exitpriority=20)
        self._reporter.start()

    def _ask(self, call: Call) -> Assignment | None:
        """Queue the call, or return its fallback if it cannot be queued."""
        if not self._is_in_use:
            self._use()
        return self._assigner.ask(call)

    def _expose(self, call: Call, shown: Assignment) -> Assignment:
        """Return the assignment, once `on_exposure` has heard of it."""
        if self._on_exposure and shown.assignment_id:
            place = shown.assignment_id, shown.candidate_id, shown.control
            try:
                self._on_exposure(Exposure(call.program_id, call.visitor_id, *place))
            except Exception:
                logger.exception("on_exposure raised")
        return shown

    def _report(self, report: Report) -> None:
        if not self._is_in_use:
            self._use()
        self._reporter.report(report)

    def _flush(self, timeout_seconds: float) -> bool:
        return self._reporter.flush(timeout_seconds)

    @staticmethod
    def _deliver(calls: Sequence[Call], assignments: Sequence[Assignment]) -> None:
        raise NotImplementedError

    def _close(self, timeout_seconds: float) -> None:
        deadline = monotonic() + timeout_seconds
        if self._closing.acquire(blocking=False):
            self._assigner.lanes.close()
            self._reporter.close()
            if not inside_on_drop():
                self._finish(deadline)
            elif not self._connection.workers.run(lambda: self._finish(deadline)):
                self._closing.release()  # The interpreter is exiting, and will close the client.
        elif not inside_on_drop():
            self._closed.wait(max(timeout_seconds, FLUSH_SECONDS))

    def _finish(self, deadline: float) -> None:
        try:
            self._reporter.flush(deadline - monotonic())
            self._assigner.lanes.wait_past(math.inf, timeout_seconds=deadline - monotonic())
        finally:
            self._connection.servers.close()
            self._assigner.stop()
            self._reporter.stop()
            self._connection.workers.close()
            self._tally.log_totals()
            _clients.pop(self._settings.client_id, None)
            self._closed.set()


# Strong references, so that a client which its caller has let go of is still flushed at exit.
_clients: dict[str, BaseClient] = {}
_inherited_connections: list[Connection] = []


@atexit.register
def _close_all() -> None:
    for client in list(_clients.values()):
        client._close(FLUSH_SECONDS)


def _restart_in_child() -> None:
    """A fork copies no threads, and the parent will deliver what it had buffered."""
    for client in list(_clients.values()):
        # Finalising the copy would shut down the socket that the parent is still using.
        _inherited_connections.append(client._connection)
        if client._spool:
            client._spool.disown()
        client._open()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_in_child)
