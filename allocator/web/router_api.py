"""JSON for routers: RouterService's calls, over HTTP."""

import json
from functools import partial
from typing import Annotated, Any

from pydantic import BeforeValidator, model_validator
from starlette.responses import Response

from allocator.engine.assignments import Answer, Content, Outcome, Receipt, Result
from allocator.engine.validation import Settings
from allocator.errors import InvalidInput
from allocator.service import routing
from allocator.service.statuses import Failure
from allocator.web.call import Call
from allocator.web.json_bodies import id_text, json_reply, read_object, work_through

_Id = Annotated[str, BeforeValidator(id_text)]


class _Body(Settings):
    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, data: Any) -> Any:
        """As in proto JSON, a null field is an absent one."""
        if not isinstance(data, dict):
            return data
        return {key: value for key, value in data.items() if value is not None}


class _Visitors(_Body):
    visitor_id: _Id = ""
    visitor_ids: list[Any] | None = None
    payloads_once: bool = False


class _Outcome(_Body):
    visitor_id: _Id = ""
    assignment_id: _Id = ""
    goal_id: _Id = ""
    value: float


class _Batch(_Body):
    outcomes: list[Any]
    validate_only: bool = False


async def assign_visitors(call: Call) -> Response:
    asked = _Visitors.parse(await read_object(call))
    if asked.visitor_ids is None:
        assignment_id, content = await routing.assign(*call.scope, asked.visitor_id)
        return json_reply({"assignment": {"assignment_id": assignment_id, **_fields(content)}})
    if asked.visitor_id:
        raise InvalidInput("give visitor_id or visitor_ids, but not both", field="visitor_id")

    routing.require_size(asked.visitor_ids, "visitor_ids")
    answers = await routing.batch_assign(*call.scope, list(map(_id_or_empty, asked.visitor_ids)))
    return await work_through(call, partial(_batch_reply, answers, asked.payloads_once))


def _id_or_empty(value: object) -> str:
    """The empty id is invalid, so a value of the wrong type fails alone like any other bad id."""
    try:
        return id_text(value)
    except ValueError:
        return ""


def _batch_reply(answers: list[Answer], payloads_once: bool) -> Response:
    shared = {content: _fields(content) for content in dict.fromkeys(each for _, each in answers)}
    reply: dict[str, Any] = {}
    if payloads_once:
        places = routing.payload_places(shared)
        reply["payloads"] = list(map(json.loads, places))
        for content, fields in shared.items():
            del fields["payload"]
            fields["payload_index"] = places[content.payload]
    assignments = [{"assignment_id": each, **shared[content]} for each, content in answers]
    return json_reply({"assignments": assignments, **reply})


def _fields(content: Content) -> dict[str, Any]:
    return {
        "candidate_id": content.candidate_id,
        "control": content.control,
        "payload": json.loads(content.payload),
        "reason": f"ASSIGNMENT_REASON_{content.reason.name}",
    }


async def report_outcomes(call: Call) -> Response:
    body = await read_object(call)
    if body.get("outcomes") is None:
        result, problem = await routing.report_outcome(*call.scope, _outcome(body))
        return json_reply({"result": _name(result), "problem": problem})

    batch = _Batch.parse(body)
    routing.require_size(batch.outcomes, "outcomes")
    outcomes, receipts = await work_through(call, partial(_sort_out, batch.outcomes))
    answers = await routing.batch_report_outcomes(
        *call.scope, list(outcomes.values()), validate_only=batch.validate_only
    )
    ordered = sorted((receipts | dict(zip(outcomes, answers, strict=True))).items())
    return json_reply(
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
    return json_reply({"error": error}, failure.status.number)
