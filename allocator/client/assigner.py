"""Getting assignments in batches, and the caller's default when there is none to be had."""

import marshal
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from google.protobuf.struct_pb2 import Struct, Value

from allocator.client.connection import sendable
from allocator.client.context import Attributes, pack_attributes, preview_token
from allocator.client.failover import PATIENCE_SECONDS, CallFailed, Connection
from allocator.client.ids import Id, id_text
from allocator.client.lanes import BATCH_BYTES, Lanes
from allocator.client.log import Tally
from allocator.v1 import router_service_pb2 as router

_WAITING_CALLS = 50_000
# The service takes 100 preview tokens in a batch, so each is given a hundredth of a batch's room.
_PREVIEW_BYTES = BATCH_BYTES // 100
# This is more than the service would take from one visitor.
_ATTRIBUTE_BYTES = 250_000
_REASONS = {
    number: name.removeprefix("ASSIGNMENT_REASON_").lower()
    for name, number in router.AssignmentReason.items()
}


class Assignment(NamedTuple):
    """What to show one visitor, and why. `assign` returns it.

    Attributes:
        payload: What to show. It is the caller's own copy of the JSON value, or the caller's
            default if the service gave none.
        reason: The service's reason in lower case, such as "candidate", "control" or
            "queue_empty". It is "fallback" if the service gave no answer.
        candidate_id: The candidate whose experiment the visitor is in, or empty if there is none.
            In a preview, it is the candidate that is shown.
        assignment_id: The id of the stored assignment, which `report` can take. It is empty for a
            visitor in no experiment.
        control: Whether the visitor is in a control group, and so sees the default payload.
        error: Why the service gave no answer. With the reason "invalid_attributes", it names the
            limit that they pass. Otherwise it is empty.

    Example:
        >>> from allocator.client import FakeClient
        >>> shown = FakeClient({"headlines": {"title": "Goat"}}).assign("headlines", "ada")
        >>> shown.payload, shown.reason, shown.control
        ({'title': 'Goat'}, 'candidate', False)
    """

    payload: Any
    reason: str
    candidate_id: str = ""
    assignment_id: str = ""
    control: bool = False
    error: str = ""


class Exposure(NamedTuple):
    """A visitor in an experiment was told what to see. `on_exposure` is called with it.

    Attributes:
        program_id: The program.
        visitor_id: The visitor's id, as text.
        assignment_id: The id of their row in the program's export.
        candidate_id: The candidate whose experiment they are in.
        control: Whether they are in a control group, and so see the default payload.

    Example:
        >>> from allocator.client import FakeClient
        >>> seen = []
        >>> _ = FakeClient({"prices": 35}, on_exposure=seen.append).assign("prices", 7)
        >>> seen[0].program_id, seen[0].visitor_id
        ('prices', '7')
    """

    program_id: str
    visitor_id: str
    assignment_id: str
    candidate_id: str
    control: bool


class Call(NamedTuple):
    """One caller's wait for an assignment."""

    queued_at: float
    program_id: str
    visitor_id: str
    default: Any
    future: Any
    """Of asyncio or of concurrent.futures. Once it is done, the caller has stopped waiting."""
    attributes: Struct | None
    preview_token: str

    @property
    def extra_bytes(self) -> int:
        attribute_bytes = self.attributes.ByteSize() if self.attributes else 0
        return attribute_bytes + _PREVIEW_BYTES * bool(self.preview_token)


def new_call(
    program_id: str,
    visitor_id: Id,
    default: Any,
    future: Any,
    attributes: Attributes | None,
    preview: object,
) -> Call:
    return Call(
        time.monotonic(),
        id_text(program_id, "program_id"),
        id_text(visitor_id, "visitor_id"),
        default,
        future,
        pack_attributes(attributes) if attributes else None,
        preview_token(preview) if preview else "",
    )


Deliver = Callable[[Sequence[Call], Sequence[Assignment]], None]


class Assigner:
    """Sends the queued calls, and hands their answers to `deliver` on a sender's thread."""

    def __init__(
        self, connection: Connection, timeout_seconds: float, deliver: Deliver, tally: Tally
    ) -> None:
        self._connection = connection
        self._timeout_seconds = timeout_seconds
        self._deliver = deliver
        self._tally = tally
        # Half of a short deadline is left for another server to answer in.
        self._patience_seconds = min(PATIENCE_SECONDS, timeout_seconds / 2)
        # For each program whose calls are failing: since when, and the latest error.
        self._outages: dict[str, tuple[float, str]] = {}
        self.lanes = Lanes[str, Call](self._send, _WAITING_CALLS)

    def ask(self, call: Call) -> Assignment | None:
        """Queue the call, or return its fallback if it cannot be queued."""
        if call.attributes and (size := call.attributes.ByteSize()) > _ATTRIBUTE_BYTES:
            error = f"attributes take {size:,} bytes; the limit is {_ATTRIBUTE_BYTES:,}"
            return self._fall_back(call, error)
        return None if self.lanes.put(call.program_id, call) else self._turned_away(call)

    def _turned_away(self, call: Call) -> Assignment:
        full = f"{_WAITING_CALLS:,} calls are waiting already"
        return self._fall_back(call, "the client is closed" if self.lanes.closed else full)

    def timed_out(self, call: Call) -> Assignment:
        error = f"no answer within {self._timeout_seconds:g} s"
        outage = self._outages.get(call.program_id)
        return self._fall_back(call, f"{error}, after {outage[1]}" if outage else error)

    def stop(self) -> None:
        for calls in self.lanes.stop().values():
            waiting = [call for call in calls if not call.future.done()]
            self._deliver(waiting, [self._turned_away(call) for call in waiting])

    def _send(self, program_id: str, batch: list[Call]) -> bool:
        # A visitor whose caller has left would be counted for a candidate that they never saw.
        expired = time.monotonic() - self._timeout_seconds
        calls = [call for call in batch if call.queued_at > expired and not call.future.done()]
        if not calls:
            return True
        request = router.BatchAssignRequest(
            program_id=sendable(program_id),
            visitor_ids=[sendable(call.visitor_id) for call in calls],
            payloads_once=True,
            preview_tokens={i: c.preview_token for i, c in enumerate(calls) if c.preview_token},
        )
        if any(call.attributes for call in calls):
            request.attributes.extend(call.attributes or Struct() for call in calls)
        seconds = calls[-1].queued_at - expired
        try:
            reply = self._connection.call("BatchAssign", request, seconds, self._patience_seconds)
        except CallFailed as failure:
            if not failure.refused and self._may_be_brief(program_id, failure):
                return False
            calls = [call for call in calls if not call.future.done()]
            self._deliver(calls, [self._fall_back(call, str(failure)) for call in calls])
        else:
            self._outages.pop(program_id, None)
            assignments = _read(reply, calls)
            for index, problem in reply.problems.items():
                self._tally.add("visitors whose attributes were refused", program_id, problem)
                assignments[index] = assignments[index]._replace(error=problem)
            self._deliver(calls, assignments)
        return True

    def _may_be_brief(self, program_id: str, failure: CallFailed) -> bool:
        """Once failures have outlasted a deadline, retries would only hold up every page."""
        now, outage = time.monotonic(), self._outages.get(program_id)
        since = outage[0] if outage else now
        self._outages[program_id] = since, str(failure)
        return now - since < self._timeout_seconds

    def _fall_back(self, call: Call, error: str) -> Assignment:
        self._tally.add("assignments that fell back to the default", call.program_id, error)
        return Assignment(call.default, "fallback", error=error)


def _read(reply: router.BatchAssignResponse, calls: list[Call]) -> list[Assignment]:
    shared = [_marshalled(each.SerializeToString()) for each in reply.payloads]
    assignments = []
    for message, call in zip(reply.assignments, calls, strict=True):
        # A server of release 1.0 does not know `payloads_once`, and repeats each payload.
        payload = marshal.loads(
            shared[message.payload_index]
            if shared
            else _marshalled(message.payload.SerializeToString())
        )
        assignments.append(
            Assignment(
                call.default if payload is None else payload,
                _REASONS.get(message.reason, "unspecified"),
                message.candidate_id,
                message.assignment_id,
                message.control,
            )
        )
    return assignments


@lru_cache(maxsize=1024)
def _marshalled(encoded: bytes) -> bytes:
    """Few payloads are live at once. Each is converted once, to the form quickest to copy from."""
    return marshal.dumps(plain_value(Value.FromString(encoded)))


def plain_value(value: Value) -> Any:
    """The value as `json.loads` would give it. Protobuf carries whole numbers as doubles."""
    match value.WhichOneof("kind"):
        case "struct_value":
            fields = value.struct_value.fields
            return {key: plain_value(fields[key]) for key in sorted(fields)}
        case "list_value":
            return [plain_value(item) for item in value.list_value.values]
        case "number_value":
            number = value.number_value
            return int(number) if number.is_integer() and abs(number) <= 2**53 else number
        case "string_value":
            return value.string_value
        case "bool_value":
            return value.bool_value
    return None
