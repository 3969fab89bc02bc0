"""RouterService. These calls come with every page view, so their replies are built by hand."""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from google.protobuf import json_format
from google.protobuf.struct_pb2 import Struct, Value

from allocator import limits
from allocator.engine.assignments import Content, Event, Outcome, Receipt, Result
from allocator.engine.attributes import Attributes
from allocator.rpc.messages import enum_number
from allocator.service import events, routing
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.v1 import router_service_pb2 as pb

DESCRIPTOR = pb.DESCRIPTOR.services_by_name["RouterService"]

_ATTRIBUTES_WORTH_A_THREAD = 10_000
_RESULTS = {result: enum_number(pb.OutcomeResult.DESCRIPTOR, result) for result in Result}


async def assign(service: Service, caller: Caller, request: pb.AssignRequest) -> pb.AssignResponse:
    assignment_id, content = await routing.assign(
        service,
        caller,
        request.program_id,
        request.visitor_id,
        _attributes(request.attributes),
        request.preview_token,
    )
    reply = pb.AssignResponse()
    assignment = reply.assignment
    assignment.MergeFromString(_encoded(content))
    assignment.assignment_id = assignment_id
    return reply


async def batch_assign(
    service: Service, caller: Caller, request: pb.BatchAssignRequest
) -> pb.BatchAssignResponse:
    routing.require_size(request.visitor_ids, "visitor_ids")
    routing.require_size(request.attributes, "attributes")
    routing.require_size(request.preview_tokens, "preview_tokens")
    answers, problems = await routing.batch_assign(
        service,
        caller,
        request.program_id,
        request.visitor_ids[:],
        await _each_visitors_attributes(service, request.attributes),
        dict(request.preview_tokens),
    )
    reply = pb.BatchAssignResponse(problems=problems)
    contents = dict.fromkeys(content for _, content in answers)
    if request.payloads_once:
        places = routing.payload_places(contents)
        for payload in places:
            reply.payloads.add().MergeFromString(_encoded_payload(payload))
        encoded = {each: _encoded(each, places[each.payload]) for each in contents}
    else:
        encoded = {each: _encoded(each) for each in contents}
    add = reply.assignments.add
    for assignment_id, content in answers:
        add(assignment_id=assignment_id).MergeFromString(encoded[content])
    return reply


async def report_outcome(
    service: Service, caller: Caller, request: pb.ReportOutcomeRequest
) -> pb.ReportOutcomeResponse:
    result, problem = await routing.report_outcome(
        service, caller, request.program_id, _outcome(request.outcome)
    )
    return pb.ReportOutcomeResponse(result=_RESULTS[result], problem=problem)


async def batch_report_outcomes(
    service: Service, caller: Caller, request: pb.BatchReportOutcomesRequest
) -> pb.BatchReportOutcomesResponse:
    routing.require_size(request.outcomes, "outcomes")
    receipts = await routing.batch_report_outcomes(
        service,
        caller,
        request.program_id,
        list(map(_outcome, request.outcomes)),
        validate_only=request.validate_only,
    )
    return pb.BatchReportOutcomesResponse(**_results(receipts))


async def track(service: Service, caller: Caller, request: pb.TrackRequest) -> pb.TrackResponse:
    routing.require_size(request.events, "events")
    given = [
        Event(each.visitor_id, each.name, each.value, each.event_id) for each in request.events
    ]
    receipts = await events.track(service, caller, given, validate_only=request.validate_only)
    return pb.TrackResponse(**_results(receipts))


def _results(receipts: Sequence[Receipt]) -> dict[str, Any]:
    return {
        "results": [_RESULTS[result] for result, _ in receipts],
        "problems": {index: problem for index, (_, problem) in enumerate(receipts) if problem},
    }


async def _each_visitors_attributes(
    service: Service, structs: Sequence[Struct]
) -> list[Attributes]:
    def read() -> list[Attributes]:
        return list(map(_attributes, structs))

    many = sum(len(each.fields) for each in structs) > _ATTRIBUTES_WORTH_A_THREAD
    return await service.router_jobs.run(read) if many else read()


def _attributes(struct: Struct) -> Attributes:
    fields = struct.fields
    if len(fields) > limits.ATTRIBUTES:
        # They will be refused for their number, so their values need not be read.
        return dict.fromkeys(fields)
    # Asking a value for its kind takes longer than trying the two usual ones.
    return {
        name: (value := fields[name]).string_value or value.number_value or _plain(value)
        for name in fields
    }


def _plain(value: Value) -> object:
    """No condition looks inside a list or an object, so an empty tuple stands for either."""
    kind = value.WhichOneof("kind")
    if kind in ("number_value", "bool_value", "string_value"):
        return getattr(value, kind)
    return None if kind in ("null_value", None) else ()


def _outcome(message: pb.Outcome) -> Outcome:
    return Outcome(message.visitor_id, message.value, message.assignment_id, message.goal_id)


@lru_cache(maxsize=2048)
def _encoded(content: Content, payload_index: int | None = None) -> bytes:
    """An assignment without its id, holding either its payload or that payload's index."""
    message = pb.Assignment(
        candidate_id=content.candidate_id,
        control=content.control,
        reason=enum_number(pb.AssignmentReason.DESCRIPTOR, content.reason),
    )
    if payload_index is None:
        message.payload.MergeFromString(_encoded_payload(content.payload))
    else:
        message.payload_index = payload_index
    return message.SerializeToString()


@lru_cache(maxsize=2048)
def _encoded_payload(payload: str) -> bytes:
    """Turning JSON into protobuf costs more than all the rest of a call."""
    return json_format.ParseDict(json.loads(payload), Value()).SerializeToString()
