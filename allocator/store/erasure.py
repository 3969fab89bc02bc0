"""Erasing a visitor. Their assignments stay, as nobody's, because decisions rest on them."""

import json
import secrets
from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, Row, delete, select, update

from allocator.store.programs import load_run
from allocator.store.tables import assignments, deliveries
from allocator.store.transaction import Transaction

NOBODY = 0
"""The key that stands in for every erased visitor's."""


def event_deadlines(connection: Connection, key: int, visitor: int) -> Collection[int]:
    """The deadlines under which the visitor's events are filed, even if pruning took their rows.

    It reads all of the program's recent events, so call it without the program's lock.
    """
    theirs = deliveries.c.program == key, deliveries.c.visitor == visitor
    return set(connection.scalars(select(deliveries.c.deadline_ms).where(*theirs)))


def erase(transaction: Transaction, visitor: int, deadlines: Collection[int]) -> int:
    """Remove the visitor's key from one program, and return how many assignments had it.

    `deadlines` are their `event_deadlines`, from just before the transaction.
    """
    connection, key = transaction.connection, transaction.key
    transaction.state.meter.turned_away.discard(visitor & 0xFFFFFFFF)
    theirs = assignments.c.program == key, assignments.c.visitor == visitor
    rows = connection.execute(select(assignments).where(*theirs)).all()
    for row in rows:
        _unlink(transaction, row)
    filed = deliveries.c.deadline_ms.in_({*deadlines, *(row.deadline_ms for row in rows)})
    connection.execute(
        delete(deliveries).where(
            deliveries.c.program == key, filed, deliveries.c.visitor == visitor
        )
    )
    return len(rows)


def _unlink(transaction: Transaction, row: Row[Any]) -> None:
    # The index needs a `replaced_ms` that differs from row to row. A time, or a count, would tell
    # which rows were one visitor's.
    values: dict[str, object] = {"visitor": NOBODY, "replaced_ms": -1 - secrets.randbits(62)}
    if row.covariates and not _is_evidence(transaction, row):
        values["covariates"] = json.dumps([None] * len(json.loads(row.covariates)))
    place = [column == row._mapping[column] for column in assignments.primary_key]
    transaction.connection.execute(update(assignments).where(*place).values(values))


def _is_evidence(transaction: Transaction, row: Row[Any]) -> bool:
    """Once a row's numbers are in its run's statistics, `verify` needs them to recompute those."""
    run = load_run(transaction.connection, transaction.program, row.run)
    return row.position < run.progress.resolved and not run.is_void(row.position)
