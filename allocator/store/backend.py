"""What `Database` needs of a kind of database. `sqlite.py` and `postgres.py` provide it."""

from enum import Enum, auto
from typing import Any, Protocol

from sqlalchemy import Engine

from allocator.errors import InvalidInput

LOCK_WAIT_MS = 10_000


class Purpose(Enum):
    READ = auto()
    """A snapshot for any query."""
    LOOK_UP = auto()
    """A snapshot on a writer's connection, in which rows are only found by their keys."""
    WRITE = auto()
    BATCH = auto()
    """A write for routers, which is never long between two statements."""


class Backend(Protocol):
    """Its `str` says where the database is, without a password."""

    reads: Engine
    writes: Engine

    def begin(self, driver: Any, purpose: Purpose, lock_wait_ms: int) -> None:
        """Start a transaction on a connection of the driver."""

    def is_lock_timeout(self, error: Exception) -> bool:
        """Whether the driver's error says only that another transaction kept a lock too long."""


def bad_address(problem: str = "") -> InvalidInput:
    expected = "must be sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME"
    return InvalidInput(f"the database URL {problem or expected}", field="database")
