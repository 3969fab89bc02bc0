"""Webhooks, with their places in a program's logs, and the notices that wait for them.

Notices are added under the program's lock, so they are numbered without gaps. They are sent
outside any transaction, by whichever server holds the webhook's lease.
"""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Connection,
    Row,
    Text,
    delete,
    func,
    insert,
    select,
    update,
)
from sqlmodel import Field

from allocator.errors import NotFound
from allocator.store.tables import Table, audit, decisions, programs


class WebhookRow(Table, table=True):
    __tablename__ = "webhooks"

    program: int = Field(primary_key=True, foreign_key="programs.program")
    webhook_id: str = Field(primary_key=True, sa_type=Text)
    settings: str = Field(sa_type=Text)
    secret: str = Field(sa_type=Text)
    after_decision: int = Field(sa_type=BigInteger)
    """The last decision that has been read for notices."""
    after_audit: int = Field(sa_type=BigInteger)
    """The last audit event that has been read for notices."""
    announced: str = Field(sa_type=Text)
    """The warnings that it has been told of."""
    collected: int = Field(sa_type=BigInteger)
    """The sequence of its latest notice."""
    delivered: int = Field(sa_type=BigInteger)
    """The sequence of the latest notice that its receiver has accepted."""
    leased_until_ms: int = Field(sa_type=BigInteger)
    retry_ms: int = Field(sa_type=BigInteger)
    """When the wait after a failure ends, or 0."""
    failures: int
    last_error: str = Field(sa_type=Text)


class NoticeRow(Table, table=True):
    """It is deleted once it has been delivered."""

    __tablename__ = "notices"

    program: int = Field(primary_key=True)
    webhook_id: str = Field(primary_key=True, sa_type=Text)
    sequence: int = Field(primary_key=True, sa_type=BigInteger)
    notice: str = Field(sa_type=Text)


webhooks = Table.metadata.tables["webhooks"]
notices = Table.metadata.tables["notices"]

StoredWebhook = Row[Any]
"""A webhook's row, with its `program_id` and the ends of that program's two logs."""

_AT_REST = {"leased_until_ms": 0, "retry_ms": 0, "failures": 0, "last_error": ""}
_LAST_DECISION = select(func.coalesce(func.max(decisions.c.sequence), 0)).where(
    decisions.c.program == programs.c.program
)
_LAST_AUDIT = select(func.coalesce(func.max(audit.c.number), 0)).where(
    audit.c.program_id == programs.c.program_id
)
_EVERY = (
    select(
        webhooks,
        programs.c.program_id,
        _LAST_DECISION.scalar_subquery().label("last_decision"),
        _LAST_AUDIT.scalar_subquery().label("last_audit"),
    )
    .join(programs)
    .order_by(webhooks.c.program, webhooks.c.webhook_id)
)


def every(connection: Connection) -> Sequence[StoredWebhook]:
    return connection.execute(_EVERY).all()


def of_program(connection: Connection, key: int) -> Sequence[StoredWebhook]:
    return connection.execute(_EVERY.where(webhooks.c.program == key)).all()


def get(connection: Connection, key: int, webhook_id: str) -> StoredWebhook:
    named = webhooks.c.program == key, webhooks.c.webhook_id == webhook_id
    if (row := connection.execute(_EVERY.where(*named)).first()) is None:
        raise NotFound(f"the program has no webhook {webhook_id!r}")
    return row


def add(connection: Connection, key: int, webhook_id: str, settings: str, secret: str) -> None:
    """The new webhook starts at the end of both logs."""
    given = {"program": key, "webhook_id": webhook_id, "settings": settings, "secret": secret}
    places = {"after_decision": 0, "after_audit": 0, "announced": "{}"}
    blank = places | {"collected": 0, "delivered": 0} | _AT_REST
    connection.execute(insert(webhooks).values(given | blank))
    row = get(connection, key, webhook_id)
    change(connection, row, after_decision=row.last_decision, after_audit=row.last_audit)


def change(
    connection: Connection, row: StoredWebhook, *conditions: ColumnElement[bool], **values: Any
) -> bool:
    """False if the webhook has gone, or if one of the conditions does not hold."""
    # The secret tells it from a later webhook with the same id.
    same = *_own(webhooks, row), webhooks.c.secret == row.secret
    changed = connection.execute(update(webhooks).where(*same, *conditions).values(values))
    return bool(changed.rowcount)


def remove(connection: Connection, row: StoredWebhook) -> None:
    for table in (webhooks, notices):
        connection.execute(delete(table).where(*_own(table, row)))


def append(connection: Connection, row: StoredWebhook, new: Sequence[str], **places: Any) -> None:
    """Add notices, and move the webhook's places in the logs past what they tell of."""
    change(connection, row, collected=row.collected + len(new), **places)
    if new:
        own = {"program": row.program, "webhook_id": row.webhook_id}
        numbered = enumerate(new, row.collected + 1)
        connection.execute(
            insert(notices), [own | {"sequence": n, "notice": text} for n, text in numbered]
        )


def is_due(row: Any, now_ms: int) -> Any:
    """Whether a notice may be sent now. Given the table's columns, it is a condition in SQL."""
    free = (row.leased_until_ms <= now_ms) & (row.retry_ms <= now_ms)
    return free & (row.delivered < row.collected)


def lease(
    connection: Connection, row: StoredWebhook, now_ms: int, until_ms: int
) -> tuple[StoredWebhook, str] | None:
    """Take the right to send the webhook's oldest notice, unless none is due.

    The result is the webhook as it now stands, and that notice.
    """
    if not change(connection, row, is_due(webhooks.c, now_ms), leased_until_ms=until_ms):
        return None
    leased = get(connection, row.program, row.webhook_id)
    oldest = *_own(notices, row), notices.c.sequence == leased.delivered + 1
    return leased, connection.execute(select(notices.c.notice).where(*oldest)).scalar_one()


def mark_delivered(connection: Connection, leased: StoredWebhook) -> None:
    """This does nothing if another server has taken over the lease meanwhile."""
    sequence = leased.delivered + 1
    if change(connection, leased, *_still_held(leased), delivered=sequence, **_AT_REST):
        sent = *_own(notices, leased), notices.c.sequence == sequence
        connection.execute(delete(notices).where(*sent))


def mark_failed(connection: Connection, leased: StoredWebhook, error: str, retry_ms: int) -> None:
    failed = {"retry_ms": retry_ms, "failures": leased.failures + 1, "last_error": error}
    change(connection, leased, *_still_held(leased), leased_until_ms=0, **failed)


def end_backoff(connection: Connection, row: StoredWebhook) -> None:
    change(connection, row, retry_ms=0)


def _still_held(leased: StoredWebhook) -> tuple[ColumnElement[bool], ...]:
    same_lease = webhooks.c.leased_until_ms == leased.leased_until_ms
    return same_lease, webhooks.c.delivered == leased.delivered


def _own(table: Any, row: StoredWebhook) -> tuple[ColumnElement[bool], ...]:
    return table.c.program == row.program, table.c.webhook_id == row.webhook_id
