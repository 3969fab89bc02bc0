"""Pages of a list, and the opaque tokens that lead from one to the next."""

import base64
import struct
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from allocator import limits
from allocator.errors import InvalidInput

T = TypeVar("T")

_DEFAULT_SIZE = 100
# As protobuf, JSON can grow sixfold, and a gRPC client takes 4 MiB unless told otherwise.
_PAGE_BYTES = 512 * 1024


@dataclass(frozen=True, slots=True)
class Page(Generic[T]):
    items: Sequence[T]
    next_page_token: str


class Pager:
    """One request for a page. A token works only for the `query` that it came from."""

    def __init__(
        self,
        query: object,
        page_size: int,
        page_token: str,
        *,
        default: int = _DEFAULT_SIZE,
        most: int = limits.PAGE_SIZE,
    ) -> None:
        if page_size < 0:
            raise InvalidInput(f"page_size is negative (got {page_size})", field="page_size")
        self._seed = zlib.crc32(repr(query).encode())
        self.size = min(page_size or default, most)
        self.after = self._read(page_token) if page_token else (0,)
        """Where the last page ended."""

    def token(self, *place: int) -> str:
        packed = struct.pack(f">{len(place)}q", *place)
        return base64.urlsafe_b64encode(packed + self._checksum(packed)).decode().rstrip("=")

    def cut(
        self,
        rows: Sequence[T],
        place: Callable[[T], Sequence[int]],
        weigh: Callable[[T], int] = lambda _: 0,
    ) -> Page[T]:
        """The page among `rows`, which are up to one more than its size."""
        count = weight = 0
        while count < min(len(rows), self.size) and weight < _PAGE_BYTES:
            weight += weigh(rows[count])
            count += 1
        return Page(rows[:count], self.token(*place(rows[count - 1])) if rows[count:] else "")

    def _read(self, token: str) -> tuple[int, ...]:
        try:
            data = base64.urlsafe_b64decode(token + "==")
        except ValueError:
            data = b""
        packed, checksum = data[:-4], data[-4:]
        if not packed or len(packed) % 8 or checksum != self._checksum(packed):
            raise InvalidInput(
                "page_token did not come from this list with these filters", field="page_token"
            )
        return struct.unpack(f">{len(packed) // 8}q", packed)

    def _checksum(self, packed: bytes) -> bytes:
        return zlib.crc32(packed, self._seed).to_bytes(4)
