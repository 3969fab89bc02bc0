"""JSON for routers: OpenFeature's remote evaluation protocol (OFREP), and outcomes."""

import json
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator
from starlette.responses import Response

from allocator.engine.assignments import Outcome, Reason, Receipt, Result
from allocator.engine.validation import Settings
from allocator.errors import InvalidInput
from allocator.files.json_text import json_fault, parse_json
from allocator.service import routing
from allocator.service.statuses import Failure
from allocator.web.call import Call

T = TypeVar("T")

_SMALL_BYTES = 4096
_OFREP_CODES = {
    "body": "PARSE_ERROR",
    "context": "INVALID_CONTEXT",
    "visitor_id": "INVALID_CONTEXT",
    "context.targetingKey": "TARGETING_KEY_MISSING",
}


async def evaluate_flag(call: Call) -> Response:
    context = (await _read_object(call)).get("context")
    if not isinstance(context, dict | None):
        raise InvalidInput("context must be an object", field="context")
    key = (context or {}).get("targetingKey")
    if key in (None, ""):
        raise InvalidInput(
            "context.targetingKey is missing; give the visitor's id", field="context.targetingKey"
        )
    try:
        visitor_id = _id_text(key)
    except ValueError as error:
        raise InvalidInput(f"context.targetingKey {error}", field="context") from None

    assignment_id, content = await routing.assign(*call.scope, visitor_id)
    variants = {Reason.CANDIDATE: content.candidate_id, Reason.CONTROL: "control"}
    reply: dict[str, Any] = {
        "key": call.program_id,
        # Not DISABLED for a paused program: a provider may then drop the default payload.
        "reason": "SPLIT" if content.reason in variants else "DEFAULT",
        "variant": variants.get(content.reason, "default"),
        "metadata": {
            "assignment_id": assignment_id,
            "candidate_id": content.candidate_id,
            "control": content.control,
            "reason": f"ASSIGNMENT_REASON_{content.reason.name}",
        },
    }
    # No flag type has a null. Without a value, a provider uses the default in the caller's code.
    if (payload := json.loads(content.payload)) is not None:
        reply["value"] = payload
    return _json(reply)


async def evaluate_flags(call: Call) -> Response:
    """A visitor enrolled in a program that they never see would count against its candidate."""
    await _read_object(call)
    notice = "bulk evaluation enrols nobody; evaluate each flag where it is shown"
    return _json({"flags": [], "metadata": {"notice": notice}})


def ofrep_failure(call: Call, failure: Failure) -> Response:
    missing = failure.status.code == "NOT_FOUND"
    reply = {
        "errorCode": "FLAG_NOT_FOUND" if missing else _OFREP_CODES.get(failure.field, "GENERAL"),
        "errorDetails": failure.message,
    }
    if key := call.request.path_params.get("program_id"):
        reply["key"] = key
    return _json(reply, failure.status.number)


def _id_text(value: object) -> str:
    """A fraction is refused: 1.0 and 1 would be two visitors, and a large id would be rounded."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("must be a string or an integer")
    return str(value)


_Id = Annotated[str, BeforeValidator(_id_text)]


class _Outcome(Settings):
    visitor_id: _Id = ""
    assignment_id: _Id = ""
    goal_id: _Id = ""
    value: float


class _Batch(Settings):
    outcomes: list[Any]
    validate_only: bool = False


async def report_outcomes(call: Call) -> Response:
    body = await _read_object(call)
    if "outcomes" not in body:
        result, problem = await routing.report_outcome(*call.scope, _outcome(body))
        return _json({"result": _name(result), "problem": problem})

    batch = _Batch.parse(body)
    routing.require_size(batch.outcomes, "outcomes")
    outcomes, receipts = await _work_through(call, partial(_sort_out, batch.outcomes))
    answers = await routing.batch_report_outcomes(
        *call.scope, list(outcomes.values()), validate_only=batch.validate_only
    )
    ordered = sorted((receipts | dict(zip(outcomes, answers, strict=True))).items())
    return _json(
        {
            "results": [_name(result) for _, (result, _) in ordered],
            "problems": {index: problem for index, (_, problem) in ordered if problem},
        }
    )


def _sort_out(items: list[Any]) -> tuple[dict[int, Outcome], dict[int, Receipt]]:
    """The well-formed outcomes, and a receipt for each of the others, by their indexes."""
    outcomes: dict[int, Outcome] = {}
    receipts: dict[int, Receipt] = {}
    for index, item in enumerate(items):
        try:
            outcomes[index] = _outcome(item)
        except InvalidInput as error:
            receipts[index] = Result.INVALID_VALUE, str(error)
    return outcomes, receipts


def _outcome(item: object) -> Outcome:
    return Outcome(**dict(_Outcome.parse(item)))


def _name(result: Result) -> str:
    return f"OUTCOME_RESULT_{result.name}"


def json_failure(call: Call, failure: Failure) -> Response:
    error = {"status": failure.status.code, "message": failure.message, "field": failure.field}
    return _json({"error": error}, failure.status.number)


async def _read_object(call: Call) -> dict[str, Any]:
    return await _work_through(call, partial(_parse_object, call.body))


async def _work_through(call: Call, work: Callable[[], T]) -> T:
    """A small body is quickly read, and should not wait for a thread behind people's pages."""
    return work() if len(call.body) <= _SMALL_BYTES else await call.service.queries.run(work)


def _parse_object(body: bytes) -> dict[str, Any]:
    try:
        value = parse_json(body.decode("utf-8-sig") or "{}")
    except ValueError as error:
        raise InvalidInput(f"the body cannot be read: {json_fault(error)}", field="body") from None
    if not isinstance(value, dict):
        raise InvalidInput("the body must be a JSON object", field="body")
    return value


def _json(reply: object, status: int = 200) -> Response:
    # In ASCII, since a message may quote text that is not valid Unicode.
    return Response(json.dumps(reply), status, media_type="application/json")
