"""Erasing a visitor. Their assignments stay, as nobody's, because decisions rest on them."""

import secrets

from sqlalchemy import select, update

from allocator.store.tables import assignments
from allocator.store.transaction import Transaction

NOBODY = 0
"""The key that stands in for every erased visitor's."""


def erase(transaction: Transaction, visitor: int) -> int:
    """Remove the visitor's key from one program, and return how many assignments had it."""
    connection, rows = transaction.connection, assignments.c
    transaction.state.meter.turned_away.discard(visitor & 0xFFFFFFFF)
    theirs = rows.program == transaction.key, rows.visitor == visitor
    places = connection.execute(select(rows.run, rows.position).where(*theirs)).all()
    for run, position in places:
        # The index needs a `replaced_ms` that differs from row to row. A time, or a count, would
        # tell which rows were one visitor's.
        unlinked = {"visitor": NOBODY, "replaced_ms": -1 - secrets.randbits(62)}
        place = rows.program == transaction.key, rows.run == run, rows.position == position
        connection.execute(update(assignments).where(*place).values(unlinked))
    return len(places)
