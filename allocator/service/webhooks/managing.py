"""Creating, reading, changing and trying a program's webhooks."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from sqlalchemy import Connection

from allocator import limits
from allocator.engine.actions import require_open
from allocator.engine.decisions import to_time
from allocator.engine.validation import encode_id
from allocator.errors import AlreadyExists, FailedPrecondition, InvalidInput
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.webhooks.addresses import checked_addresses
from allocator.service.webhooks.collecting import settings_of
from allocator.service.webhooks.notices import Notice
from allocator.service.webhooks.sending import new_secret, send
from allocator.service.webhooks.settings import NoticeKind, Webhook, WebhookFormat
from allocator.store import webhooks
from allocator.store.programs import key_of
from allocator.store.transaction import Transaction
from allocator.store.webhooks import StoredWebhook

_CHANGEABLE = ("url", "format", "kinds")


@dataclass(frozen=True, slots=True)
class WebhookStatus:
    delivered: int
    waiting: int
    failures: int
    last_error: str
    retry_time: datetime | None


@dataclass(frozen=True, slots=True)
class WebhookView:
    webhook_id: str
    url: str
    format: WebhookFormat
    kinds: tuple[NoticeKind, ...]
    status: WebhookStatus
    secret: str = ""


async def create_webhook(
    service: Service, caller: Caller, program_id: str, webhook: Webhook
) -> WebhookView:
    """The reply is the only one that holds the secret. An identical call gets it again."""
    caller.require("create_webhook", program_id)
    await checked_addresses(webhook.host, service.webhook_networks)
    webhook_id = webhook.webhook_id

    def create(transaction: Transaction) -> WebhookView:
        connection, key = transaction.connection, transaction.key
        require_open(transaction.state)
        taken = [row.webhook_id for row in webhooks.of_program(connection, key)]
        if webhook_id not in taken:
            if len(taken) >= limits.WEBHOOKS:
                raise FailedPrecondition(
                    f"a program may have up to {limits.WEBHOOKS} webhooks; delete one first"
                )
            transaction.audit(caller.name, "create_webhook", f"{webhook_id}: {webhook.host}")
            webhooks.add(connection, key, webhook_id, json.dumps(webhook.to_dict()), new_secret())
        row = webhooks.get(connection, key, webhook_id)
        if settings_of(row) != webhook:
            raise AlreadyExists(
                f"webhook {webhook_id!r} exists, and differs; update it, or choose another id"
            )
        return replace(_view(row), secret=row.secret)

    return await service.writer.change(program_id, create)


async def list_webhooks(service: Service, caller: Caller, program_id: str) -> list[WebhookView]:
    caller.require("list_webhooks", program_id)

    def read(connection: Connection) -> list[WebhookView]:
        return list(map(_view, webhooks.of_program(connection, key_of(connection, program_id))))

    return await service.read(read)


async def update_webhook(
    service: Service, caller: Caller, program_id: str, webhook_id: str, changes: Mapping[str, Any]
) -> WebhookView:
    """A webhook that has been failing is tried again at once."""
    caller.require("update_webhook", program_id)
    if not changes or changes.keys() - set(_CHANGEABLE):
        raise InvalidInput(f"an update must set some of {', '.join(_CHANGEABLE)}, and nothing else")

    def changed(row: StoredWebhook) -> Webhook:
        return Webhook.parse(settings_of(row).to_dict() | dict(changes))

    wanted = changed(await _read(service, program_id, webhook_id))
    if "url" in changes:
        await checked_addresses(wanted.host, service.webhook_networks)

    def update(transaction: Transaction) -> WebhookView:
        connection, key = transaction.connection, transaction.key
        row = webhooks.get(connection, key, webhook_id)
        webhook = changed(row)
        webhooks.change(connection, row, settings=json.dumps(webhook.to_dict()))
        webhooks.end_backoff(connection, row)
        transaction.audit(caller.name, "update_webhook", f"{webhook_id}: {webhook.host}")
        return _view(webhooks.get(connection, key, webhook_id))

    return await service.writer.change(program_id, update)


async def delete_webhook(
    service: Service, caller: Caller, program_id: str, webhook_id: str
) -> None:
    caller.require("delete_webhook", program_id)
    encode_id(webhook_id, "webhook_id")

    def delete(transaction: Transaction) -> None:
        connection = transaction.connection
        webhooks.remove(connection, webhooks.get(connection, transaction.key, webhook_id))
        transaction.audit(caller.name, "delete_webhook", webhook_id)

    await service.writer.change(program_id, delete)


async def ping_webhook(service: Service, caller: Caller, program_id: str, webhook_id: str) -> None:
    """Send a test notice, ahead of any that wait. If it is accepted, they follow at once."""
    caller.require("ping_webhook", program_id)
    row = await _read(service, program_id, webhook_id)
    notice = Notice("ping", service.now_ms(), f"This is a test of the webhook {webhook_id!r}.")
    networks = service.webhook_networks
    if error := await send(notice, program_id, settings_of(row), row.secret, networks):
        raise FailedPrecondition(f"the test notice was not delivered: {error}")
    await service.writer.run(lambda connection, _: webhooks.end_backoff(connection, row))


async def _read(service: Service, program_id: str, webhook_id: str) -> StoredWebhook:
    encode_id(webhook_id, "webhook_id")
    return await service.read(
        lambda connection: webhooks.get(connection, key_of(connection, program_id), webhook_id)
    )


def _view(row: StoredWebhook) -> WebhookView:
    webhook = settings_of(row)
    retry_time = to_time(row.retry_ms) if row.retry_ms else None
    waiting = row.collected - row.delivered
    status = WebhookStatus(row.delivered, waiting, row.failures, row.last_error, retry_time)
    return WebhookView(webhook.webhook_id, webhook.url, webhook.format, webhook.kinds, status)
