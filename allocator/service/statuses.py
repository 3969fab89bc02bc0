"""Every error's status, over gRPC and over HTTP."""

from typing import NamedTuple

from allocator import errors


class TooLarge(errors.AllocatorError):
    """The request's body passes its route's bound."""


class WrongMethod(errors.AllocatorError):
    """The address exists, but takes another method."""


class Status(NamedTuple):
    number: int
    """The HTTP status code."""
    code: str
    """The name of the gRPC status. Metrics and JSON errors use it for HTTP too."""
    heading: str
    """The title of the dashboard's error page."""


STATUSES = {
    errors.InvalidInput: Status(400, "INVALID_ARGUMENT", "That needs a correction"),
    errors.Unauthenticated: Status(401, "UNAUTHENTICATED", "Sign in"),
    errors.PermissionDenied: Status(403, "PERMISSION_DENIED", "That is not allowed"),
    errors.NotFound: Status(404, "NOT_FOUND", "Nothing is here"),
    WrongMethod: Status(405, "UNIMPLEMENTED", "That cannot be opened as a page"),
    errors.AlreadyExists: Status(409, "ALREADY_EXISTS", "That id is taken"),
    errors.FailedPrecondition: Status(409, "FAILED_PRECONDITION", "That cannot be done now"),
    TooLarge: Status(413, "INVALID_ARGUMENT", "That is too large"),
    errors.ResourceExhausted: Status(429, "RESOURCE_EXHAUSTED", "The server is busy"),
    errors.Unavailable: Status(503, "UNAVAILABLE", "The service is unavailable"),
}
INTERNAL = Status(500, "INTERNAL", "Something went wrong")


class Failure(NamedTuple):
    """What a caller is told about an error."""

    status: Status
    message: str
    field: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        for kind, status in STATUSES.items():
            if isinstance(error, kind):
                return cls(status, str(error), getattr(error, "field", ""))
        # Its text may hold anything, so it stays in the server's log.
        return cls(INTERNAL, "the server failed; its log has the cause", "")
