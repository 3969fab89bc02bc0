"""The secret that signs a program's previews, and what a token shows."""

import secrets

from sqlalchemy import Connection, select, update

from allocator.engine import previews
from allocator.engine.assignments import Content, Reason
from allocator.store.programs import StoredProgram
from allocator.store.tables import candidates, programs


def read_secret(connection: Connection, key: int) -> bytes | None:
    query = select(programs.c.preview_secret).where(programs.c.program == key)
    secret: bytes | None = connection.scalar(query)
    return secret


def make_secret(connection: Connection, key: int) -> bytes:
    """The program's secret, which its first preview makes. The caller holds its lock."""
    if (secret := read_secret(connection, key)) is None:
        secret = secrets.token_bytes(32)
        own = update(programs).where(programs.c.program == key)
        connection.execute(own.values(preview_secret=secret))
    return secret


def shown_by(connection: Connection, program: StoredProgram, token: str, now_ms: int) -> Content:
    state, secret = program.state, read_secret(connection, program.key)
    program_id, now_ms = state.settings.program_id, max(now_ms, state.clock.now_ms)
    number = previews.signed_number(secret, program_id, token, now_ms) if secret else None
    if number == previews.DEFAULT_PAYLOAD:
        return state.default(Reason.PREVIEW)
    query = select(candidates.c.candidate_id, candidates.c.payload).where(
        candidates.c.program == program.key, candidates.c.number == number
    )
    if number and (found := connection.execute(query).first()):
        return Content(found.candidate_id, False, found.payload, Reason.PREVIEW)
    return state.default(Reason.INVALID_PREVIEW)
