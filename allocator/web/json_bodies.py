"""Reading routers' JSON requests, and writing the replies."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from starlette.responses import Response

from allocator.engine.assignments import Content
from allocator.errors import InvalidInput
from allocator.files.json_text import json_fault, parse_json
from allocator.web.call import Call

T = TypeVar("T")

_SMALL_BYTES = 4096


async def read_object(call: Call) -> dict[str, Any]:
    return await work_through(call, partial(_parse_object, call.body))


async def work_through(call: Call, work: Callable[[], T]) -> T:
    """A small body is quickly read, and is not worth a thread."""
    return work() if len(call.body) <= _SMALL_BYTES else await call.service.router_jobs.run(work)


def id_text(value: object) -> str:
    """A fraction is refused: 1.0 and 1 would be two visitors, and a large id would be rounded."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("must be a string or an integer")
    return str(value)


def content_fields(content: Content) -> dict[str, Any]:
    """An assignment as proto JSON, but for its id."""
    return {
        "candidate_id": content.candidate_id,
        "control": content.control,
        "payload": json.loads(content.payload),
        "reason": f"ASSIGNMENT_REASON_{content.reason.name}",
    }


def json_reply(reply: object, status: int = 200) -> Response:
    # In ASCII, since a message may quote text that is not valid Unicode.
    return Response(json.dumps(reply), status, media_type="application/json")


def _parse_object(body: bytes) -> dict[str, Any]:
    try:
        value = parse_json(body.decode("utf-8-sig") or "{}")
    except ValueError as error:
        raise InvalidInput(f"the body cannot be read: {json_fault(error)}", field="body") from None
    if not isinstance(value, dict):
        raise InvalidInput("the body must be a JSON object", field="body")
    return value
