"""OpenFeature's remote evaluation protocol (OFREP). A flag is a program."""

import re
from typing import Any

from starlette.responses import Response

from allocator.engine import previews
from allocator.engine.assignments import Content, Reason
from allocator.engine.attributes import Attributes, why_refused
from allocator.errors import InvalidInput
from allocator.service import routing
from allocator.service.statuses import Failure
from allocator.web.call import Call
from allocator.web.json_bodies import content_fields, id_text, json_reply, read_object

_ERROR_CODES = {
    "body": "PARSE_ERROR",
    "context": "INVALID_CONTEXT",
    "attributes": "INVALID_CONTEXT",
    "visitor_id": "INVALID_CONTEXT",
    "context.targetingKey": "TARGETING_KEY_MISSING",
}
_TAKEN_VARIANTS = re.compile("(candidate:)*(default|control)")


async def evaluate_flag(call: Call) -> Response:
    visitor_id, token, attributes = await _context(call)
    # A provider sends its whole context with every flag, and most programs read none of it.
    if why_refused(attributes) and not await routing.reads_attributes(
        call.service, call.program_id
    ):
        attributes = {}
    assignment_id, content = await routing.assign(*call.scope, visitor_id, attributes, token)
    unassigned = "TARGETING_MATCH" if content.reason is Reason.PREVIEW else "STATIC"
    reply: dict[str, Any] = {
        "key": call.program_id,
        # The protocol has no reason DEFAULT. Given DISABLED, a provider may drop the payload.
        "reason": "SPLIT" if assignment_id else unassigned,
        "variant": _variant(content),
        "metadata": {"assignment_id": assignment_id, **content_fields(content)},
    }
    payload = reply["metadata"].pop("payload")
    # Payloads do not keep 2.0 apart from 2, but a typed provider refuses 2 for a float flag.
    if type(payload) is int and await routing.has_fractions(call.service, call.program_id):
        payload = float(payload)
    # No flag type has a null. Without a value, a provider uses the default in the caller's code.
    if payload is not None:
        reply["value"] = payload
    return json_reply(reply)


async def evaluate_flags(call: Call) -> Response:
    """A visitor enrolled in a program that they never see would count against its candidate."""
    await read_object(call)
    notice = "bulk evaluation enrols nobody; evaluate each flag where it is shown"
    return json_reply({"flags": [], "metadata": {"notice": notice}})


def ofrep_failure(call: Call, failure: Failure) -> Response:
    missing = failure.status.code == "NOT_FOUND"
    reply = {
        "errorCode": "FLAG_NOT_FOUND" if missing else _ERROR_CODES.get(failure.field, "GENERAL"),
        "errorDetails": failure.message,
    }
    if key := call.request.path_params.get("program_id"):
        reply["key"] = key
    return json_reply(reply, failure.status.number)


async def _context(call: Call) -> tuple[str, str, Attributes]:
    """The visitor's id, their preview token, and all the rest as their attributes."""
    context = (await read_object(call)).get("context")
    if not isinstance(context, dict | None):
        raise InvalidInput("context must be an object", field="context")
    attributes = context or {}
    key, token = attributes.pop("targetingKey", None), attributes.pop(previews.PARAMETER, None)
    if key in (None, ""):
        raise InvalidInput(
            "context.targetingKey is missing; give the visitor's id", field="context.targetingKey"
        )
    try:
        return id_text(key), str(token or ""), attributes
    except ValueError as error:
        raise InvalidInput(f"context.targetingKey {error}", field="context") from None


def _variant(content: Content) -> str:
    """A candidate whose id could be mistaken for another variant gets a prefix."""
    if content.control:
        return "control"
    if _TAKEN_VARIANTS.fullmatch(content.candidate_id):
        return f"candidate:{content.candidate_id}"
    return content.candidate_id or "default"
