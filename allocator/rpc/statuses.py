"""Every error's status code, and the details that go with it."""

import grpc
from google.protobuf.any_pb2 import Any
from google.protobuf.message import Message
from google.rpc import error_details_pb2 as details
from google.rpc.status_pb2 import Status
from grpc_status import rpc_status

from allocator import errors

CODES = {
    errors.InvalidInput: grpc.StatusCode.INVALID_ARGUMENT,
    errors.NotFound: grpc.StatusCode.NOT_FOUND,
    errors.AlreadyExists: grpc.StatusCode.ALREADY_EXISTS,
    errors.FailedPrecondition: grpc.StatusCode.FAILED_PRECONDITION,
    errors.Unauthenticated: grpc.StatusCode.UNAUTHENTICATED,
    errors.PermissionDenied: grpc.StatusCode.PERMISSION_DENIED,
    errors.ResourceExhausted: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.Unavailable: grpc.StatusCode.UNAVAILABLE,
}

# A status travels in trailers, of which clients take 8 KiB. It holds the message three times.
_MESSAGE_BYTES = 700
_RETRY_MS = 250


def status_of(error: Exception) -> grpc.Status:
    code = next((code for kind, code in CODES.items() if isinstance(error, kind)), None)
    if code is None:
        # Its text may hold anything, so it stays in the server's log.
        code, message = grpc.StatusCode.INTERNAL, "the server failed; its log has the cause"
    else:
        message = str(error).encode(errors="replace")[:_MESSAGE_BYTES].decode(errors="ignore")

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
