"""Adding candidates to a program's queue."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from allocator import limits
from allocator.engine import actions
from allocator.engine.candidates import CandidateState
from allocator.engine.settings import Submission
from allocator.engine.validation import Settings, payload_text
from allocator.errors import AllocatorError, AlreadyExists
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


class _Submissions(Settings):
    candidates: tuple[Submission, ...]


async def submit_candidates(
    service: Service, caller: Caller, program_id: str, given: Sequence[Mapping[str, Any]]
) -> Submitted:
    caller.require("submit_candidates", program_id)
    require_size(given, "candidates", limits.SUBMITTED_CANDIDATES)
    rows = await service.queries.run(partial(_distinct_rows, given))

    def enqueue(transaction: Transaction) -> int:
        connection, key = transaction.connection, transaction.key
        first_number = transaction.state.counts.submitted + 1
        actions.require_queue(transaction.state)
        known = candidates.payloads(connection, key, list(rows))
        for candidate_id, payload in known.items():
            if payload != rows[candidate_id]["payload"]:
                raise _id_taken(candidate_id)
        new = [row for candidate_id, row in rows.items() if candidate_id not in known]
        actions.enqueue(transaction.batch, len(new))
        if new:
            now_ms = transaction.batch.now_ms
            candidates.add(connection, key, new, CandidateState.QUEUED, first_number, now_ms)
            names = ", ".join(row["candidate_id"] for row in new[:_AUDITED_IDS])
            more = f" and {len(new) - _AUDITED_IDS:,} more" if new[_AUDITED_IDS:] else ""
            transaction.audit(caller.name, "submit_candidates", names + more)
        return len(new)

    queued = await service.writer.change(program_id, enqueue, 1 + len(rows) // _CANDIDATES_PER_ITEM)
    if queued:
        # How many there are decides how they share a control. If this fails, upkeep tries again.
        with suppress(AllocatorError):
            await prepare_if_stale(service, program_id)
    return Submitted(queued, len(given) - queued)


def _distinct_rows(given: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    for each in _Submissions.parse({"candidates": given}).candidates:
        row = {
            "candidate_id": each.candidate_id,
            "payload": payload_text(each.payload),
            "owner": each.owner,
            "description": each.description,
            "rank": -each.priority,
        }
        if rows.setdefault(each.candidate_id, row)["payload"] != row["payload"]:
            raise _id_taken(each.candidate_id)
    return rows


def _id_taken(candidate_id: str) -> AlreadyExists:
    return AlreadyExists(
        f"the id {candidate_id!r} is taken by a candidate with another payload; give this one "
        "its own id. Nothing was queued"
    )
