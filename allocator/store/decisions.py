"""The decision log, and the checkpoints that trace each run's way to its decision."""

import json
from bisect import bisect_left
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import Connection, Row, bindparam, func, select

from allocator.engine.ab.results import Comparison
from allocator.engine.autopilot.results import Proof
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.metrics.base import Results
from allocator.engine.runs import Checkpoint, Run
from allocator.engine.search.policy import PolicySummary, Posterior
from allocator.store import candidates
from allocator.store.formats import reading_stored
from allocator.store.runs import load_conditions
from allocator.store.tables import checkpoints, decisions, runs


@dataclass(frozen=True, slots=True)
class _Evidence:
    posterior: Posterior | None
    policy: PolicySummary | None
    comparison: Comparison | None
    proof: Proof | None = None


FINAL = (decisions.c.confirms_sequence == 0) & (decisions.c.cause != Cause.NEW_CONTROL.value)
"""Selects the one decision that ends a candidate, and not its restarts or its confirmations."""

_OF_ITS_RUN = (runs.c.program == decisions.c.program) & (runs.c.number == decisions.c.run)
_EVIDENCE = TypeAdapter(_Evidence)
_PLAIN = [name for name in decisions.c.keys() if name not in ("program", "evidence")]  # noqa: SIM118


@dataclass(frozen=True, slots=True)
class DecisionFilter:
    verdict: Verdict | None = None
    candidate_id: str = ""
    start_ms: int | None = None
    end_ms: int | None = None
    newest_first: bool = False


def to_row(key: int, decision: Decision) -> dict[str, Any]:
    evidence = _Evidence(decision.posterior, decision.policy, decision.comparison, decision.proof)
    return {name: getattr(decision, name) for name in _PLAIN} | {
        "program": key,
        "verdict": decision.verdict.value,
        "cause": decision.cause.value,
        "evidence": _EVIDENCE.dump_json(evidence).decode(),
    }


@reading_stored()
def _from_row(row: Row[Any]) -> Decision:
    evidence = _EVIDENCE.validate_json(row.evidence)
    plain = {name: row._mapping[name] for name in _PLAIN}
    plain |= {"verdict": Verdict(row.verdict), "cause": Cause(row.cause)}
    return Decision(
        **plain,
        posterior=evidence.posterior,
        policy=evidence.policy,
        comparison=evidence.comparison,
        proof=evidence.proof,
    )


def page(
    connection: Connection, key: int, wanted: DecisionFilter, after: int, limit: int
) -> list[Decision]:
    """Those beyond the sequence `after` in the wanted order; 0 starts at either end."""
    # SQLite would read the whole log in order, to save sorting a candidate's one or two rows.
    sequence = decisions.c.sequence + 0 if wanted.candidate_id else decisions.c.sequence
    query = select(decisions).where(decisions.c.program == key)
    if wanted.verdict:
        query = query.where(decisions.c.verdict == wanted.verdict.value)
    if wanted.candidate_id:
        query = query.where(decisions.c.candidate_id == wanted.candidate_id)
    starts, ends = [], []
    if wanted.start_ms is not None:
        starts.append(_count_before(connection, key, wanted.start_ms))
    if wanted.end_ms is not None:
        ends.append(_count_before(connection, key, wanted.end_ms) + 1)
    if after:
        (ends if wanted.newest_first else starts).append(after)
    if starts:
        query = query.where(sequence > max(starts))
    if ends:
        query = query.where(sequence < min(ends))
    query = query.order_by(sequence.desc() if wanted.newest_first else sequence).limit(limit)
    return [_from_row(row) for row in connection.execute(query)]


def _count_before(connection: Connection, key: int, time_ms: int) -> int:
    """Sequences have no gaps and a program's time never steps back, so time needs no index."""
    own = decisions.c.program == key
    last = connection.scalar(select(func.max(decisions.c.sequence)).where(own)) or 0
    time_of = select(decisions.c.time_ms).where(own, decisions.c.sequence == bindparam("at"))
    return bisect_left(
        range(1, last + 1),
        time_ms,
        key=lambda sequence: connection.execute(time_of, {"at": sequence}).scalar_one(),
    )


def of_candidates(
    connection: Connection, key: int, candidate_ids: Collection[str]
) -> dict[str, Decision]:
    """The final decision on each candidate that has one."""
    query = select(decisions).where(
        decisions.c.program == key,
        decisions.c.candidate_id.in_(candidate_ids),
        FINAL,
    )
    return {row.candidate_id: _from_row(row) for row in connection.execute(query)}


def of_runs(connection: Connection, key: int, wanted: Collection[Run]) -> dict[int, list[Decision]]:
    """Each run's decisions in order, by its number. They are found by their candidates' index."""
    candidate_ids = {content.candidate_id for run in wanted for content in run.contents}
    query = select(decisions).where(
        decisions.c.program == key, decisions.c.candidate_id.in_(candidate_ids)
    )
    found: dict[int, list[Decision]] = {run.number: [] for run in wanted}
    for row in sorted(connection.execute(query), key=lambda row: row.sequence):
        if row.run in found:
            found[row.run].append(_from_row(row))
    return found


def runs_of(connection: Connection, key: int, candidate_id: str) -> list[int]:
    """The numbers of the runs in which the candidate has been shown, and has ended."""
    own = decisions.c.program == key, decisions.c.candidate_id == candidate_id
    return list(connection.scalars(select(runs.c.number).join(decisions, _OF_ITS_RUN).where(*own)))


def controls_beaten(
    connection: Connection, key: int, candidate_ids: Collection[str], *, confirmations_only: bool
) -> dict[str, set[str]]:
    """For each candidate, the control payloads of the runs that found it a winner."""
    query = select(decisions, runs.c.control_payload).join(runs, _OF_ITS_RUN)
    query = query.where(decisions.c.program == key, decisions.c.candidate_id.in_(candidate_ids))
    if confirmations_only:
        query = query.where(decisions.c.confirms_sequence > 0)
    beaten: dict[str, set[str]] = {candidate_id: set() for candidate_id in candidate_ids}
    for row in connection.execute(query).all():
        if row.verdict == Verdict.DISCOVERED:
            # An autopilot's candidate meets whoever is champion at the time.
            proof = _from_row(row).proof if row.cause == Cause.BETTER else None
            rival = proof and proof.rival_id and candidates.get(connection, key, proof.rival_id)
            beaten[row.candidate_id].add(rival.payload if rival else row.control_payload)
    return beaten


def tallies(connection: Connection, key: int, control_payload: str | None) -> list[Results]:
    """A search's results: those against this control, or else all of them."""
    result = decisions.c.observations, decisions.c.total, decisions.c.squares
    query = (
        select(runs.c.policy, *result, func.count()).select_from(decisions).join(runs, _OF_ITS_RUN)
    )
    query = query.where(
        decisions.c.program == key, runs.c.policy.is_not(None), decisions.c.observations > 0
    )
    if control_payload is not None:
        query = query.where(runs.c.control_payload == control_payload)
    rows = connection.execute(
        query.group_by(runs.c.policy, *result).order_by(runs.c.policy, *result)
    )
    conditions = load_conditions(connection, key)
    return [conditions[row.policy].results(*row[1:]) for row in rows.all()]


def path(connection: Connection, key: int, numbers: Collection[int]) -> Sequence[Checkpoint]:
    """These runs' checkpoints, by run and in order."""
    query = select(checkpoints).where(checkpoints.c.program == key, checkpoints.c.run.in_(numbers))
    return [
        Checkpoint(row.run, row.resolved, row.time_ms, json.loads(row.evidence))
        for row in connection.execute(query.order_by(checkpoints.c.run, checkpoints.c.resolved))
    ]
