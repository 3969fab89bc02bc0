"""Adding candidates to a program's queue."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from sqlalchemy import Connection

from allocator import limits
from allocator.engine import actions
from allocator.engine.candidates import CandidateState
from allocator.engine.settings import Program, Submission
from allocator.engine.state import State
from allocator.engine.validation import Settings, payload_text
from allocator.errors import AllocatorError, AlreadyExists, Unavailable
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.programs import prepare_if_stale
from allocator.service.routing import require_size
from allocator.store import candidates
from allocator.store.transaction import Transaction

_AUDITED_IDS = 3
# Writing a candidate takes about as long as assigning a visitor, but a large submission must
# leave room in the writer's queue for routers.
_CANDIDATES_PER_ITEM = 2


@dataclass(frozen=True, slots=True)
class Submitted:
    queued: int
    duplicates: int
    warnings: list[str]
    known: frozenset[str]
    """The ids that the program had already."""


class _Submissions(Settings):
    candidates: tuple[Submission, ...]


async def submit_candidates(
    service: Service,
    caller: Caller,
    program_id: str,
    given: Sequence[Mapping[str, Any]],
    *,
    validate_only: bool = False,
) -> Submitted:
    """Queue all the candidates or none. With `validate_only`, say what that would do."""
    caller.require("submit_candidates", program_id)
    require_size(given, "candidates", limits.SUBMITTED_CANDIDATES)
    settings = await service.view(program_id, lambda _, program: program.state.settings)
    rows, warnings = await service.queries.run(partial(_distinct_rows, settings, given))

    def check(connection: Connection, key: int, state: State) -> Submitted:
        actions.require_open(state)
        actions.require_queue(state)
        if state.settings.payload_schema != settings.payload_schema:
            raise Unavailable("the program's payload_schema has just changed; it is safe to retry")
        known = candidates.payloads(connection, key, list(rows))
        for candidate_id, payload in known.items():
            if payload != rows[candidate_id]["payload"]:
                raise _id_taken(candidate_id)
        queued = len(rows) - len(known)
        return Submitted(queued, len(given) - queued, warnings, frozenset(known))

    def enqueue(transaction: Transaction) -> Submitted:
        connection, key = transaction.connection, transaction.key
        first_number = transaction.state.counts.submitted + 1
        done = check(connection, key, transaction.state)
        new = [row for candidate_id, row in rows.items() if candidate_id not in done.known]
        actions.enqueue(transaction.batch, len(new))
        if new:
            now_ms = transaction.batch.now_ms
            candidates.add(connection, key, new, CandidateState.QUEUED, first_number, now_ms)
            names = ", ".join(row["candidate_id"] for row in new[:_AUDITED_IDS])
            more = f" and {len(new) - _AUDITED_IDS:,} more" if new[_AUDITED_IDS:] else ""
            transaction.audit(caller.name, "submit_candidates", names + more)
        return done

    if validate_only:
        return await service.view(program_id, lambda db, found: check(db, found.key, found.state))
    done = await service.writer.change(program_id, enqueue, 1 + len(rows) // _CANDIDATES_PER_ITEM)
    if done.queued:
        # How many there are decides how they share a control. If this fails, upkeep tries again.
        with suppress(AllocatorError):
            await prepare_if_stale(service, program_id)
    return done


def _distinct_rows(
    settings: Program, given: Sequence[Mapping[str, Any]]
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """The rows to store, by id, and the warnings about their payloads."""
    parsed = _Submissions.parse({"candidates": given}).candidates
    warnings = settings.check_payloads([(each.candidate_id, each.payload) for each in parsed])
    rows: dict[str, dict[str, Any]] = {}
    for each in parsed:
        row = {
            "candidate_id": each.candidate_id,
            "payload": payload_text(each.payload),
            "owner": each.owner,
            "description": each.description,
            "rank": -each.priority,
        }
        if rows.setdefault(each.candidate_id, row)["payload"] != row["payload"]:
            raise _id_taken(each.candidate_id)
    return rows, warnings


def _id_taken(candidate_id: str) -> AlreadyExists:
    return AlreadyExists(
        f"the id {candidate_id!r} is taken by a candidate with another payload; give this one "
        "its own id. Nothing was queued"
    )
