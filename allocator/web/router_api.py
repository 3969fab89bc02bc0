"""JSON for routers: RouterService's calls, over HTTP."""

import json
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, ConfigDict, model_validator
from starlette.responses import Response

from allocator.engine.assignments import Answer, Event, Outcome, Receipt, Result
from allocator.engine.attributes import NO_ATTRIBUTES
from allocator.engine.validation import Settings
from allocator.errors import InvalidInput
from allocator.service import events, routing
from allocator.service.statuses import Failure
from allocator.web.call import Call
from allocator.web.json_bodies import content_fields, id_text, json_reply, read_object, work_through

T = TypeVar("T")

_Id = Annotated[str, BeforeValidator(id_text)]


class _Body(Settings):
    model_config = ConfigDict(title="object")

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
    attributes: Any = None
    preview_token: str = ""
    preview_tokens: dict[int, str] | None = None


class _Outcome(_Body):
    visitor_id: _Id = ""
    assignment_id: _Id = ""
    goal_id: _Id = ""
    value: float


class _Event(_Body):
    visitor_id: _Id = ""
    name: str = ""
    value: float = 0.0
    event_id: _Id = ""


class _Events(_Body):
    events: list[Any]
    validate_only: bool = False


class _Batch(_Body):
    outcomes: list[Any]
    validate_only: bool = False


async def assign_visitors(call: Call) -> Response:
    asked = _Visitors.parse(await read_object(call))
    if asked.visitor_ids is None:
        assignment_id, content = await routing.assign(
            *call.scope, asked.visitor_id, _attributes(asked.attributes), asked.preview_token
        )
        return json_reply(
            {"assignment": {"assignment_id": assignment_id, **content_fields(content)}}
        )
    if asked.visitor_id:
        raise InvalidInput("give visitor_id or visitor_ids, but not both", field="visitor_id")

    routing.require_size(asked.visitor_ids, "visitor_ids")
    if asked.preview_token:
        raise InvalidInput("with visitor_ids, give preview_tokens by index", field="preview_token")
    if not isinstance(asked.attributes, list | None):
        message = "with visitor_ids, attributes must be a list, with an object for each visitor"
        raise InvalidInput(message, field="attributes")
    routing.require_size(asked.attributes or (), "attributes")
    answers, problems = await routing.batch_assign(
        *call.scope,
        list(map(_id_or_empty, asked.visitor_ids)),
        list(map(_attributes, asked.attributes or ())),
        asked.preview_tokens,
    )
    return await work_through(call, partial(_batch_reply, answers, problems, asked.payloads_once))


def _attributes(given: Any) -> Any:
    """The service refuses what is no object, and in a batch refuses it alone."""
    return NO_ATTRIBUTES if given is None else given


def _id_or_empty(value: object) -> str:
    """The empty id is invalid, so a value of the wrong type fails alone like any other bad id."""
    try:
        return id_text(value)
    except ValueError:
        return ""


def _batch_reply(answers: list[Answer], problems: dict[int, str], payloads_once: bool) -> Response:
    shared = {each: content_fields(each) for each in dict.fromkeys(each for _, each in answers)}
    reply: dict[str, Any] = {"problems": problems} if problems else {}
    if payloads_once:
        places = routing.payload_places(shared)
        reply["payloads"] = list(map(json.loads, places))
        for content, fields in shared.items():
            del fields["payload"]
            fields["payload_index"] = places[content.payload]
    assignments = [{"assignment_id": each, **shared[content]} for each, content in answers]
    return json_reply({"assignments": assignments, **reply})


async def report_outcomes(call: Call) -> Response:
    body = await read_object(call)
    if body.get("outcomes") is None:
        result, problem = await routing.report_outcome(*call.scope, _outcome(body))
        return json_reply({"result": _name(result), "problem": problem})

    batch = _Batch.parse(body)
    routing.require_size(batch.outcomes, "outcomes")
    send = partial(routing.batch_report_outcomes, *call.scope, validate_only=batch.validate_only)
    return await _receive(call, batch.outcomes, _outcome, send)


async def track_events(call: Call) -> Response:
    batch = _Events.parse(await read_object(call))
    routing.require_size(batch.events, "events")
    send = partial(events.track, call.service, call.caller, validate_only=batch.validate_only)
    return await _receive(call, batch.events, _event, send)


async def _receive(
    call: Call,
    items: list[Any],
    read: Callable[[object], T],
    send: Callable[[list[T]], Awaitable[list[Receipt]]],
) -> Response:
    """Send on the items that are well formed. Each of the others fails alone."""
    sound: dict[int, T] = {}
    receipts: dict[int, Receipt] = {}

    def sort_out() -> None:
        for index, item in enumerate(items):
            try:
                sound[index] = read(item)
            except InvalidInput as error:
                receipts[index] = Result.INVALID_VALUE, str(error)

    await work_through(call, sort_out)
    receipts.update(zip(sound, await send(list(sound.values())), strict=True))
    ordered = sorted(receipts.items())
    return json_reply(
        {
            "results": [_name(result) for _, (result, _) in ordered],
            "problems": {index: problem for index, (_, problem) in ordered if problem},
        }
    )


def _event(item: object) -> Event:
    return Event(**dict(_Event.parse(item)))


def _outcome(item: object) -> Outcome:
    return Outcome(**dict(_Outcome.parse(item)))


def _name(result: Result) -> str:
    return f"OUTCOME_RESULT_{result.name}"


def json_failure(call: Call, failure: Failure) -> Response:
    error = {"status": failure.status.code, "message": failure.message, "field": failure.field}
    return json_reply({"error": error}, failure.status.number)
