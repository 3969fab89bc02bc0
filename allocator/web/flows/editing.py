"""A program's settings: changing them, and archiving it.

A form sends back what it was first filled with, and only what differs from that is changed. So an
old page cannot undo what has happened since, such as the promotion of a new default.
"""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

from starlette.responses import Response

from allocator.engine.settings import Program
from allocator.engine.state import Phase
from allocator.engine.updating import changed_fields
from allocator.errors import InvalidInput
from allocator.files.json_text import json_fault, parse_json
from allocator.service import programs
from allocator.service.statuses import Failure
from allocator.web.call import Call, link, program_url
from allocator.web.flows.editable import editable_settings
from allocator.web.forms import REFUSALS, Form, read_form, refusal
from allocator.web.pages import page, redirect


async def settings_page(call: Call) -> Response:
    return await _settings_page(call, Form())


async def edit(call: Call) -> Response:
    form, program = await read_form(call), await programs.get_program(*call.scope)
    # A field that was not on the page has no earlier text, and is left alone.
    edited = [
        each
        for each in editable_settings(program.settings)
        if f"was.{each.path}" in form.fields and form[each.path] != form[f"was.{each.path}"]
    ]
    try:
        values = {each.path: each.value(form) for each in edited}
        return await _save(call, _nested(values), list(values))
    except REFUSALS as error:
        fields = {each.path: each.path for each in edited}
        if len(edited) == 1:
            # A refusal of the kind's settings as a whole is then this field's doing.
            fields[program.settings.kind.field] = edited[0].path
        call.failure = refusal(error, fields)
        return await _settings_page(call, form)


async def edit_file(call: Call) -> Response:
    form = await read_form(call)
    try:
        before, after = [
            await call.service.queries.run(partial(_read_program, form[name]))
            for name in ("was.program_file", "program_file")
        ]
        if after.program_id != call.program_id:
            raise InvalidInput("a program keeps its id; create another program")
        return await _save(call, after.to_dict(), changed_fields(before, after))
    except REFUSALS as error:
        call.failure = Failure.of(error)._replace(field="program_file")
        return await _settings_page(call, form)


async def archive(call: Call) -> Response:
    await programs.set_phase(*call.scope, Phase.ARCHIVED)
    return redirect(link("/"), f"Archived {call.program_id}. Its visitors see the default.")


async def _save(call: Call, given: Mapping[str, Any], paths: list[str]) -> Response:
    if paths:
        await programs.update_program(*call.scope, given, paths)
    here = program_url(call.program_id, "/settings")
    return redirect(here, "Saved." if paths else "Nothing was changed.")


async def _settings_page(call: Call, posted: Form) -> Response:
    program = await programs.get_program(*call.scope)
    settings = editable_settings(program.settings)
    texts = {each.path: each.text(program.settings) for each in settings}
    texts["program_file"] = json.dumps(program.settings.to_dict(), ensure_ascii=False, indent=2)
    form = Form()
    for name, text in texts.items():
        was_posted = f"was.{name}" in posted.fields
        form.add(name, posted[name] if was_posted else text)
        form.add(f"was.{name}", posted[f"was.{name}"] if was_posted else text)
    return await page(call, "flows/settings.html", program=program, editable=settings, form=form)


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that hold these values at their paths. An absent one is reset by its mask."""
    settings: dict[str, Any] = {}
    for path, value in values.items():
        *parents, name = path.split(".")
        place = settings
        for parent in parents:
            place = place.setdefault(parent, {})
        if value is not None:
            place[name] = value
    return settings


def _read_program(text: str) -> Program:
    try:
        document = parse_json(text)
    except ValueError as fault:
        raise InvalidInput(json_fault(fault)) from None
    return Program.parse(document)
