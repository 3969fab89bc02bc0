"""Reading a program's assignments in order, with what their runs know of them."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

from sqlalchemy import Connection, select

from allocator.engine.assignments import Assignment, Content
from allocator.engine.runs import Progress
from allocator.store.formats import reading_stored
from allocator.store.ledger import Sql, StoredLedger
from allocator.store.programs import StoredProgram
from allocator.store.runs import PROGRESS, load_policy, load_runs
from allocator.store.tables import runs

# A step over all of a stretch's rows cannot pause for routers, so it has to be brief.
_ROWS_PER_STRETCH = 500


class Arm(NamedTuple):
    content: Content
    silence: Sequence[float]
    """What silence counted as, for each goal."""


class Stretch(NamedTuple):
    """Consecutive assignments of one run."""

    assignments: Sequence[Assignment]
    window_ms: int
    progress: Progress
    arms: dict[int, Arm]
    """Every arm that these assignments are in, even if it has closed."""
    has_ended: bool
    """Whether the run is over, so that its unread assignments will never be read."""


def stretches(
    connection: Connection, program: StoredProgram, after: tuple[int, int], limit: int
) -> Iterator[Stretch]:
    """Up to `limit` assignments, from the first one past the run and position in `after`."""
    sql, known = Sql(connection), _Runs(connection, program)
    ledger = StoredLedger(sql, program.key, len(program.state.settings.metrics))
    while limit and (place := _next_place(sql, program.key, after)):
        assignments = ledger.following(*place, min(limit, _ROWS_PER_STRETCH))
        yield known.describe(assignments)
        after = assignments[-1].run, assignments[-1].position
        limit -= len(assignments)


def _next_place(sql: Sql, key: int, after: tuple[int, int]) -> tuple[int, int] | None:
    """Pruning leaves gaps between runs, and at the start of one."""
    rows = sql.run(
        "SELECT run, position FROM assignments WHERE program = ?"
        " AND (run, position) > (?, ?) ORDER BY run, position LIMIT 1",
        *(key, *after),
    )
    return rows[0] if rows else None


class _Runs:
    """A program's runs, running or ended. Each is read from the database at most once."""

    def __init__(self, connection: Connection, program: StoredProgram) -> None:
        self._connection, self._key, self._state = connection, program.key, program.state
        self._runs = {run.number: run for run in self._state.every_run()}
        self._running = set(self._runs)
        self._policy = cache(partial(load_policy, connection, program.key))

    def describe(self, assignments: Sequence[Assignment]) -> Stretch:
        number = assignments[0].run
        self._load({number})
        run = self._runs[number]
        origins = {arm: run.origin_of(arm) for arm in {each.arm for each in assignments}}
        self._load({owner for owner, _ in origins.values()})
        arms = {}
        for arm, (owner_number, place) in origins.items():
            owner = self._runs[owner_number]
            # A member may leave the meaning of silence to its host.
            arms[arm] = Arm(owner.contents[place], owner.silence or run.silence)
        return Stretch(assignments, run.window_ms, run.progress, arms, number not in self._running)

    @reading_stored()
    def _load(self, numbers: set[int]) -> None:
        if not (numbers := numbers - self._runs.keys()):
            return
        connection, key = self._connection, self._key
        factories = load_runs(connection, key, self._state.settings, numbers, self._policy)
        ended = select(runs.c.number, runs.c.progress)
        ended = ended.where(runs.c.program == key, runs.c.number.in_(numbers))
        for number, progress in connection.execute(ended):
            self._runs[number] = factories[number](PROGRESS.validate_json(progress))
