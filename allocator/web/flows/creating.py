"""A new program: its question, plain answers about the site, the forecast, and then the program."""

from enum import StrEnum, auto
from functools import partial

from starlette.responses import Response

from allocator import units
from allocator.analysis.uploads import PastIdeas
from allocator.engine.metrics.base import USUAL_RATE
from allocator.errors import AlreadyExists, InvalidInput
from allocator.service import programs, uploads
from allocator.service.statuses import Failure
from allocator.web.call import Call, program_url
from allocator.web.flows.answers import FIELDS, Answers, read_answers
from allocator.web.flows.uploading import OPTIONS, Uploading, receive, without_flags
from allocator.web.forms import Form, read_form, refusal
from allocator.web.pages import page, redirect

_FIRST_ANSWERS = {"outcome_window": "1 day", "target": "5%"}


class _Kind(StrEnum):
    SEARCH = auto()
    AUTOPILOT = auto()
    AB_TEST = auto()


_TITLES = {
    _Kind.SEARCH: ("Search", "Find winners"),
    _Kind.AUTOPILOT: ("Autopilot", "Earn the most"),
    _Kind.AB_TEST: ("A/B test", "Decide between these"),
}
"""Each kind's name, and the team's aim that it serves."""


async def planner_page(call: Call) -> Response:
    if not call.query("kind"):
        return await page(call, "flows/choose.html", titles=_TITLES)
    return await _page(call, Form(dict(_FIRST_ANSWERS)), Uploading())


async def forecast(call: Call) -> Response:
    form, past = await read_form(call), None
    uploading = await call.service.queries.run(partial(receive, form))
    try:
        if uploading.files and not form["without_file"]:
            past = await uploads.fit_past_ideas(call.service, call.caller, uploading.upload(form))
            _fill_in(form, past)
    except InvalidInput as error:
        call.failure = uploading.refusal(error)
        return await _page(call, form, uploading)
    # The file has given its answers, so it is not carried any further.
    form.fields = {name: text for name, text in form.fields.items() if name not in OPTIONS}
    try:
        answers = await _read(call, form)
        found = await call.service.solves.run(answers.forecast)
    except InvalidInput as error:
        call.failure = _beside_its_question(error, form)
        return await _page(call, form, Uploading(), past=past)
    return await _page(call, form, Uploading(), past=past, settings=answers.program, found=found)


async def create(call: Call) -> Response:
    form = await read_form(call)
    try:
        settings = (await _read(call, form)).program
        await programs.create_program(call.service, call.caller, settings)
    except InvalidInput as error:
        call.failure = _beside_its_question(error, form)
    except AlreadyExists as error:
        call.failure = Failure.of(error)._replace(field="program_id")
    else:
        return redirect(
            program_url(settings.program_id, "/setup"), f"Created {settings.program_id}."
        )
    return await _page(call, form, Uploading())


def _kind(call: Call) -> _Kind:
    return call.choice("kind", _Kind) or _Kind.SEARCH


async def _read(call: Call, form: Form) -> Answers:
    return await call.service.queries.run(partial(read_answers, _kind(call), form))


def _fill_in(form: Form, past: PastIdeas) -> None:
    """The fit becomes ordinary answers, which the person can see and change."""
    is_rate = form["measure"] in ("", "conversions")
    if past.typical_outcome is not None and past.is_rate and is_rate and not form["typical_rate"]:
        form.add("typical_rate", units.rate(past.typical_outcome))
    if form["target_kind"] not in ("above", "below"):
        # Where lower is better, a lift is stated as a fall.
        falls = form["direction"] == "fewer" or form["target_kind"] == "fall"
        form.add("typical_lift", units.lift(-past.typical_lift if falls else past.typical_lift))
        form.add("spread", units.rate(past.spread))
    elif past.typical_outcome is not None or (is_rate and form["typical_rate"]):
        level = past.typical_outcome or form.fraction("typical_rate")
        form.add("spread", (units.rate if is_rate else units.estimate)(past.spread * level))


def _beside_its_question(error: InvalidInput, form: Form) -> Failure:
    return refusal(error, {name: name for name in form.fields} | FIELDS)


async def _page(call: Call, form: Form, uploading: Uploading, **shown: object) -> Response:
    answered = [name for name in form.fields if form[name]]
    context = {
        "past": None,
        "found": None,
        "answered": answered,
        "titles": _TITLES,
        "usual_rate": USUAL_RATE,
        "without_flags": without_flags,
    } | shown
    return await page(
        call, "flows/new.html", kind=_kind(call), form=form, uploading=uploading, **context
    )
