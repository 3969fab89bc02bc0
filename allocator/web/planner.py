"""A new search: plain questions, then the forecast, and only then the program."""

from functools import partial
from typing import Any

from starlette.responses import Response

from allocator.engine.settings import Program
from allocator.errors import AlreadyExists, InvalidInput
from allocator.files import candidate_from_fields
from allocator.planning.forecast import chance_in_words
from allocator.planning.questions import Questions
from allocator.service import programs, statistics
from allocator.service.statuses import Failure
from allocator.web.call import Call, program_url
from allocator.web.forms import Form, read_form
from allocator.web.pages import page, redirect

_TARGETS = ("lift", "above", "below")
_NUMBERS = ("typical_rate", "spread", "typical_lift", "observation_sd", "max_running")
_TEXTS = ("program_id", "outcome_window", "delay", "delay_p90")
_FIRST_ANSWERS = {"target_kind": "lift", "outcome_window": "1h"}


async def planner_page(call: Call) -> Response:
    return await _planner(call, Form(dict(_FIRST_ANSWERS)))


async def forecast(call: Call) -> Response:
    form = await read_form(call)
    try:
        settings = await call.service.queries.run(partial(_program, form))
        plan = await statistics.plan_program(call.service, call.caller, settings)
    except InvalidInput as error:
        return await _refuse(call, form, error)
    return await _planner(call, form, settings=settings, plan=plan, chance=chance_in_words)


async def create(call: Call) -> Response:
    form = await read_form(call)
    try:
        settings = await call.service.queries.run(partial(_program, form))
        await programs.create_program(call.service, call.caller, settings)
    except InvalidInput as error:
        return await _refuse(call, form, error)
    except AlreadyExists as error:
        call.failure = Failure.of(error)._replace(field="program_id")
        return await _planner(call, form)
    return redirect(program_url(settings.program_id), "Created. Now submit some candidates.")


def _program(form: Form) -> Program:
    if not form["program_id"]:
        raise InvalidInput("give the program an id", field="program_id")
    if (kind := form["target_kind"]) not in (*_TARGETS, "fall"):
        raise InvalidInput("choose a kind of target", field="target")
    ideas = "candidates_once" if form["candidates_come"] == "once" else "candidates_per_week"
    answers: dict[str, Any] = {
        "lift" if kind == "fall" else kind: form.number("target"),
        "lower_is_better": kind == "fall",
        "visitors_per_week": form.number("visitors_per_week"),
        ideas: form.number("candidates_per_week"),
    }
    answers |= {name: form.number(name) for name in _NUMBERS if form[name]}
    answers |= {name: form[name] for name in _TEXTS if form[name]}
    program = Questions.parse(answers).program()
    stated = {"description": form["description"]}
    if form["payload"]:
        stated["default_payload"] = candidate_from_fields({"payload": form["payload"]})["payload"]
    return Program.parse(program.to_dict() | stated)


async def _refuse(call: Call, form: Form, error: InvalidInput) -> Response:
    """The message goes beside its question, so it need not start with the setting's name."""
    name = error.field.rpartition(".")[2].replace("candidates_once", "candidates_per_week")
    message = str(error)
    if error.field and message.startswith(f"{error.field} "):
        message = f"this{message.removeprefix(error.field)}"
    field = "target" if name in (*_TARGETS, "search", "threshold") else name
    call.failure = Failure.of(error)._replace(message=message, field=field)
    return await _planner(call, form)


async def _planner(call: Call, form: Form, **forecast: object) -> Response:
    return await page(call, "planner.html", form=form, **{"plan": None} | forecast)
