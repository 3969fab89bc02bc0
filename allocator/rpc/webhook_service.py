"""WebhookService."""

from typing import Any

from allocator.errors import InvalidInput
from allocator.rpc.messages import enum_number, fill, read_enum
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.webhooks import managing
from allocator.service.webhooks.managing import WebhookView
from allocator.service.webhooks.settings import NoticeKind, Webhook, WebhookFormat
from allocator.v1 import webhook_service_pb2 as pb

DESCRIPTOR = pb.DESCRIPTOR.services_by_name["WebhookService"]

_NUMBERS = {kind: enum_number(pb.NoticeKind.DESCRIPTOR, kind) for kind in NoticeKind}
_KINDS = {number: kind for kind, number in _NUMBERS.items()}


async def create_webhook(
    service: Service, caller: Caller, request: pb.CreateWebhookRequest
) -> pb.Webhook:
    caller.require("create_webhook", request.program_id)
    webhook = Webhook.parse({"webhook_id": request.webhook.webhook_id} | _given(request.webhook))
    return _webhook(await managing.create_webhook(service, caller, request.program_id, webhook))


async def list_webhooks(
    service: Service, caller: Caller, request: pb.ListWebhooksRequest
) -> pb.ListWebhooksResponse:
    views = await managing.list_webhooks(service, caller, request.program_id)
    return pb.ListWebhooksResponse(webhooks=map(_webhook, views))


async def update_webhook(
    service: Service, caller: Caller, request: pb.UpdateWebhookRequest
) -> pb.Webhook:
    webhook, given = request.webhook, _given(request.webhook)
    paths = request.update_mask.paths or [name for name in given if getattr(webhook, name)]
    changes = given if paths == ["*"] else {path: given.get(path) for path in paths}
    program_id, webhook_id = request.program_id, webhook.webhook_id
    return _webhook(await managing.update_webhook(service, caller, program_id, webhook_id, changes))


async def delete_webhook(
    service: Service, caller: Caller, request: pb.DeleteWebhookRequest
) -> pb.DeleteWebhookResponse:
    await managing.delete_webhook(service, caller, request.program_id, request.webhook_id)
    return pb.DeleteWebhookResponse()


async def ping_webhook(
    service: Service, caller: Caller, request: pb.PingWebhookRequest
) -> pb.PingWebhookResponse:
    await managing.ping_webhook(service, caller, request.program_id, request.webhook_id)
    return pb.PingWebhookResponse()


def _given(message: pb.Webhook) -> dict[str, Any]:
    numbers = set(message.kinds)
    if unknown := numbers - _KINDS.keys():
        raise InvalidInput(f"kinds holds {min(unknown)}, which is no NoticeKind", field="kinds")
    return {
        "url": message.url,
        "format": read_enum(message, "format", WebhookFormat) or WebhookFormat.JSON,
        "kinds": [_KINDS[number] for number in numbers],
    }


def _webhook(view: WebhookView) -> pb.Webhook:
    return fill(pb.Webhook(), view, kinds=[_NUMBERS[kind] for kind in view.kinds])
