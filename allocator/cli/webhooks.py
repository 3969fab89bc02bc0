"""`allocator webhooks`."""

from enum import StrEnum, auto
from typing import Annotated, Any

import typer

from allocator.cli.messages import enum_text, print_listing, proto_json
from allocator.cli.output import JsonFlag, note, print_json, print_line
from allocator.cli.remote import ProgramId, Remote, with_server
from allocator.errors import InvalidInput

_KINDS = ("discovery", "promotion", "test_ended", "warning", "queue_low")


class _Format(StrEnum):
    JSON = auto()
    TEXT = auto()


WebhookId = Annotated[str, typer.Argument(metavar="WEBHOOK_ID")]
Format = Annotated[
    _Format | None,
    typer.Option("--format", help="JSON for a program to read, or text for a chat tool."),
]
Kinds = Annotated[
    list[str] | None,
    typer.Option("--kind", help=f"What to send: {', '.join(_KINDS)} or all. Repeatable."),
]


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Tell a URL or a chat tool what happens.", no_args_is_help=True)
    group.command()(create)
    group.command("list")(list_webhooks)
    group.command()(update)
    group.command()(delete)
    group.command()(ping)
    app.add_typer(group, name="webhooks")


@with_server
def create(
    server: Remote,
    program_id: ProgramId,
    webhook_id: WebhookId,
    url: Annotated[str, typer.Argument(metavar="URL")],
    form: Format = None,
    kinds: Kinds = None,
    as_json: JsonFlag = False,
) -> None:
    """Add a webhook, and print the secret that signs its notices."""
    webhook = {"webhook_id": webhook_id} | _fields(url, form, kinds)
    created = server.call("CreateWebhook", program_id=program_id, webhook=webhook)
    note(f"Created {webhook_id}. To try it: allocator webhooks ping {program_id} {webhook_id}")
    if as_json:
        print_json(proto_json(created))
    else:
        note("A receiver checks signatures with this secret:")
        print_line(created.secret)


@with_server
def list_webhooks(server: Remote, program_id: ProgramId, as_json: JsonFlag = False) -> None:
    """List a program's webhooks, and how delivery is going."""
    found = server.call("ListWebhooks", program_id=program_id).webhooks
    headers = ["webhook", "url", "format", "kinds", "delivered", "waiting", "last error"]
    print_listing("webhooks", found, headers, _row, as_json)


@with_server
def update(
    server: Remote,
    program_id: ProgramId,
    webhook_id: WebhookId,
    url: Annotated[str | None, typer.Option(help="Where to post.")] = None,
    form: Format = None,
    kinds: Kinds = None,
    as_json: JsonFlag = False,
) -> None:
    """Change a webhook. It keeps its secret, and the notices that wait for it."""
    if not (fields := _fields(url, form, kinds)):
        raise InvalidInput("give --url, --format or --kind")
    webhook, mask = {"webhook_id": webhook_id} | fields, ",".join(fields)
    updated = server.call("UpdateWebhook", program_id=program_id, webhook=webhook, update_mask=mask)
    if as_json:
        print_json(proto_json(updated))
    else:
        print_line(f"Updated {webhook_id}.")


@with_server
def delete(server: Remote, program_id: ProgramId, webhook_id: WebhookId) -> None:
    """Remove a webhook, and the notices that wait for it."""
    server.call("DeleteWebhook", program_id=program_id, webhook_id=webhook_id)
    print_line(f"Deleted {webhook_id}.")


@with_server
def ping(server: Remote, program_id: ProgramId, webhook_id: WebhookId) -> None:
    """Send a test notice now, and say whether the receiver accepted it."""
    server.call("PingWebhook", program_id=program_id, webhook_id=webhook_id)
    print_line("The receiver accepted the test notice.")


def _fields(url: str | None, form: _Format | None, kinds: list[str] | None) -> dict[str, Any]:
    """The fields that were given, as proto JSON."""
    fields: dict[str, Any] = {} if url is None else {"url": url}
    if form:
        fields["format"] = f"WEBHOOK_FORMAT_{form.name}"
    if kinds:
        if unknown := set(kinds) - {*_KINDS, "all"}:
            raise InvalidInput(
                f"--kind is {min(unknown)!r}, but must be {', '.join(_KINDS)} or all"
            )
        fields["kinds"] = [] if "all" in kinds else [f"NOTICE_KIND_{k.upper()}" for k in kinds]
    return fields


def _row(webhook: Any) -> list[object]:
    kinds = [each.removeprefix("NOTICE_KIND_").lower() for each in proto_json(webhook)["kinds"]]
    status = webhook.status
    settings = webhook.url, enum_text(webhook, "format"), ", ".join(kinds) or "all"
    counts = f"{status.delivered:,}", f"{status.waiting:,}"
    return [webhook.webhook_id, *settings, *counts, status.last_error]
