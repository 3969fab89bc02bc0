"""The page on which people submit candidates."""

from enum import StrEnum
from functools import partial
from typing import Any

from starlette.responses import Response

from allocator import files
from allocator.engine.candidates import CandidateState
from allocator.errors import AlreadyExists, FailedPrecondition, InvalidInput
from allocator.service import programs, submitting
from allocator.service.statuses import Failure
from allocator.web.call import Call, program_url
from allocator.web.forms import Form, read_form
from allocator.web.pages import page, redirect
from allocator.web.wording import counted

_FIELDS = ("payload", "candidate_id", "owner", "description", "priority")
_FILE_OPTIONS = ("sheet", "encoding", "decimal")


class _Way(StrEnum):
    LINES = "lines"
    FORM = "form"
    FILE = "file"


async def submit_page(call: Call) -> Response:
    return await _submission_form(call, Form())


async def submit(call: Call) -> Response:
    form, way = await read_form(call), call.choice("way", _Way) or _Way.LINES
    try:
        given, notes = await call.service.queries.run(partial(_read_submission, way, form))
        done = await submitting.submit_candidates(*call.scope, given)
    except (InvalidInput, AlreadyExists, FailedPrecondition) as error:
        call.failure = Failure.of(error)
        return await _submission_form(call, form)
    notice = [f"Queued {counted(done.queued, 'candidate')}."]
    if done.duplicates:
        notice.append(f"Skipped {done.duplicates:,} that the program already has.")
    queue = program_url(call.program_id, "/candidates", state=CandidateState.QUEUED)
    return redirect(queue, " ".join([*notice, *notes]))


async def _submission_form(call: Call, form: Form) -> Response:
    program, way = await programs.get_program(*call.scope), call.choice("way", _Way) or _Way.LINES
    return await page(call, "submit.html", program=program, form=form, way=way)


def _read_submission(way: _Way, form: Form) -> tuple[list[dict[str, Any]], list[str]]:
    """The candidates, and what the reader of a file had to assume."""
    if way is _Way.LINES:
        # Not stripped, so that an error's line number is the one that the person sees.
        notes: list[str] = []
        given = files.candidates_from_lines(form.fields.get("lines", ""), notes)
        return given, [f"Note: {note}." for note in notes]
    if way is _Way.FORM:
        return [files.candidate_from_fields({name: form[name] for name in _FIELDS})], []
    if not form.file_name:
        raise InvalidInput("choose a file", field="file")
    options: dict[str, Any] = {name: form[name] for name in _FILE_OPTIONS if form[name]}
    table = files.parse_table(form.file, form.file_name, **options)
    return files.read_candidates(table), [f"Note: {note}." for note in table.notes]
