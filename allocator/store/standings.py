"""Candidates in order of their results, and those that match some words."""

from typing import Any

from sqlalchemy import JSON, ColumnElement, Connection, cast, func, select, type_coerce

from allocator.engine.candidates import ConfirmationState
from allocator.engine.decisions import Decision, Verdict
from allocator.store.candidates import Candidate
from allocator.store.decisions import FINAL, DecisionFilter, page
from allocator.store.tables import candidates, decisions, runs

_OF_THE_CANDIDATE = (decisions.c.program == candidates.c.program) & (
    decisions.c.candidate_id == candidates.c.candidate_id
)
_ESTIMATES = (("posterior", "lift"), ("posterior", "mean"), ("comparison", "lift"))


def _merit(connection: Connection, lower_is_better: bool) -> ColumnElement[Any]:
    """A decision's estimate, with its sign turned so that higher is better."""
    # SQLite reads JSON from text, and would cast it to a number.
    as_json = type_coerce if connection.dialect.name == "sqlite" else cast
    evidence = as_json(decisions.c.evidence, JSON)
    estimate = func.coalesce(*(evidence[path].as_float() for path in _ESTIMATES))
    return -estimate if lower_is_better else estimate


def best_discovery(
    connection: Connection, key: int, lower_is_better: bool, control_payload: str | None
) -> Candidate | None:
    """The one with the best estimate against this control, or else among those that had none.

    A discovery that failed its confirmation is passed over.
    """
    query = (
        select(candidates)
        .select_from(decisions)
        .join(candidates, _OF_THE_CANDIDATE)
        .where(decisions.c.program == key, decisions.c.verdict == Verdict.DISCOVERED.value)
        .where(candidates.c.confirmation.is_distinct_from(ConfirmationState.NOT_CONFIRMED.value))
    )
    if control_payload is None:
        query = query.where(FINAL)
    else:
        its_run = (runs.c.program == key) & (runs.c.number == decisions.c.run)
        query = query.join(runs, its_run).where(runs.c.control_payload == control_payload)
    merit = _merit(connection, lower_is_better)
    order = merit.desc().nulls_last(), decisions.c.sequence
    return connection.execute(query.order_by(*order).limit(1)).first()


def last_win(connection: Connection, key: int, candidate_id: str) -> Decision:
    """A discovery's latest successful confirmation, or else the decision that discovered it."""
    wanted = DecisionFilter(Verdict.DISCOVERED, candidate_id, newest_first=True)
    return page(connection, key, wanted, 0, 1)[0]
