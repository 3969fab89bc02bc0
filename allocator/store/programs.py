"""A program's engine state, to and from its rows."""

import json
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

from pydantic import TypeAdapter
from sqlalchemy import Connection, insert, select, update
from sqlalchemy.dialects import postgresql, sqlite

from allocator.engine.clock import Clock
from allocator.engine.counts import Counts
from allocator.engine.meter import Meter
from allocator.engine.runs import Progress, Run, RunFactory
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.settings import Program
from allocator.engine.state import Phase, State
from allocator.engine.tracking import Tracking
from allocator.errors import NotFound
from allocator.store.formats import reading_stored
from allocator.store.runs import PROGRESS, load_policy, load_runs
from allocator.store.tables import programs, runs, states


@dataclass(slots=True)
class _Saved:
    """What `states.progress` holds. Each transaction rewrites it."""

    version: int
    """Rises with each transaction."""
    revision: int
    """Rises when the settings change."""
    phase: Phase
    policy: int | None
    clock: Clock
    meter: Meter
    counts: Counts
    runs: dict[int, Progress]
    tracking: Tracking = field(default_factory=Tracking)


_SAVED = TypeAdapter(_Saved)


@dataclass(slots=True)
class StoredProgram:
    key: int
    create_ms: int
    state: State
    version: int = 0
    revision: int = 0
    progress: str = ""
    """The stored text that `state` matches. While the row still holds it, nothing need be read."""

    def save(self) -> str:
        state = self.state
        self.version += 1
        saved = _Saved(
            self.version,
            self.revision,
            state.phase,
            state.policy.number if state.policy else None,
            state.clock,
            state.meter,
            state.counts,
            {number: run.save() for number, run in state.runs.items()},
            state.tracking,
        )
        self.progress = _SAVED.dump_json(saved, exclude_defaults=True).decode()
        return self.progress


@dataclass(frozen=True, slots=True)
class _Parts:
    """The immutable parts of a program that its last load needed."""

    salt: bytes
    create_ms: int
    revision: int
    settings: Program
    policies: dict[int, SolvedPolicy] = field(default_factory=dict)
    runs: dict[int, RunFactory] = field(default_factory=dict)


class Loader:
    """Builds states, reading only what it has not read before. Threads may share one."""

    def __init__(self) -> None:
        self._parts: dict[int, _Parts] = {}

    def forget(self) -> None:
        """After a failover, the database may no longer hold what was read from it."""
        self._parts = {}

    @reading_stored()
    def load(self, connection: Connection, key: int, progress: str) -> StoredProgram:
        saved = _SAVED.validate_json(progress, extra="forbid")
        old = self._parts.get(key)
        if old and old.revision == saved.revision:
            parts = _Parts(old.salt, old.create_ms, old.revision, old.settings)
        else:
            row = connection.execute(select(programs).where(programs.c.program == key)).one()
            settings = Program.parse(json.loads(row.settings))
            parts = _Parts(row.salt, row.create_ms, saved.revision, settings)

        def policy(number: int) -> SolvedPolicy:
            if number not in parts.policies:
                known = old and old.policies.get(number)
                parts.policies[number] = known or load_policy(connection, key, number)
            return parts.policies[number]

        numbers = {n for number, each in saved.runs.items() for n in (number, *each.members)}
        factories = {n: old.runs[n] for n in numbers if n in old.runs} if old else {}
        factories |= load_runs(connection, key, parts.settings, numbers - factories.keys(), policy)
        parts.runs.update(factories)
        live = {number: factories[number](each) for number, each in saved.runs.items()}
        for run in live.values():
            run.restore_members(factories)
            for each_run in (run, *run.members.values()):
                parts.policies.update({each.number: each for each in each_run.policies})
        current = policy(saved.policy) if saved.policy else None
        self._parts[key] = parts
        state = State(
            parts.settings,
            parts.salt,
            saved.clock,
            saved.meter,
            saved.phase,
            saved.counts,
            current,
            live,
            saved.tracking,
        )
        return StoredProgram(key, parts.create_ms, state, saved.version, saved.revision, progress)


@reading_stored()
def clock_of(progress: str) -> Clock:
    return _SAVED.validate_json(progress).clock


def missing(program_id: str) -> NotFound:
    return NotFound(f"there is no program {program_id[:64]!r}")


def insert_program(connection: Connection, state: State) -> StoredProgram | None:
    """None if the id is taken."""
    dialect = sqlite if connection.dialect.name == "sqlite" else postgresql
    key = connection.scalar(
        dialect.insert(programs)
        .values(
            program_id=state.settings.program_id,
            salt=state.salt,
            create_ms=state.clock.now_ms,
            settings=json.dumps(state.settings.to_dict()),
        )
        .on_conflict_do_nothing()
        .returning(programs.c.program)
    )
    if key is None:
        return None
    connection.execute(insert(states).values(program=key, phase=state.phase.value, progress=""))
    return StoredProgram(key, state.clock.now_ms, state)


def update_settings(connection: Connection, program: StoredProgram, settings: Program) -> None:
    connection.execute(
        update(programs)
        .where(programs.c.program == program.key)
        .values(settings=json.dumps(settings.to_dict()))
    )
    program.state.settings = settings
    program.revision += 1


def key_of(connection: Connection, program_id: str) -> int:
    key = connection.scalar(select(programs.c.program).where(programs.c.program_id == program_id))
    if key is None:
        raise missing(program_id)
    return int(key)


def list_programs(
    connection: Connection, after_key: int, limit: int | None, only: Collection[str], archived: bool
) -> list[tuple[str, int, str]]:
    """Ids with their keys and progress, oldest first. An empty `only` means every program."""
    query = select(programs.c.program_id, states.c.program, states.c.progress).join(states)
    if only:
        query = query.where(programs.c.program_id.in_(only))
    if not archived:
        query = query.where(states.c.phase != Phase.ARCHIVED.value)
    query = query.where(states.c.program > after_key).order_by(states.c.program).limit(limit)
    return [(name, key, progress) for name, key, progress in connection.execute(query)]


def due_programs(connection: Connection, now_ms: int) -> list[str]:
    """Those in which a window may have ended."""
    query = select(programs.c.program_id).join(states).where(states.c.due_ms <= now_ms)
    return list(connection.scalars(query))


@reading_stored()
def load_run(connection: Connection, program: StoredProgram, number: int) -> Run:
    """A run as it stands, or as it ended."""
    if run := program.state.find_run(number):
        return run
    key = program.key
    policy = partial(load_policy, connection, key)
    factory = load_runs(connection, key, program.state.settings, [number], policy)[number]
    ended = select(runs.c.progress).where(runs.c.program == key, runs.c.number == number)
    return factory(PROGRESS.validate_json(connection.execute(ended).scalar_one()))
