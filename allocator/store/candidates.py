"""The candidates table."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, Row, func, select, tuple_, update

from allocator.engine.candidates import CandidateState
from allocator.errors import NotFound
from allocator.store.ledger import Sql
from allocator.store.tables import candidates

Candidate = Row[Any]

_IDS_PER_QUERY = 1000


def add(
    connection: Connection,
    key: int,
    rows: Sequence[dict[str, Any]],
    state: CandidateState,
    first_number: int,
    now_ms: int,
) -> None:
    """Each row has a candidate_id and a payload, and may have an owner, description and rank."""
    # A large submission holds up routers for as long as this takes, so it goes to the driver.
    Sql(connection).run_on_rows(
        "INSERT INTO candidates"
        " (program, state, submit_ms, number, candidate_id, payload, owner, description, rank)"
        " SELECT ?, ?, ?, * FROM given",
        "number int8, candidate_id text, payload text, owner text, description text, rank int8",
        [
            (
                *(number, row["candidate_id"], row["payload"]),
                *(row.get("owner", ""), row.get("description", ""), row.get("rank", 0)),
            )
            for number, row in enumerate(rows, first_number)
        ],
        *(key, state.value, now_ms),
    )


def get(connection: Connection, key: int, candidate_id: str) -> Candidate:
    row = connection.execute(
        select(candidates).where(
            candidates.c.program == key, candidates.c.candidate_id == candidate_id
        )
    ).first()
    if row is None:
        raise NotFound(f"the program has no candidate {candidate_id!r}")
    return row


def change(connection: Connection, key: int, candidate_ids: Sequence[str], **values: Any) -> None:
    for start in range(0, len(candidate_ids), _IDS_PER_QUERY):
        named = candidates.c.candidate_id.in_(candidate_ids[start : start + _IDS_PER_QUERY])
        connection.execute(update(candidates).where(candidates.c.program == key, named), values)


def get_all(connection: Connection, key: int, candidate_ids: Sequence[str]) -> list[Candidate]:
    """Those that exist, in the order of these ids."""
    found = {row.candidate_id: row for row in _named(connection, key, candidate_ids, candidates)}
    return [found[each] for each in candidate_ids if each in found]


def payloads(connection: Connection, key: int, candidate_ids: Sequence[str]) -> dict[str, str]:
    """Of those that exist."""
    rows = _named(connection, key, candidate_ids, candidates.c.candidate_id, candidates.c.payload)
    return {row.candidate_id: row.payload for row in rows}


def _named(
    connection: Connection, key: int, candidate_ids: Sequence[str], *columns: Any
) -> Iterator[Row[Any]]:
    for start in range(0, len(candidate_ids), _IDS_PER_QUERY):
        named = candidates.c.candidate_id.in_(candidate_ids[start : start + _IDS_PER_QUERY])
        yield from connection.execute(select(*columns).where(candidates.c.program == key, named))


def rank_beyond(
    connection: Connection, key: int, others_than: Collection[str], *, front: bool
) -> int:
    """A rank that is ahead of all the rest of the queue, or else behind it."""
    query = select(candidates.c.rank).where(
        candidates.c.program == key,
        candidates.c.state == CandidateState.QUEUED.value,
        candidates.c.candidate_id.not_in(others_than),
    )
    order = candidates.c.rank if front else candidates.c.rank.desc()
    end: int | None = connection.scalar(query.order_by(order).limit(1))
    return 0 if end is None else end + (-1 if front else 1)


def page(
    connection: Connection,
    key: int,
    state: CandidateState | None,
    after: Sequence[int] | None,
    limit: int,
) -> Sequence[Candidate]:
    """Queued candidates in queue order, and any others by number. `after` is a rank and number."""
    query = select(candidates).where(candidates.c.program == key)
    if state:
        query = query.where(candidates.c.state == state.value)
    if state is CandidateState.QUEUED:
        order = [candidates.c.rank, candidates.c.number]
    else:
        order = [candidates.c.number]
    if after:
        query = query.where(tuple_(*order) > tuple(after[-len(order) :]))
    return connection.execute(query.order_by(*order).limit(limit)).all()


def queue_positions(
    connection: Connection, key: int, rows: Collection[Candidate]
) -> dict[int, int]:
    """For each of these candidates that is queued, its place by its number."""
    places = [(row.rank, row.number) for row in rows if row.state == CandidateState.QUEUED]
    if not places:
        return {}
    order = candidates.c.rank, candidates.c.number
    queue = (
        select(candidates.c.number, func.row_number().over(order_by=order).label("place"))
        .where(candidates.c.program == key, candidates.c.state == CandidateState.QUEUED.value)
        .where(tuple_(*order) <= max(places))
        .subquery()
    )
    query = select(queue).where(queue.c.number.in_([number for _, number in places]))
    return dict(connection.execute(query).all())


def latest_promotions(connection: Connection, key: int, limit: int) -> list[Candidate]:
    """The candidates whose promotions are in force, the last one first."""
    query = select(candidates).where(candidates.c.program == key, candidates.c.promotion > 0)
    return list(connection.execute(query.order_by(candidates.c.promotion.desc()).limit(limit)))


def last_promoted(connection: Connection, key: int) -> Candidate | None:
    return next(iter(latest_promotions(connection, key, 1)), None)


def clear_promotions(connection: Connection, key: int) -> None:
    connection.execute(
        update(candidates)
        .where(candidates.c.program == key, candidates.c.promotion > 0)
        .values(promotion=None, replaced_payload=None)
    )
