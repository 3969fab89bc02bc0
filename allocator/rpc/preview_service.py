"""PreviewService."""

from datetime import timedelta

from allocator.rpc.messages import fill
from allocator.service import previews
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.v1 import preview_service_pb2 as pb

DESCRIPTOR = pb.DESCRIPTOR.services_by_name["PreviewService"]


async def create_preview(
    service: Service, caller: Caller, request: pb.CreatePreviewRequest
) -> pb.Preview:
    ttl = None
    if request.HasField("ttl"):
        # A Duration can hold more than a timedelta. So much is refused either way.
        ttl = timedelta(seconds=min(max(request.ttl.seconds, 0), 2**32))
    ids = request.program_id, request.candidate_id
    preview = await previews.create_preview(service, caller, *ids, ttl, request.page_url)
    return fill(pb.Preview(), preview)
