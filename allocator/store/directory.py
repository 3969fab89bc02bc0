"""How a program is found by something other than its id: its events, and its exclusion group.

These rows are written in the transaction that changes what they say, so they are never stale.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, insert, select, update

from allocator import limits
from allocator.engine.kinds import kind_of
from allocator.engine.state import Phase, State
from allocator.errors import FailedPrecondition
from allocator.store.ledger import Sql, lock_group
from allocator.store.tables import listeners, programs


class Entry(NamedTuple):
    events: Collection[str] = frozenset()
    group: str = ""

    @classmethod
    def of(cls, state: State) -> "Entry":
        """A test that has ended leaves its group, but still stores its visitors' events."""
        settings = state.settings
        if state.phase is Phase.ARCHIVED:
            return cls()
        group = settings.exclusion_group
        has_ended = group and kind_of(settings).closed_because(state)
        return cls(settings.goals_by_event.keys(), "" if has_ended else group)


def replace_entry(connection: Connection, key: int, old: Entry, new: Entry) -> None:
    if new.events != old.events:
        connection.execute(delete(listeners).where(listeners.c.program == key))
        if new.events:
            connection.execute(
                insert(listeners), [{"program": key, "event": e} for e in new.events]
            )
    if new.group != old.group:
        if new.group:
            _wait_to_join(connection, new.group)
        own = update(programs).where(programs.c.program == key)
        connection.execute(own.values(exclusion_group=new.group or None))


def _wait_to_join(connection: Connection, group: str) -> None:
    """Leaving needs no lock: it hands over only visitors whom no batch in flight can enrol."""
    lock_group(Sql(connection), group, to_join=True)
    members = select(func.count()).where(programs.c.exclusion_group == group)
    if connection.execute(members).scalar_one() >= limits.GROUP_PROGRAMS:
        raise FailedPrecondition(
            f"the exclusion group {group!r} is at its limit of {limits.GROUP_PROGRAMS} programs; "
            "archive one first"
        )


def read_listeners(connection: Connection) -> dict[str, set[str]]:
    """The events that each program listens for, by the program's id."""
    found = defaultdict(set)
    statement = "SELECT program_id, event FROM listeners JOIN programs USING (program)"
    for program_id, event in Sql(connection).run(statement):
        found[program_id].add(event)
    return found
