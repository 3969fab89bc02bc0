"""A route, and a request to it that has passed its checks, as a handler sees it."""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, TypeVar
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import Response

from allocator.errors import InvalidInput
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.statuses import Failure

E = TypeVar("E", bound=StrEnum)

PREFIX = ContextVar("prefix", default="")
"""The path under which a proxy shows the server that is answering, such as "/experiments"."""


@dataclass(slots=True)
class Call:
    service: Service
    request: Request
    known: Caller | None = None
    """None on a public route, and until the key has been checked."""
    body: bytes = b""
    failure: Failure | None = None
    """What went wrong. A handler sets it when it answers an error with its form."""

    @property
    def caller(self) -> Caller:
        assert self.known
        return self.known

    @property
    def program_id(self) -> str:
        return str(self.request.path_params["program_id"])

    @property
    def scope(self) -> tuple[Service, Caller, str]:
        """The first arguments of every use case that concerns one program."""
        return self.service, self.caller, self.program_id

    def query(self, name: str) -> str:
        return self.request.query_params.get(name, "")

    def choice(self, name: str, kind: type[E]) -> E | None:
        try:
            return kind(text) if (text := self.query(name)) else None
        except ValueError:
            raise InvalidInput(f"{name} must be one of {', '.join(kind)}", field=name) from None


PUBLIC = None
PROGRAM = "/programs/{program_id}"
CANDIDATE = f"{PROGRAM}/candidate"


class Route(NamedTuple):
    """A route cannot be listed without naming its action or being marked as `PUBLIC`."""

    method: str
    path: str
    action: str | None
    handler: Callable[[Call], Awaitable[Response]]
    body_bytes: int = 64 * 1024


def program_url(program_id: str, part: str = "", /, **query: object) -> str:
    """A candidate's id goes in the query: in a path, a browser would rewrite "a/../b" or "."."""
    return link(f"/programs/{program_id}{part}", **query)


def link(path: str, /, **query: object) -> str:
    """The address of one of this server's paths, as a browser must ask for it."""
    given = urlencode({name: value for name, value in query.items() if value})
    return f"{PREFIX.get()}{path}?{given}" if given else PREFIX.get() + path


def cookie_path() -> str:
    """The rest of a site that shares the host must not be sent the sign-in cookie."""
    return PREFIX.get() or "/"
