"""Delivering outcomes in the background. Each one is stored, spooled or reported as a drop."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from time import monotonic
from typing import NamedTuple

from allocator.client.assigner import Call
from allocator.client.connection import sendable
from allocator.client.failover import CallFailed, Connection
from allocator.client.lanes import Lanes
from allocator.client.log import Tally, logger
from allocator.client.outcomes import Drop, Outcome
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
}

# The drop that `on_drop` is handling. A task that the callback starts inherits the list, which is
# emptied when the callback returns.
_handling: ContextVar[Sequence[Drop]] = ContextVar("allocator_on_drop", default=())


def inside_on_drop() -> bool:
    """Whether a sender may be waiting for the caller, who therefore must not wait for a sender."""
    return bool(_handling.get())


class _Queued(NamedTuple):
    queued_at: float
    outcome: Outcome
    number: int
    """Its number in the spool, or 0 if it is only in memory."""


class Reporter:
    def __init__(
        self,
        connection: Connection,
        calls: Lanes[Call],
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
        self._lanes = Lanes(self._send, capacity)
        self._adopting = threading.Semaphore()
        self._stopped = threading.Event()

    def start(self) -> None:
        """From now on, deliver what ended processes leave in the spool."""
        if self._spool:
            self._connection.workers.run(self._keep_adopting)

    def report(self, outcome: Outcome) -> None:
        number = 0
        if self._spool and self._lanes.room and not self._lanes.closed:
            try:
                number = self._spool.add(outcome)
            except OSError as error:
                self._tally.add("outcomes kept in memory alone", 1, outcome.program_id, str(error))
        if self._put(outcome, number):
            return
        if self._lanes.closed:
            self._drop(outcome, "closed", "the client is closed")
        else:
            self._drop(outcome, "buffer_full", f"{self._capacity:,} outcomes are buffered already")

    def flush(self, timeout_seconds: float) -> bool:
        deadline = monotonic() + (0 if inside_on_drop() else timeout_seconds)
        while True:
            has_more = self._adopt()
            if not self._lanes.wait_past(monotonic(), timeout_seconds=deadline - monotonic()):
                return False
            if not has_more:
                return True

    def close(self) -> None:
        """Take no more outcomes, and go on sending those that are buffered."""
        self._adopt()
        self._lanes.close()

    def stop(self) -> None:
        """End the senders. What they leave stays in the spool, or else is dropped."""
        self._stopped.set()
        left = [each for queued in self._lanes.stop().values() for each in queued]
        if self._spool:
            self._spool.close()
        for _, outcome, number in left:
            if number:
                self._tally.add("outcomes left in the spool", 1, outcome.program_id, "closed")
            else:
                self._drop(outcome, "closed", "not acknowledged before the close")

    def _put(self, outcome: Outcome, number: int) -> bool:
        queued = _Queued(monotonic(), outcome, number)
        if not (has_place := self._lanes.put(outcome.program_id, queued)):
            self._settle([queued])
        return has_place

    def _send(self, program_id: str, batch: list[_Queued]) -> bool:
        # An outcome that overtook its own assignment would be unknown to the service.
        self._calls.wait_past(batch[-1].queued_at, program_id=program_id)
        outcomes = [each.outcome for each in batch]
        request = router.BatchReportOutcomesRequest(program_id=sendable(program_id))
        for outcome in outcomes:
            request.outcomes.add(
                visitor_id=sendable(outcome.visitor_id),
                assignment_id=sendable(outcome.assignment_id),
                value=outcome.value,
                goal_id=sendable(outcome.goal_id),
            )
        try:
            reply = self._connection.call("BatchReportOutcomes", request, _CALL_TIMEOUT_SECONDS)
        except CallFailed as failure:
            if not failure.refused:
                self._tally.add("failed tries to deliver outcomes", 1, program_id, str(failure))
                return False
            for outcome in outcomes:
                self._drop(outcome, "refused", str(failure))
        else:
            for index, (outcome, result) in enumerate(zip(outcomes, reply.results, strict=True)):
                if result not in _STORED:
                    cause, detail = _CAUSES.get(result, ("refused", f"result {result}"))
                    self._drop(outcome, cause, reply.problems.get(index, detail))
        self._settle(batch)
        return True

    def _drop(self, outcome: Outcome, cause: str, detail: str) -> None:
        # Routers report every conversion, and many a visitor is in no experiment.
        if cause != "unknown_assignment":
            self._tally.add(f"outcomes dropped ({cause})", 1, outcome.program_id, detail)
        if self._on_drop:
            token = _handling.set(handled := [Drop(cause, detail, *outcome)])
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
        """Take over outcomes from ended processes. True if some must wait for room."""
        if not (spool := self._spool) or self._lanes.closed:
            return False

        def has_room() -> bool:
            """Half of the buffer is kept for this process's own outcomes."""
            return self._lanes.room > self._capacity // 2 and not self._lanes.closed

        try:
            with self._adopting:
                return not has_room() or not spool.adopt(
                    lambda outcome: has_room() and self._put(outcome, spool.add(outcome))
                )
        except OSError as error:
            self._tally.add("failed tries to read the spool", 1, "", str(error))
            return False
