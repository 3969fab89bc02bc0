"""AssignmentService."""

from allocator.rpc.messages import fill
from allocator.service import assignments
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.v1 import assignment_service_pb2 as pb

DESCRIPTOR = pb.DESCRIPTOR.services_by_name["AssignmentService"]


async def export_assignments(
    service: Service, caller: Caller, request: pb.ExportAssignmentsRequest
) -> pb.ExportAssignmentsResponse:
    page = await assignments.export_assignments(
        service, caller, request.program_id, request.after, request.page_size
    )
    return fill(pb.ExportAssignmentsResponse(), page)


async def get_salt(
    service: Service, caller: Caller, request: pb.GetSaltRequest
) -> pb.GetSaltResponse:
    return pb.GetSaltResponse(salt=await assignments.get_salt(service, caller, request.program_id))


async def erase_visitor(
    service: Service, caller: Caller, request: pb.EraseVisitorRequest
) -> pb.EraseVisitorResponse:
    erased = await assignments.erase_visitor(
        service, caller, request.visitor_id, request.program_id
    )
    return pb.EraseVisitorResponse(assignments=erased)
