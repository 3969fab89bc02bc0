"""The audit trail: who changed what. An event is written in the transaction of its change."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, insert, select

from allocator.engine.decisions import to_time
from allocator.store.tables import audit


@dataclass(frozen=True, slots=True)
class AuditEvent:
    number: int
    event_time: datetime
    actor: str
    action: str
    program_id: str
    detail: str


def record(
    connection: Connection, time_ms: int, actor: str, action: str, program_id: str, detail: str
) -> None:
    connection.execute(
        insert(audit).values(
            time_ms=time_ms, actor=actor, action=action, program_id=program_id, detail=detail
        )
    )


def page(connection: Connection, program_id: str, after: int, limit: int) -> list[AuditEvent]:
    query = select(audit).where(audit.c.number > after).order_by(audit.c.number).limit(limit)
    if program_id:
        query = query.where(audit.c.program_id == program_id)
    return [
        AuditEvent(
            row.number, to_time(row.time_ms), row.actor, row.action, row.program_id, row.detail
        )
        for row in connection.execute(query)
    ]
