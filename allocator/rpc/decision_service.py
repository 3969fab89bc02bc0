"""DecisionService."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import UTC

from allocator.engine.decisions import Verdict, to_ms
from allocator.errors import InvalidInput
from allocator.rpc.messages import fill, read_enum
from allocator.service import decisions
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.store.decisions import DecisionFilter
from allocator.v1 import decision_service_pb2 as pb

DESCRIPTOR = pb.DESCRIPTOR.services_by_name["DecisionService"]


async def list_decisions(
    service: Service, caller: Caller, request: pb.ListDecisionsRequest
) -> pb.ListDecisionsResponse:
    wanted = DecisionFilter(
        read_enum(request, "verdict", Verdict),
        request.candidate_id,
        _time_ms(request, "start_time"),
        _time_ms(request, "end_time"),
        request.newest_first,
    )
    page = await decisions.list_decisions(
        service, caller, request.program_id, wanted, request.page_size, request.page_token
    )
    reply = pb.ListDecisionsResponse()
    return await service.queries.run(lambda: fill(reply, page, decisions=page.items))


async def watch_decisions(
    service: Service, caller: Caller, request: pb.WatchDecisionsRequest
) -> AsyncGenerator[pb.Decision, None]:
    verdict = read_enum(request, "verdict", Verdict)
    watch = decisions.watch_decisions(
        service, caller, request.program_id, request.after_sequence, verdict
    )
    async with aclosing(watch):
        async for decision in watch:
            yield fill(pb.Decision(), decision)


async def list_audit_events(
    service: Service, caller: Caller, request: pb.ListAuditEventsRequest
) -> pb.ListAuditEventsResponse:
    page = await decisions.list_audit_events(
        service, caller, request.program_id, request.page_size, request.page_token
    )
    reply = pb.ListAuditEventsResponse()
    return await service.queries.run(lambda: fill(reply, page, events=page.items))


def _time_ms(request: pb.ListDecisionsRequest, name: str) -> int | None:
    if name not in {field.name for field, _ in request.ListFields()}:
        return None
    try:
        return to_ms(getattr(request, name).ToDatetime(UTC))
    except (ValueError, OverflowError):
        raise InvalidInput(f"{name} is not a time in the years 1 to 9999", field=name) from None
