"""The page on which an admin chooses where a program's notices go."""

from typing import Any

from starlette.responses import Response

from allocator.errors import FailedPrecondition, InvalidInput, NotFound
from allocator.service import programs
from allocator.service.statuses import Failure
from allocator.service.webhooks import managing
from allocator.service.webhooks.managing import WebhookView
from allocator.service.webhooks.settings import NoticeKind, Webhook
from allocator.web.call import Call, program_url
from allocator.web.forms import REFUSALS, Form, read_form, refusal
from allocator.web.pages import page, redirect

_KINDS = {
    NoticeKind.DISCOVERY: "Discoveries",
    NoticeKind.PROMOTION: "Changes of default",
    NoticeKind.TEST_ENDED: "Tests that end",
    NoticeKind.WARNING: "Warnings",
    NoticeKind.QUEUE_LOW: "A low queue",
}
_FIELDS = {name: name for name in Webhook.model_fields}


async def webhooks_page(call: Call) -> Response:
    """Its form adds a webhook, or edits the one whose id is in the query."""
    form = _blank_form()
    if webhook_id := call.query("id"):
        known = {each.webhook_id: each for each in await managing.list_webhooks(*call.scope)}
        if not (edited := known.get(webhook_id)):
            raise NotFound(f"this program has no webhook {webhook_id!r}")
        kinds = {"kinds": list(map(str, edited.kinds or _KINDS))}
        form = Form({"url": edited.url, "format": edited.format}, kinds)
    return await _page(call, form)


async def save_webhook(call: Call) -> Response:
    form, webhook_id = await read_form(call), call.query("id")
    try:
        stated = _read_webhook(form)
        if webhook_id:
            await managing.update_webhook(*call.scope, webhook_id, stated)
            return _back(call, f"Saved {webhook_id}.")
        webhook = Webhook.parse(stated | {"webhook_id": form["webhook_id"]})
        created = await managing.create_webhook(*call.scope, webhook)
    except REFUSALS as error:
        call.failure = refusal(error, _FIELDS)
        return await _page(call, form)
    # A redirect would have to carry the secret in a cookie.
    return await _page(call, _blank_form(), created)


async def ping_webhook(call: Call) -> Response:
    webhook_id = call.query("id")
    try:
        await managing.ping_webhook(*call.scope, webhook_id)
    except FailedPrecondition as error:
        call.failure = Failure.of(error)
        return await _page(call, _blank_form())
    return _back(call, f"Sent a test notice to {webhook_id}, which accepted it.")


async def delete_webhook(call: Call) -> Response:
    await managing.delete_webhook(*call.scope, call.query("id"))
    return _back(call, f"Deleted {call.query('id')}.")


def _blank_form() -> Form:
    return Form(repeats={"kinds": list(_KINDS)})


def _read_webhook(form: Form) -> dict[str, Any]:
    if not (kinds := form.all("kinds")):
        raise InvalidInput("choose at least one kind of notice", field="kinds")
    # With none listed, a webhook gets every kind, including those of later releases.
    listed = [] if set(kinds) == set(_KINDS) else kinds
    return {"url": form["url"], "format": form["format"], "kinds": listed}


def _back(call: Call, notice: str) -> Response:
    return redirect(program_url(call.program_id, "/webhooks"), notice)


async def _page(call: Call, form: Form, created: WebhookView | None = None) -> Response:
    return await page(
        call,
        "flows/webhooks.html",
        program=await programs.get_program(*call.scope),
        webhooks=await managing.list_webhooks(*call.scope),
        form=form,
        created=created,
        kinds=_KINDS,
    )
