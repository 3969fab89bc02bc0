"""Runs and thresholds, to and from their rows."""

import json
from collections.abc import Callable, Collection, Mapping
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import Connection, and_, insert, select

from allocator import stats
from allocator.engine.kinds import kind_of
from allocator.engine.runs import Progress, Run, RunFactory, RunRecord
from allocator.engine.search.policy import Conditions, SolvedPolicy
from allocator.engine.search.settings import Search
from allocator.engine.settings import Program
from allocator.errors import NotFound
from allocator.store.formats import reading_stored
from allocator.store.tables import candidates, policies, runs

PROGRESS = TypeAdapter(Progress)
_CONDITIONS = TypeAdapter(Conditions)


def insert_policy(connection: Connection, key: int, policy: SolvedPolicy, solution: bytes) -> None:
    """`solution` is `policy.solution.to_bytes()`, which is too slow to call in a transaction."""
    connection.execute(
        insert(policies).values(
            program=key,
            number=policy.number,
            search=json.dumps(policy.search.to_dict()),
            conditions=_CONDITIONS.dump_json(policy.conditions, exclude_defaults=True).decode(),
            solution=solution,
        )
    )


@reading_stored()
def load_policy(connection: Connection, key: int, number: int) -> SolvedPolicy:
    row = connection.execute(
        select(policies).where(policies.c.program == key, policies.c.number == number)
    ).first()
    if row is None:
        raise NotFound(f"the program has no policy number {number}")
    return SolvedPolicy(
        number,
        Search.parse(json.loads(row.search)),
        _CONDITIONS.validate_json(row.conditions, extra="forbid"),
        stats.Solution.from_bytes(row.solution),
    )


@reading_stored()
def load_conditions(connection: Connection, key: int) -> dict[int, Conditions]:
    """What each of the program's thresholds was solved for, by their number."""
    query = select(policies.c.number, policies.c.conditions).where(policies.c.program == key)
    rows = connection.execute(query)
    return {number: _CONDITIONS.validate_json(text, extra="forbid") for number, text in rows}


def run_row(key: int, run: Run, now_ms: int) -> dict[str, Any]:
    record = run.record()
    return {
        "program": key,
        "number": record.number,
        "start_ms": now_ms,
        "pruned": False,
        "window_ms": record.window_ms,
        "control_payload": record.control_payload,
        "candidate_id": record.candidate_id,
        "policy": record.policy_number,
        "test": None if record.definition is None else json.dumps(record.definition),
    }


def load_runs(
    connection: Connection,
    key: int,
    settings: Program,
    numbers: Collection[int],
    policy: Callable[[int], SolvedPolicy],
) -> Mapping[int, RunFactory]:
    if not numbers:
        return {}
    its_candidate = and_(
        candidates.c.program == runs.c.program, candidates.c.candidate_id == runs.c.candidate_id
    )
    columns = runs.c["number", "window_ms", "control_payload", "candidate_id"]
    query = select(*columns, candidates.c.payload, runs.c.policy, runs.c.test)
    query = query.outerjoin(candidates, its_candidate)
    rows = connection.execute(query.where(runs.c.program == key, runs.c.number.in_(numbers)))
    records = [RunRecord._make([*row[:-1], row.test and json.loads(row.test)]) for row in rows]
    kind = kind_of(settings)
    return {record.number: kind.restore(record, policy) for record in records}


def runs_being_confirmed(connection: Connection, key: int) -> list[int]:
    """The runs whose visitors a running confirmation must keep out."""
    live = runs.c.program == key, ~runs.c.pruned, runs.c.end_ms.is_(None)
    tests = connection.scalars(select(runs.c.test).where(*live, runs.c.test.is_not(None)))
    return [each["run"] for test in tests if (each := json.loads(test).get("confirmation"))]
