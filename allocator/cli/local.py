"""What the commands that open a database themselves share. They need no server and no key."""

import getpass
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from allocator.errors import Unavailable

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from allocator.store.database import Database

DatabaseUrl = Annotated[
    str | None,
    typer.Option(
        "--database",
        envvar="ALLOCATOR_DATABASE",
        metavar="URL",
        help="sqlite:///FILE or postgresql://...",
        show_default="sqlite:///allocator.db",
    ),
]


def resolve(url: str | None) -> str:
    from allocator.store.database import DEFAULT_URL

    return DEFAULT_URL if url is None else url


@contextmanager
def opened(url: str | None, *, create: bool = False) -> "Iterator[Database]":
    from allocator.store.schema import open_database

    with closing(open_database(resolve(url), create=create)) as database, with_cause():
        yield database


@contextmanager
def with_cause() -> Iterator[None]:
    """A server keeps the driver's message from its callers, but an operator needs it."""
    from allocator.store.database import DatabaseUnavailable

    try:
        yield
    except DatabaseUnavailable as error:
        raise Unavailable(f"the database failed: {error.cause}") from None


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def audit_locally(connection: "Connection", action: str, detail: str) -> None:
    from allocator.store import audit

    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        # A container may run under a number that has no name.
        user = str(os.getuid())
    audit.record(connection, now_ms(), f"local:{user}", action, "", detail)
