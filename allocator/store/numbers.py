"""Whether a program's payloads are whole numbers or fractions, which OpenFeature tells apart."""

import json
from typing import NamedTuple

from sqlalchemy import Connection, func, or_, select

from allocator.store.tables import candidates, programs


class NumberKind(NamedTuple):
    has_fractions: bool = False
    candidates_read: int = 0
    """The number of the last candidate that was looked at."""
    edition: object = None
    """The program's edition when this was read. See `Committer.editions`."""


def read_number_kind(connection: Connection, program_id: str, known: NumberKind) -> NumberKind:
    """Look at the default payload, and at the candidates submitted since `known` was read."""
    named = select(programs.c.program, programs.c.settings).where(
        programs.c.program_id == program_id
    )
    key, settings = connection.execute(named).one()
    if isinstance(json.loads(settings).get("default_payload"), float):
        return NumberKind(True)
    unread = candidates.c.program == key, candidates.c.number > known.candidates_read
    last = connection.scalar(select(func.max(candidates.c.number)).where(*unread))
    if last is None:
        return known
    # A promotion keeps the default that it replaced, which may have been the only fraction.
    columns = candidates.c.payload, candidates.c.replaced_payload
    numeric = or_(*(func.substr(each, 1, 1).in_(list("-0123456789")) for each in columns))
    rows = connection.execute(select(*columns).where(*unread, numeric))
    payloads = [json.loads(text) for row in rows for text in row if text]
    return NumberKind(any(isinstance(each, float) for each in payloads), last)
