"""API keys. Only a hash is stored; a key has 256 random bits, so a fast hash is enough."""

import hashlib
import json
import secrets
from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum, auto

from sqlalchemy import Connection, insert, select, update

from allocator import limits
from allocator.errors import AlreadyExists, InvalidInput, NotFound
from allocator.store.tables import api_keys


class Role(StrEnum):
    PUBLIC = auto()
    ROUTER = auto()
    TEAM = auto()
    ADMIN = auto()


@dataclass(frozen=True, slots=True)
class Key:
    name: str
    digest: bytes
    role: str
    """A `Role`, unless a newer release made the key."""
    programs: frozenset[str]
    """Empty means every program."""
    create_ms: int
    revoke_ms: int | None
    rate: int | None
    """The most visitors and outcomes that each server takes from it in a second."""


def digest_of(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def create(
    connection: Connection,
    name: str,
    role: Role,
    programs: Collection[str],
    now_ms: int,
    rate: int | None = None,
) -> str:
    """The new key's secret, which cannot be read back later."""
    if role is Role.PUBLIC:
        if not programs:
            raise InvalidInput("anyone can read a public key, so name its programs with --program")
        rate = rate or limits.PUBLIC_RATE
    if connection.scalar(select(api_keys.c.name).where(api_keys.c.name == name)):
        raise AlreadyExists(f"a key named {name!r} exists, or once did; choose another name")
    secret = "alc_" + secrets.token_urlsafe(32)
    connection.execute(
        insert(api_keys).values(
            name=name,
            digest=digest_of(secret),
            role=role.value,
            programs=json.dumps(sorted(programs)),
            create_ms=now_ms,
            rate=rate,
        )
    )
    return secret


def revoke(connection: Connection, name: str, now_ms: int) -> None:
    """The row stays, so that the audit trail's names stay unique and the server stays locked."""
    live = update(api_keys).where(api_keys.c.name == name, api_keys.c.revoke_ms.is_(None))
    if not connection.execute(live.values(revoke_ms=now_ms)).rowcount:
        raise NotFound(f"there is no live key named {name!r}")


def every(connection: Connection) -> list[Key]:
    return [
        Key(
            row.name,
            row.digest,
            row.role,
            frozenset(json.loads(row.programs)),
            row.create_ms,
            row.revoke_ms,
            row.rate,
        )
        for row in connection.execute(select(api_keys).order_by(api_keys.c.create_ms))
    ]
