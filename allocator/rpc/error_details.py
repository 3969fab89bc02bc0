"""An error as a gRPC status, with the standard details that clients can act on."""

import grpc
from google.protobuf.any_pb2 import Any
from google.protobuf.message import Message
from google.rpc import error_details_pb2 as details
from google.rpc.status_pb2 import Status
from grpc_status import rpc_status

from allocator import errors
from allocator.service.statuses import Failure

# A status travels in trailers, of which clients take 8 KiB. It holds the message three times.
_MESSAGE_BYTES = 700
_RETRY_MS = 250


def status_of(error: Exception) -> grpc.Status:
    failure = Failure.of(error)
    code = grpc.StatusCode[failure.status.code]
    message = failure.message.encode(errors="replace")[:_MESSAGE_BYTES].decode(errors="ignore")

    parts: list[Message] = [details.ErrorInfo(reason=code.name, domain="allocator")]
    if isinstance(error, errors.InvalidInput):
        violation = details.BadRequest.FieldViolation(field=error.field[:200], description=message)
        parts.append(details.BadRequest(field_violations=[violation]))
    if isinstance(error, errors.ResourceExhausted | errors.Unavailable):
        parts.append(details.RetryInfo(retry_delay={"nanos": _RETRY_MS * 1_000_000}))
    packed = [Any() for _ in parts]
    for box, part in zip(packed, parts, strict=True):
        box.Pack(part)
    status: grpc.Status = rpc_status.to_status(
        Status(code=code.value[0], message=message, details=packed)
    )
    return status
