"""Letting the team see a candidate on the real site."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection

from allocator import limits
from allocator.engine import previews
from allocator.engine.decisions import to_time
from allocator.engine.validation import encode_id, encode_text
from allocator.errors import InvalidInput
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.store import candidates
from allocator.store.previews import make_secret, read_secret
from allocator.store.programs import StoredProgram

_SECOND = timedelta(seconds=1)
_USUAL_TTL = timedelta(days=1)


@dataclass(frozen=True, slots=True)
class Preview:
    token: str
    url: str
    expire_time: datetime


async def create_preview(
    service: Service,
    caller: Caller,
    program_id: str,
    candidate_id: str,
    ttl: timedelta | None = None,
    page_url: str = "",
) -> Preview:
    """An empty `candidate_id` means the default payload."""
    caller.require("create_preview", program_id)
    if candidate_id:
        encode_id(candidate_id, "candidate_id")
    ttl = _USUAL_TTL if ttl is None else ttl
    if not _SECOND <= ttl <= timedelta(days=limits.PREVIEW_DAYS):
        message = f"ttl must be between a second and {limits.PREVIEW_DAYS} days"
        raise InvalidInput(message, field="ttl")
    try:
        encode_text(previews.check_page(page_url), limits.TEXT_BYTES)
    except ValueError as error:
        raise InvalidInput(f"page_url {error}", field="page_url") from None

    def read(connection: Connection, program: StoredProgram) -> tuple[int, bytes | None, str]:
        key, number = program.key, previews.DEFAULT_PAYLOAD
        if candidate_id:
            number = candidates.get(connection, key, candidate_id).number
        return number, read_secret(connection, key), program.state.settings.preview_url

    number, secret, usual_url = await service.view(program_id, read)
    if secret is None:
        secret = await service.writer.change(program_id, lambda t: make_secret(t.connection, t.key))
    expire_ms = 1000 * (service.now_ms() // 1000 + ttl // _SECOND)
    token, page_url = previews.sign(secret, program_id, number, expire_ms), page_url or usual_url
    return Preview(token, page_url and previews.link(page_url, token), to_time(expire_ms))
