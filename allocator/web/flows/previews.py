"""The page that gives a link on which a candidate can be seen, without being counted."""

from starlette.responses import Response

from allocator.errors import InvalidInput
from allocator.service import candidates, previews, programs
from allocator.web.call import Call
from allocator.web.forms import REFUSALS, Form, read_form, refusal
from allocator.web.pages import page

_FIELDS = {"page_url": "page_url", "preview_url": "page_url", "ttl": "ttl"}


async def preview_page(call: Call) -> Response:
    """A link is only signed, and nothing is stored, so it is ready if the page is known."""
    program = await programs.get_program(*call.scope)
    form = Form({"page_url": program.settings.preview_url, "ttl": "1 day", "remember": "yes"})
    return await _page(call, form, await _make(call, form) if form["page_url"] else None)


async def make_preview(call: Call) -> Response:
    form, preview = await read_form(call), None
    try:
        preview = await _make(call, form)
        if form["remember"]:
            await programs.update_program(*call.scope, {"preview_url": form["page_url"]})
    except REFUSALS as error:
        call.failure = refusal(error, _FIELDS)
    return await _page(call, form, preview)


async def _make(call: Call, form: Form) -> previews.Preview:
    if not form["page_url"]:
        raise InvalidInput("give the address of the page on your site", field="page_url")
    lasts = form.duration("ttl")
    return await previews.create_preview(*call.scope, call.query("id"), lasts, form["page_url"])


async def _page(call: Call, form: Form, preview: previews.Preview | None) -> Response:
    program, candidate_id = await programs.get_program(*call.scope), call.query("id")
    payload = program.settings.default_payload
    if candidate_id:
        payload = (await candidates.get_candidate(*call.scope, candidate_id)).payload
    context = {"candidate_id": candidate_id, "payload": payload, "preview": preview}
    return await page(call, "flows/preview.html", program=program, form=form, **context)
