"""Delivering outcomes and events in the background. Each is stored, spooled or dropped."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from time import monotonic
from typing import NamedTuple

from google.protobuf.message import Message

from allocator.client.assigner import Call
from allocator.client.connection import sendable
from allocator.client.failover import CallFailed, Connection
from allocator.client.lanes import Lanes
from allocator.client.log import Tally, logger
from allocator.client.outcomes import Drop, Event, Report, drop_of, program_of
from allocator.client.spool import Spool
from allocator.v1 import router_service_pb2 as router

_CALL_TIMEOUT_SECONDS = 10
_ADOPTION_SECONDS = 2
_STORED = (router.OUTCOME_RESULT_RECORDED, router.OUTCOME_RESULT_DUPLICATE)
_CAUSES = {
    router.OUTCOME_RESULT_CONFLICT: ("conflict", "another value was stored before"),
    router.OUTCOME_RESULT_LATE: ("late", "the outcome window had ended"),
    router.OUTCOME_RESULT_UNKNOWN_ASSIGNMENT: ("unknown_assignment", "no such assignment"),
    router.OUTCOME_RESULT_INVALID_VALUE: ("invalid_value", "the value does not suit the metric"),
    router.OUTCOME_RESULT_NO_LISTENER: ("no_listener", "no program listens for this event"),
}

# The drop that `on_drop` is handling. A task that the callback starts inherits the list, which is
# emptied when the callback returns.
_handling: ContextVar[Sequence[Drop]] = ContextVar("allocator_on_drop", default=())


def inside_on_drop() -> bool:
    """Whether a sender may be waiting for the caller, who therefore must not wait for a sender."""
    return bool(_handling.get())


class _Queued(NamedTuple):
    queued_at: float
    report: Report
    number: int
    """Its number in the spool, or 0 if it is only in memory."""
    extra_bytes: int = 0


class Reporter:
    def __init__(
        self,
        connection: Connection,
        calls: Lanes[str, Call],
        capacity: int,
        on_drop: Callable[[Drop], object] | None,
        spool: Spool | None,
        tally: Tally,
    ) -> None:
        self._connection = connection
        self._calls = calls
        self._capacity = capacity
        self._on_drop = on_drop
        self._spool = spool
        self._tally = tally
        self._lanes = Lanes[str | None, _Queued](self._send, capacity)
        self._adopting = threading.Semaphore()
        self._stopped = threading.Event()

    def start(self) -> None:
        """From now on, deliver what ended processes leave in the spool."""
        if self._spool:
            self._connection.workers.run(self._keep_adopting)

    def report(self, report: Report) -> None:
        number = 0
        if self._spool and self._lanes.room and not self._lanes.closed:
            try:
                number = self._spool.add(report)
            except OSError as error:
                self._warn(report, "kept in memory alone", str(error))
        if self._put(report, number):
            return
        if self._lanes.closed:
            self._drop(report, "closed", "the client is closed")
        else:
            full = f"{self._capacity:,} outcomes and events are buffered already"
            self._drop(report, "buffer_full", full)

    def flush(self, timeout_seconds: float) -> bool:
        deadline = monotonic() + (0 if inside_on_drop() else timeout_seconds)
        while True:
            has_more = self._adopt()
            if not self._lanes.wait_past(monotonic(), timeout_seconds=deadline - monotonic()):
                return False
            if not has_more:
                return True

    def close(self) -> None:
        """Take no more reports, and go on sending those that are buffered."""
        self._adopt()
        self._lanes.close()

    def stop(self) -> None:
        """End the senders. What they leave stays in the spool, or else is dropped."""
        self._stopped.set()
        left = [each for queued in self._lanes.stop().values() for each in queued]
        if self._spool:
            self._spool.close()
        for each in left:
            if each.number:
                self._warn(each.report, "left in the spool", "closed")
            else:
                self._drop(each.report, "closed", "not acknowledged before the close")

    def _put(self, report: Report, number: int) -> bool:
        queued = _Queued(monotonic(), report, number)
        if not (has_place := self._lanes.put(program_of(report), queued)):
            self._settle([queued])
        return has_place

    def _send(self, program_id: str | None, batch: list[_Queued]) -> bool:
        # A report that overtook its own assignment would be unknown to the service.
        self._calls.wait_past(batch[-1].queued_at, program_id=program_id)
        reports = [each.report for each in batch]
        try:
            reply = self._connection.call(*_request_for(program_id, reports), _CALL_TIMEOUT_SECONDS)
        except CallFailed as failure:
            if not failure.refused:
                kind = f"failed tries to deliver {_noun(reports[0])}"
                self._tally.add(kind, program_id, str(failure))
                return False
            for report in reports:
                self._drop(report, "refused", str(failure))
        else:
            for index, (report, result) in enumerate(zip(reports, reply.results, strict=True)):
                if result not in _STORED:
                    cause, detail = _CAUSES.get(result, ("refused", f"result {result}"))
                    self._drop(report, cause, reply.problems.get(index, detail))
        self._settle(batch)
        return True

    def _warn(self, report: Report, fate: str, detail: str, *, once: bool = False) -> None:
        if isinstance(report, Event):
            detail = f"{report.name[:64]!r}: {detail}"
        self._tally.add(f"{_noun(report)} {fate}", program_of(report), detail, once=once)

    def _drop(self, report: Report, cause: str, detail: str) -> None:
        # Routers report every conversion, and many a visitor is in no experiment. An event with no
        # listener is as usual, but it may be misspelt, so it gets one warning.
        if cause != "unknown_assignment":
            self._warn(report, f"dropped ({cause})", detail, once=cause == "no_listener")
        if self._on_drop:
            token = _handling.set(handled := [drop_of(report, cause, detail)])
            try:
                self._on_drop(handled[0])
            except Exception:
                logger.exception("on_drop raised")
            finally:
                handled.clear()
                _handling.reset(token)

    def _settle(self, batch: list[_Queued]) -> None:
        if self._spool:
            # At worst they are sent again, and the service counts a repeated report once.
            with suppress(OSError):
                self._spool.settle(each.number for each in batch)

    def _keep_adopting(self) -> None:
        self._adopt()
        while not self._stopped.wait(_ADOPTION_SECONDS):
            self._adopt()

    def _adopt(self) -> bool:
        """Take over reports from ended processes. True if some must wait for room."""
        if not (spool := self._spool) or self._lanes.closed:
            return False

        def has_room() -> bool:
            """Half of the buffer is kept for this process's own reports."""
            return self._lanes.room > self._capacity // 2 and not self._lanes.closed

        try:
            with self._adopting:
                return not has_room() or not spool.adopt(
                    lambda report: has_room() and self._put(report, spool.add(report))
                )
        except OSError as error:
            self._tally.add("failed tries to read the spool", None, str(error))
            return False


def _request_for(program_id: str | None, reports: Sequence[Report]) -> tuple[str, Message]:
    """The method that takes one lane's reports, and its request."""
    events, outcomes = router.TrackRequest(), router.BatchReportOutcomesRequest()
    for each in reports:
        if isinstance(each, Event):
            events.events.add(
                name=sendable(each.name),
                visitor_id=sendable(each.visitor_id),
                value=each.value,
                event_id=sendable(each.event_id),
            )
        else:
            outcomes.outcomes.add(
                visitor_id=sendable(each.visitor_id),
                assignment_id=sendable(each.assignment_id),
                value=each.value,
                goal_id=sendable(each.goal_id),
            )
    if program_id is None:
        return "Track", events
    outcomes.program_id = sendable(program_id)
    return "BatchReportOutcomes", outcomes


def _noun(report: Report) -> str:
    return "events" if isinstance(report, Event) else "outcomes"
