"""A program's engine state, to and from its rows."""

import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import Connection, and_, insert, select, update
from sqlalchemy.dialects import postgresql, sqlite

from allocator import stats
from allocator.engine.ab.run import AbRun, Confirmation
from allocator.engine.ab.settings import AbTest, Design
from allocator.engine.runs import Progress, Run
from allocator.engine.search.pacing import Meter
from allocator.engine.search.policy import Conditions, SolvedPolicy
from allocator.engine.search.run import SearchRun
from allocator.engine.search.settings import Search
from allocator.engine.settings import Program
from allocator.engine.state import Clock, Counts, Phase, State
from allocator.errors import NotFound
from allocator.store.tables import candidates, policies, programs, runs, states

RunFactory = Callable[[Progress | None], Run]
"""A run's immutable part: given its progress, or None to start afresh, it makes the run."""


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


_SAVED = TypeAdapter(_Saved)
PROGRESS = TypeAdapter(Progress)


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
        )
        self.progress = _SAVED.dump_json(saved).decode()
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

    def load(self, connection: Connection, key: int, progress: str) -> StoredProgram:
        saved = _SAVED.validate_json(progress)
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

        factories = {n: old.runs[n] for n in saved.runs if n in old.runs} if old else {}
        factories |= load_runs(connection, key, saved.runs.keys() - factories.keys(), policy)
        parts.runs.update(factories)
        live = {number: factories[number](each) for number, each in saved.runs.items()}
        for run in live.values():
            if isinstance(run, SearchRun):
                parts.policies.setdefault(run.policy.number, run.policy)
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
        )
        return StoredProgram(key, parts.create_ms, state, saved.version, saved.revision, progress)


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
    connection: Connection, after_key: int, limit: int, only: Collection[str], archived: bool
) -> list[tuple[int, str]]:
    """Keys with their progress, oldest first. An empty `only` means every program."""
    query = select(states.c.program, states.c.progress).join(programs)
    if only:
        query = query.where(programs.c.program_id.in_(only))
    if not archived:
        query = query.where(states.c.phase != Phase.ARCHIVED.value)
    query = query.where(states.c.program > after_key).order_by(states.c.program).limit(limit)
    return [(key, progress) for key, progress in connection.execute(query)]


def due_programs(connection: Connection, now_ms: int) -> list[str]:
    """Those in which a window may have ended."""
    query = select(programs.c.program_id).join(states).where(states.c.due_ms <= now_ms)
    return list(connection.scalars(query))


def insert_policy(connection: Connection, key: int, policy: SolvedPolicy, solution: bytes) -> None:
    """`solution` is `policy.solution.to_bytes()`, which is too slow to call in a transaction."""
    connection.execute(
        insert(policies).values(
            program=key,
            number=policy.number,
            search=json.dumps(policy.search.to_dict()),
            conditions=json.dumps(asdict(policy.conditions)),
            solution=solution,
        )
    )


def load_policy(connection: Connection, key: int, number: int) -> SolvedPolicy:
    row = connection.execute(
        select(policies).where(policies.c.program == key, policies.c.number == number)
    ).first()
    if row is None:
        raise NotFound(f"the program has no policy number {number}")
    return SolvedPolicy(
        number,
        Search.parse(json.loads(row.search)),
        Conditions(**json.loads(row.conditions)),
        stats.Solution.from_bytes(row.solution),
    )


def run_row(key: int, run: Run, now_ms: int) -> dict[str, Any]:
    row = {
        "program": key,
        "number": run.number,
        "start_ms": now_ms,
        "pruned": False,
        "window_ms": run.window_ms,
        "control_payload": run.contents[0].payload,
    }
    if isinstance(run, SearchRun):
        return row | {"candidate_id": run.candidate_id, "policy": run.policy.number, "test": None}
    assert isinstance(run, AbRun)
    test = {
        "settings": run.test.to_dict(),
        "design": run.design.to_dict(),
        "confirmation": run.confirmation and asdict(run.confirmation),
    }
    return row | {"candidate_id": None, "policy": None, "test": json.dumps(test)}


def load_runs(
    connection: Connection,
    key: int,
    numbers: Collection[int],
    policy: Callable[[int], SolvedPolicy],
) -> Mapping[int, RunFactory]:
    if not numbers:
        return {}
    its_candidate = and_(
        candidates.c.program == runs.c.program, candidates.c.candidate_id == runs.c.candidate_id
    )
    query = select(runs, candidates.c.payload).outerjoin(candidates, its_candidate)
    factories: dict[int, RunFactory] = {}
    for row in connection.execute(query.where(runs.c.program == key, runs.c.number.in_(numbers))):
        common = row.number, row.window_ms, row.control_payload
        if row.test is None:
            own = row.candidate_id, row.payload, policy(row.policy)
            factories[row.number] = partial(SearchRun, *common, *own)
        else:
            test = json.loads(row.test)
            factories[row.number] = partial(
                AbRun,
                *common,
                AbTest.parse(test["settings"]),
                Design.from_dict(test["design"]),
                test["confirmation"] and Confirmation(**test["confirmation"]),
            )
    return factories


def runs_being_confirmed(connection: Connection, key: int) -> list[int]:
    """The runs whose visitors a running confirmation must keep out."""
    live = runs.c.program == key, ~runs.c.pruned, runs.c.end_ms.is_(None)
    tests = connection.scalars(select(runs.c.test).where(*live, runs.c.test.is_not(None)))
    return [each["run"] for test in tests if (each := json.loads(test)["confirmation"])]


def load_run(connection: Connection, program: StoredProgram, number: int) -> Run:
    """A run as it stands, or as it ended."""
    if run := program.state.runs.get(number):
        return run
    key = program.key
    factory = load_runs(connection, key, [number], partial(load_policy, connection, key))[number]
    ended = select(runs.c.progress).where(runs.c.program == key, runs.c.number == number)
    return factory(PROGRESS.validate_json(connection.execute(ended).scalar_one()))
