"""Delivering outcomes in the background. Each one is either stored or reported as a drop."""

import time
from collections.abc import Callable
from typing import NamedTuple

from allocator.client.assigner import Call
from allocator.client.connection import CallFailed, Connection, sendable
from allocator.client.lanes import Lanes
from allocator.client.log import Tally, logger
from allocator.v1 import router_service_pb2 as router

_CALL_TIMEOUT_SECONDS = 10
_STORED = (router.OUTCOME_RESULT_RECORDED, router.OUTCOME_RESULT_DUPLICATE)
_CAUSES = {
    router.OUTCOME_RESULT_CONFLICT: ("conflict", "another value was stored before"),
    router.OUTCOME_RESULT_LATE: ("late", "the outcome window had ended"),
    router.OUTCOME_RESULT_UNKNOWN_ASSIGNMENT: ("unknown_assignment", "no such assignment"),
    router.OUTCOME_RESULT_INVALID_VALUE: ("invalid_value", "the value does not suit the metric"),
}


class Drop(NamedTuple):
    """An outcome that the service did not acknowledge as stored, with all that `report` took."""

    cause: str
    """The service's result ("conflict", "late", "unknown_assignment" or "invalid_value"), or
    "refused", "buffer_full" or "closed"."""
    detail: str
    program_id: str
    visitor_id: str
    value: float
    assignment_id: str
    goal_id: str


class Outcome(NamedTuple):
    queued_at: float
    visitor_id: str
    value: float
    assignment_id: str
    goal_id: str


class Reporter:
    def __init__(
        self,
        connection: Connection,
        calls: Lanes[Call],
        capacity: int,
        on_drop: Callable[[Drop], object] | None,
        tally: Tally,
    ) -> None:
        self._connection = connection
        self._calls = calls
        self._on_drop = on_drop
        self._tally = tally
        self._lanes = Lanes(self._send, capacity)
        self._full = f"{capacity:,} outcomes are buffered already"

    def report(self, program_id: str, outcome: Outcome) -> None:
        if self._lanes.put(program_id, outcome):
            return
        if self._lanes.closed:
            self._drop(program_id, outcome, "closed", "the client is closed")
        else:
            self._drop(program_id, outcome, "buffer_full", self._full)

    def flush(self, timeout_seconds: float) -> bool:
        return self._lanes.wait_past(time.monotonic(), timeout_seconds=timeout_seconds)

    def close(self, timeout_seconds: float) -> None:
        self._lanes.close()
        self.flush(timeout_seconds)

    def stop(self) -> None:
        for program_id, outcomes in self._lanes.stop().items():
            for outcome in outcomes:
                self._drop(program_id, outcome, "closed", "not acknowledged before the close")

    def _send(self, program_id: str, outcomes: list[Outcome]) -> bool:
        # An outcome that overtook its own assignment would be unknown to the service.
        self._calls.wait_past(outcomes[-1].queued_at, program_id=program_id)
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
                self._drop(program_id, outcome, "refused", str(failure))
            return True
        for index, (outcome, result) in enumerate(zip(outcomes, reply.results, strict=True)):
            if result not in _STORED:
                cause, detail = _CAUSES.get(result, ("refused", f"result {result}"))
                self._drop(program_id, outcome, cause, reply.problems.get(index, detail))
        return True

    def _drop(self, program_id: str, outcome: Outcome, cause: str, detail: str) -> None:
        # Routers report every conversion, and many a visitor is in no experiment.
        if cause != "unknown_assignment":
            self._tally.add(f"outcomes dropped ({cause})", 1, program_id, detail)
        if self._on_drop:
            try:
                self._on_drop(Drop(cause, detail, program_id, *outcome[1:]))
            except Exception:
                logger.exception("on_drop raised")
