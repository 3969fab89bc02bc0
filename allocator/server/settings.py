"""A server's settings, from flags or from the environment."""

import re
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from allocator import limits
from allocator.errors import InvalidInput
from allocator.service.access import is_loopback_ip
from allocator.service.webhooks.addresses import Network
from allocator.store.database import DEFAULT_URL


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, flag: str) -> Self:
        host, _, port = text.rpartition(":")
        if not (host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 2**16):
            raise InvalidInput(f"{flag} must be HOST:PORT, such as 127.0.0.1:50051 (got {text!r})")
        # "localhost" has two addresses, and gRPC would settle for whichever of them is free.
        return cls("127.0.0.1" if host == "localhost" else host.strip("[]"), int(port))

    @property
    def is_loopback(self) -> bool:
        return is_loopback_ip(self.host)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _split(value: object) -> object:
    """The environment gives a list as one text, with commas or spaces between its items."""
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _as_browsers_send(origin: str) -> str:
    match = re.fullmatch(r"([a-z][a-z0-9+.-]*)://([a-z0-9._:\[\]-]+)/?", origin.lower())
    if not match:
        raise ValueError("must be a scheme and a host in ASCII, such as https://shop.example")
    scheme, host = match.groups()
    usual_port = {"http": ":80", "https": ":443"}.get(scheme, "")
    return f"{scheme}://{host.removesuffix(usual_port)}"


def _as_prefix(path: str) -> str:
    path = path.removesuffix("/")
    if not re.fullmatch(r"(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*", path):
        raise ValueError("must be a path such as /experiments")
    return path


def _as_network(text: str) -> Network:
    try:
        return ip_network(text)
    except ValueError:
        raise ValueError("must be an address, or a network such as 10.1.0.0/16") from None


_Origin = Annotated[str, AfterValidator(_as_browsers_send)]
_Network = Annotated[Network, BeforeValidator(_as_network)]


class ServerSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="ALLOCATOR_", env_ignore_empty=True)

    listen: str = "127.0.0.1:50051"
    http_listen: str | None = None
    """Unset, it is 127.0.0.1:8080, or any free port if that one is taken."""
    http_prefix: Annotated[str, AfterValidator(_as_prefix)] = ""
    http_keep_alive_seconds: Annotated[int, Field(ge=1, le=3600)] = 75
    """Longer than proxies keep an idle connection, so that they never reuse one as it closes."""
    drain_seconds: Annotated[float, Field(ge=0, le=3600)] = 0
    database: str = Field(DEFAULT_URL, repr=False)
    grace_seconds: Annotated[float, Field(ge=0, le=86_400)] = 60
    retention_days: Annotated[float, Field(ge=0, le=limits.RETENTION_DAYS)] | None = None
    """Unset, assignments are kept for ever."""
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    allow_anonymous: bool = False
    allow_origin: Annotated[list[_Origin], NoDecode, BeforeValidator(_split)] = []
    """The sites whose pages may assign and report."""
    allow_webhook_network: Annotated[list[_Network], NoDecode, BeforeValidator(_split)] = []
    """The private networks that webhooks may reach."""

    @classmethod
    def from_flags(cls, **flags: Any) -> Self:
        """A flag that is None was not given, and leaves the say to the environment."""
        try:
            return cls(**{name: value for name, value in flags.items() if value is not None})
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            problem = first["msg"].removeprefix("Input ").removeprefix("Value error, ")
            raise InvalidInput(
                f"--{name.replace('_', '-')}, or ALLOCATOR_{name.upper()}, "
                f"{problem} (got {first['input']!r})"
            ) from None
