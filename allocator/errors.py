"""Every error that a caller is meant to see. Each transport maps them to statuses in one table."""


class AllocatorError(Exception):
    """An error whose message is fit to show to a user."""


class InvalidInput(AllocatorError, ValueError):
    """A value that can never be right. The message names it and says what to change."""

    def __init__(self, message: str, *, field: str = "") -> None:
        super().__init__(message)
        self.field = field


class NotFound(AllocatorError):
    """The named program, candidate or key does not exist."""


class AlreadyExists(AllocatorError):
    """The id is taken by something different."""


class FailedPrecondition(AllocatorError):
    """The request is well formed, but the present state does not allow it."""


class Unauthenticated(AllocatorError):
    """The API key is missing, unknown or revoked."""


class PermissionDenied(AllocatorError):
    """The API key's role or programs do not cover the request."""


class ResourceExhausted(AllocatorError):
    """A bounded queue is full. Nothing was done; a later retry may succeed."""


class Unavailable(AllocatorError):
    """The database or server cannot be reached. The request may or may not have taken effect."""
