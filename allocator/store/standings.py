"""Candidates in order of their results, and those that match some words."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any

from sqlalchemy import (
    JSON,
    ColumnElement,
    Connection,
    cast,
    desc,
    exists,
    func,
    or_,
    select,
    type_coerce,
)

from allocator.engine.candidates import CandidateState, ConfirmationState
from allocator.engine.decisions import Decision, Verdict
from allocator.store.candidates import Candidate
from allocator.store.decisions import FINAL, DecisionFilter, page
from allocator.store.tables import candidates, decisions, runs

SORTED_DECISIONS = 20_000

_OF_THE_CANDIDATE = (decisions.c.program == candidates.c.program) & (
    decisions.c.candidate_id == candidates.c.candidate_id
)
_ESTIMATES = (("posterior", "lift"), ("posterior", "mean"), ("comparison", "lift"))


class Order(StrEnum):
    OLDEST = auto()
    """Among queued candidates alone, this is the order in which they will start."""
    NEWEST = auto()
    BEST = auto()
    VISITORS = auto()


@dataclass(frozen=True, slots=True)
class CandidateFilter:
    state: CandidateState | None = None
    words: str = ""
    """Each must occur in the candidate's id, payload, owner or description, in either case."""


def _conditions(
    connection: Connection, key: int, wanted: CandidateFilter
) -> Iterator[ColumnElement[bool]]:
    column = candidates.c

    def holds(text: ColumnElement[str], word: str) -> ColumnElement[bool]:
        # SQLite ignores case by itself, though only of ASCII letters, and lower() is slow.
        contains = text.contains if connection.dialect.name == "sqlite" else text.icontains
        return contains(word, autoescape=True)

    yield column.program == key
    if wanted.state:
        yield column.state == wanted.state.value
    for word in wanted.words.split():
        cases = {word} if word.isascii() else {word, word.lower(), word.upper(), word.capitalize()}
        plain = column.candidate_id, column.owner, column.description
        yield or_(
            *(holds(column.payload, json.dumps(each, ensure_ascii=False)[1:-1]) for each in cases),
            *(holds(text, each) for text in plain for each in cases),
        )


def count(connection: Connection, key: int, wanted: CandidateFilter) -> int:
    query = (
        select(func.count()).select_from(candidates).where(*_conditions(connection, key, wanted))
    )
    return connection.execute(query).scalar_one()


def among(
    connection: Connection, key: int, wanted: CandidateFilter, candidate_ids: Collection[str]
) -> set[str]:
    """Those of these candidates that match."""
    named = candidates.c.candidate_id.in_(candidate_ids)
    # Given the state, SQLite would read all that are in it, and not just these few.
    conditions = _conditions(connection, key, CandidateFilter(words=wanted.words))
    query = select(candidates.c.candidate_id, candidates.c.state).where(named, *conditions)
    rows = connection.execute(query)
    return {row.candidate_id for row in rows if wanted.state in (None, row.state)}


def by_age(
    connection: Connection, key: int, wanted: CandidateFilter, order: Order, limit: int
) -> list[str]:
    """The ids of the first candidates that match, the oldest or the newest."""
    columns: list[ColumnElement[Any]] = [candidates.c.number]
    if order is Order.NEWEST:
        columns = [candidates.c.number.desc()]
    elif wanted.state is CandidateState.QUEUED:
        columns = [candidates.c.rank, candidates.c.number]
    query = select(candidates.c.candidate_id).where(*_conditions(connection, key, wanted))
    return list(connection.scalars(query.order_by(*columns).limit(limit)))


def by_result(
    connection: Connection,
    key: int,
    wanted: CandidateFilter,
    order: Order,
    limit: int,
    *,
    lower_is_better: bool,
) -> dict[str, float]:
    """The decided candidates that match and have the highest figures, with those figures.

    No index holds the figures, so this reads only the discoveries and the latest decisions.
    """
    figure = _merit(connection, lower_is_better) if order is Order.BEST else decisions.c.resolved
    own = decisions.c.program == key
    last = connection.scalar(select(func.max(decisions.c.sequence)).where(own)) or 0
    matches = exists().where(_OF_THE_CANDIDATE, *_conditions(connection, key, wanted))
    query = select(decisions.c.candidate_id, figure.label("figure")).where(own, FINAL)
    if wanted != CandidateFilter():
        query = query.where(matches)
    query = query.order_by(desc("figure").nulls_last(), decisions.c.sequence).limit(limit)
    parts = [decisions.c.verdict == Verdict.DISCOVERED.value]
    if wanted.state is not CandidateState.DISCOVERED:
        parts.append(decisions.c.sequence > last - SORTED_DECISIONS)
    rows = (row for part in parts for row in connection.execute(query.where(part)))
    return {row.candidate_id: row.figure for row in rows if row.figure is not None}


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
