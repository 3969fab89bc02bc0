"""The page on which people submit candidates."""

import json
from contextlib import suppress
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

from starlette.responses import Response

from allocator import files, units
from allocator.engine.candidates import CandidateState
from allocator.engine.payloads import text_field
from allocator.errors import InvalidInput
from allocator.files.json_text import parse_json
from allocator.service import programs, submitting, uploads
from allocator.service.statuses import Failure
from allocator.web.call import Call, program_url
from allocator.web.flows.uploading import Uploading, receive, without_flags
from allocator.web.forms import REFUSALS, Form, read_form
from allocator.web.pages import page, redirect

_FIELDS = ("payload", "candidate_id", "owner", "description", "priority")


class _Way(StrEnum):
    LINES = "lines"
    FORM = "form"
    FILE = "file"


class _Review(NamedTuple):
    candidates: list[dict[str, Any]]
    encoded: str
    notes: list[str]
    outcome: submitting.Submitted


async def submit_page(call: Call) -> Response:
    return await _submission_form(call, Form(), Uploading())


async def submit(call: Call) -> Response:
    """Show what would be queued, and queue it once the person has seen that.

    The review carries its candidates in the form that confirms it, so the server keeps nothing.
    A client that posts without asking for a review gets one only if there is a warning.
    """
    form, way = await read_form(call), call.choice("way", _Way) or _Way.LINES
    default = (await programs.get_program(*call.scope)).settings.default_payload
    uploading = await call.service.queries.run(partial(receive, form))
    try:
        if way is _Way.FILE and not form["previewed"]:
            given, notes = await _read_file(call, uploading, form, default)
        else:
            given, notes = await call.service.queries.run(partial(_read_typed, way, form, default))
        done = await submitting.submit_candidates(*call.scope, given, validate_only=True)
        if form["preview"] or (done.warnings and not form["accept"]):
            encoded = await call.service.queries.run(partial(json.dumps, given, ensure_ascii=False))
            return await _submission_form(
                call, form, uploading, _Review(given, encoded, notes, done)
            )
        done = await submitting.submit_candidates(*call.scope, given)
    except REFUSALS as error:
        call.failure = call.failure or Failure.of(error)
        return await _submission_form(call, form, uploading)
    notice = [f"Queued {units.count(done.queued, 'candidate')}."]
    if done.duplicates:
        notice.append(f"Skipped {units.count(done.duplicates)} that the program already has.")
    queue = program_url(call.program_id, "/candidates", state=CandidateState.QUEUED)
    return redirect(queue, " ".join([*notice, *(f"Note: {note}." for note in notes)]))


async def _submission_form(
    call: Call, form: Form, uploading: Uploading, review: _Review | None = None
) -> Response:
    program, way = await programs.get_program(*call.scope), call.choice("way", _Way) or _Way.LINES
    filled = text_field(program.settings.default_payload)
    context = {"program": program, "form": form, "way": way, "text_field": filled}
    return await page(call, "flows/submit.html", uploading=uploading, review=review, **context)


async def _read_file(
    call: Call, uploading: Uploading, form: Form, default: Any
) -> tuple[list[dict[str, Any]], list[str]]:
    try:
        upload = uploading.upload(form)
        given, notes = await uploads.read_candidates(call.service, call.caller, upload, default)
    except InvalidInput as error:
        call.failure = uploading.refusal(error)
        raise
    return given, list(map(without_flags, notes))


def _read_typed(way: _Way, form: Form, default: Any) -> tuple[list[dict[str, Any]], list[str]]:
    """The candidates, and what their reader had to assume."""
    notes: list[str] = []
    if form["previewed"]:
        return _read_reviewed(form["previewed"]), notes
    if way is _Way.LINES:
        # Not stripped, so that an error's line number is the one that the person sees.
        return files.candidates_from_lines(form.fields.get("lines", ""), notes, default), notes
    return [files.candidate_from_fields({name: form[name] for name in _FIELDS}, default)], notes


def _read_reviewed(text: str) -> list[dict[str, Any]]:
    with suppress(ValueError):
        given = parse_json(text)
        if isinstance(given, list) and all(_is_reviewed(each) for each in given):
            return given
    raise InvalidInput("the form is damaged; submit the candidates again")


def _is_reviewed(candidate: Any) -> bool:
    fields = candidate if isinstance(candidate, dict) else {}
    return isinstance(fields.get("candidate_id"), str)
