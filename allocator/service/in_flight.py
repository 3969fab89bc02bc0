"""The bound on the memory that unanswered requests hold, over gRPC and HTTP together."""

from allocator import limits
from allocator.errors import ResourceExhausted


class BytesInFlight:
    """A count of the bytes that requests hold. Only the event loop uses it."""

    def __init__(self) -> None:
        self._held = 0

    def reserve(self, size: int) -> int:
        """Count `size` more bytes and return it, or refuse the request if there is no room."""
        if self._held + size > limits.WAITING_BYTES:
            raise ResourceExhausted("the server is overloaded; retry after a pause")
        self._held += size
        return size

    def release(self, size: int) -> None:
        self._held -= size
