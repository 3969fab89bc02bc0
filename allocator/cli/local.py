"""What the commands that open a database themselves share. They need no server and no key."""

import getpass
import os
import time
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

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


def opened(url: str | None, *, create: bool = False) -> "closing[Database]":
    from allocator.store.schema import open_database

    return closing(open_database(resolve(url), create=create))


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
