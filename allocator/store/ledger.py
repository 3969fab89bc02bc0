"""The statements that run for every batch: a program's state row, assignments and events.

They go straight to the driver, and each handles a whole batch at once. Python's sqlite3 gives up
the interpreter lock at every row, and the busy event loop is slow to give it back.
"""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any
from zlib import crc32

from sqlalchemy import Connection

from allocator.engine.assignments import Assignment
from allocator.engine.state import Changes, Delivery, Neighbour, Queued
from allocator.store.database import driver_of

_NEW = "run, position, visitor, arm, deadline_ms"
_NEW_COLUMNS = "run int4, position int8, visitor int8, arm int2, deadline_ms int8"
_COLUMNS = f"{_NEW}, value, other_values, covariates"
_DELIVERY_KEY = "at_ms int8, of_visitor int8, with_digest int8"
_GROUP_LOCKS = int.from_bytes(b"excl")
_QUEUE_PAGE = 32
_SQLITE_ROWS = 512
_JSON_ESCAPE = re.compile(r"\\(?:u....|.)")


class Sql:
    """A transaction's driver connection, and what differs between the two databases."""

    def __init__(self, connection: Connection) -> None:
        self._driver = driver_of(connection)
        self.is_sqlite = connection.dialect.name == "sqlite"

    def run(self, statement: str, *values: object) -> list[Any]:
        if self.is_sqlite:
            return list(self._driver.execute(statement, values))
        cursor = self._driver.execute(statement.replace("?", "%s"), values)
        return list(cursor) if cursor.description else []

    def run_on_rows(
        self, statement: str, columns: str, rows: Sequence[Sequence[object]], *values: object
    ) -> list[Any]:
        """Run a statement that reads `rows` as the table `given`, with the typed `columns`."""
        if not rows:
            return []
        if not self.is_sqlite:
            # Array literals are several times quicker to build than psycopg's adapted lists.
            arrays = [_array(column) for column in zip(*rows, strict=True)]
            return self.run(_with_arrays(statement, columns), *arrays, *values)
        found = []
        for start in range(0, len(rows), _SQLITE_ROWS):
            chunk = rows[start : start + _SQLITE_ROWS]
            sql = _with_values(statement, columns, len(chunk))
            found += self.run(sql, *chain.from_iterable(chunk), *values)
        return found


@lru_cache(maxsize=1024)
def _with_values(statement: str, columns: str, count: int) -> str:
    names = [column.split()[0] for column in columns.split(", ")]
    rows = ",".join([f"({','.join('?' * len(names))})"] * count)
    # A failure rolls back the whole transaction. Told so, SQLite does not also copy every page
    # that the statement changes, to a temporary file, in case it has to undo that statement alone.
    statement = statement.replace("INSERT INTO", "INSERT OR FAIL INTO")
    return f"WITH given({', '.join(names)}) AS (VALUES {rows}) {statement}"


@lru_cache
def _with_arrays(statement: str, columns: str) -> str:
    names, kinds = zip(*map(str.split, columns.split(", ")), strict=True)
    arrays = ", ".join(f"?::{kind}[]" for kind in kinds)
    return f"WITH given({', '.join(names)}) AS (SELECT * FROM unnest({arrays})) {statement}"


def _array(column: Sequence[object]) -> str:
    """A JSON list of numbers, nulls and strings is nearly an array, but for its escapes."""
    items = json.dumps(column, ensure_ascii=False)[1:-1]
    if "\\" in items:
        items = _JSON_ESCAPE.sub(lambda found: "\\" + json.loads(f'"{found[0]}"'), items)
    return "{" + items + "}"


def read_state(sql: Sql, program_id: str, *, lock: bool) -> tuple[int, str] | None:
    """A program's key and its progress. A SQLite write transaction holds the lock already."""
    rows = sql.run(
        "SELECT program, progress FROM states"
        " WHERE program = (SELECT program FROM programs WHERE program_id = ?)"
        + (" FOR UPDATE" if lock and not sql.is_sqlite else ""),
        program_id,
    )
    return rows[0] if rows else None


def write_state(sql: Sql, program: int, phase: str, due_ms: int | None, progress: str) -> None:
    sql.run(
        "UPDATE states SET phase = ?, due_ms = ?, progress = ? WHERE program = ?",
        *(phase, due_ms, progress, program),
    )


def lock_group(sql: Sql, group: str, *, to_join: bool) -> None:
    """Any number of batches share this lock, and a program that joins the group has it alone.

    So all the batches in flight see the same newcomers. On SQLite there is only ever one.
    """
    if not sql.is_sqlite:
        function = "pg_advisory_xact_lock" + ("" if to_join else "_shared")
        sql.run(f"SELECT {function}(?::int4, ?::int4)", _GROUP_LOCKS, crc32(group.encode()) >> 1)


def write_heartbeat(sql: Sql, now_ms: int) -> None:
    """All servers share the row, so one that froze while holding it must not stall the others."""
    free = "SELECT number FROM heartbeat" + ("" if sql.is_sqlite else " FOR UPDATE SKIP LOCKED")
    sql.run(f"UPDATE heartbeat SET time_ms = ? WHERE number IN ({free})", now_ms)


class StoredLedger:
    """The engine's `Ledger`, for one program in one transaction."""

    def __init__(self, sql: Sql, program: int, goals: int) -> None:
        self._sql = sql
        self._program = program
        self._unreported_others = [None] * (goals - 1)

    def latest(self, visitors: Collection[int]) -> list[Assignment]:
        keys = [(visitor,) for visitor in visitors]
        return self._look_up("visitor = wanted AND replaced_ms = 0", "wanted int8", keys)

    def at(self, places: Collection[tuple[int, int]]) -> list[Assignment]:
        match = "run = in_run AND position = at_position"
        return self._look_up(match, "in_run int4, at_position int8", list(places))

    def following(self, run: int, position: int, limit: int) -> Sequence[Assignment]:
        rows = self._sql.run(
            f"SELECT {_COLUMNS} FROM assignments"
            " WHERE program = ? AND run = ? AND position >= ? AND position < ? ORDER BY position",
            *(self._program, run, position, position + limit),
        )
        return self._assignments(rows)

    def arms_of(self, visitor: int) -> Collection[tuple[int, int]]:
        statement = "SELECT run, arm FROM assignments WHERE program = ? AND visitor = ?"
        return self._sql.run(statement, self._program, visitor)

    def replaced_since(self, visitors: Collection[int], time_ms: int) -> list[Assignment]:
        keys = [(visitor, max(time_ms, 1)) for visitor in visitors]
        match = "visitor = wanted AND replaced_ms >= since_ms"
        return self._look_up(match, "wanted int8, since_ms int8", keys)

    def deliveries(self, keys: Collection[tuple[int, int, int]]) -> list[Delivery]:
        match = "deadline_ms = at_ms AND visitor = of_visitor AND digest = with_digest"
        rows = self._search(
            "deliveries", ", ".join(Delivery._fields), match, _DELIVERY_KEY, [*keys]
        )
        return list(map(Delivery._make, rows))

    def neighbours(self, group: str) -> Sequence[Neighbour]:
        lock_group(self._sql, group, to_join=False)
        statement = "SELECT program, salt FROM programs WHERE exclusion_group = ? AND program <> ?"
        return [
            Neighbour(salt, StoredLedger(self._sql, program, goals=1).latest)
            for program, salt in self._sql.run(statement, group, self._program)
        ]

    def queue(self) -> Iterator[Queued]:
        skipped = 0
        while rows := self._sql.run(
            "SELECT candidate_id, payload FROM candidates WHERE program = ? AND state = 'queued'"
            " ORDER BY rank, number LIMIT ? OFFSET ?",
            *(self._program, min(max(skipped, 1), _QUEUE_PAGE), skipped),
        ):
            yield from map(Queued._make, rows)
            skipped += len(rows)

    def write(self, changes: Changes, now_ms: int) -> None:
        self._put(changes.replaced, now_ms, "replaced_ms = excluded.replaced_ms")
        self._insert(changes.assigned)
        self._put(
            changes.reported, 0, "value = excluded.value, other_values = excluded.other_values"
        )
        self._sql.run_on_rows(
            "INSERT INTO deliveries (program, deadline_ms, visitor, digest, value)"
            " SELECT ?, * FROM given",
            f"{_DELIVERY_KEY}, value float8",
            changes.delivered,
            self._program,
        )

    def _look_up(self, match: str, columns: str, keys: Sequence[Sequence[int]]) -> list[Assignment]:
        return self._assignments(self._search("assignments", _COLUMNS, match, columns, keys))

    def _search(
        self, table: str, wanted: str, match: str, columns: str, keys: Sequence[Sequence[int]]
    ) -> list[Any]:
        """Each form makes its database search the index once for each key.

        Left to choose, PostgreSQL scans a whole program that has outgrown its statistics.
        """
        found = f"{table} WHERE program = ? AND {match}"
        if not self._sql.is_sqlite:
            found = f"LATERAL (SELECT * FROM {found} OFFSET 0) AS found"
        statement = f"SELECT {wanted} FROM given CROSS JOIN {found}"
        return self._sql.run_on_rows(statement, columns, keys, self._program)

    def _insert(self, assignments: list[Assignment]) -> None:
        names, columns = _NEW, _NEW_COLUMNS
        rows: list[tuple[object, ...]]
        rows = [(a.run, a.position, a.visitor, a.arm, a.deadline_ms) for a in assignments]
        if assignments and assignments[0].covariates:
            names, columns = f"{names}, covariates", f"{columns}, covariates text"
            pairs = zip(rows, assignments, strict=True)
            rows = [(*row, json.dumps(each.covariates)) for row, each in pairs]
        statement = (
            f"INSERT INTO assignments (program, replaced_ms, {names}) SELECT ?, 0, * FROM given"
        )
        self._sql.run_on_rows(statement, columns, rows, self._program)

    def _put(self, assignments: list[Assignment], replaced_ms: int, update: str) -> None:
        """Update rows that exist. Unlike a join, an upsert can only go by the primary key."""
        several = bool(self._unreported_others)
        self._sql.run_on_rows(
            f"INSERT INTO assignments (program, replaced_ms, {_NEW}, value, other_values)"
            " SELECT ?, ?, * FROM given"
            f" WHERE true ON CONFLICT (program, run, position) DO UPDATE SET {update}",
            f"{_NEW_COLUMNS}, value float8, other_values text",
            [
                (
                    *(a.run, a.position, a.visitor, a.arm, a.deadline_ms, a.values[0]),
                    json.dumps(a.values[1:]) if several else None,
                )
                for a in assignments
            ],
            *(self._program, replaced_ms),
        )

    def _assignments(self, rows: list[Any]) -> list[Assignment]:
        unreported = self._unreported_others
        return [
            Assignment(
                run,
                position,
                visitor,
                arm,
                deadline_ms,
                [value, *(json.loads(others) if others else unreported)],
                json.loads(covariates) if covariates else (),
            )
            for run, position, visitor, arm, deadline_ms, value, others, covariates in rows
        ]
