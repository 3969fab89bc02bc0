"""What can be done with a discovery: confirm it, make it the default, and undo that."""

import json

from allocator.engine.candidates import CandidateState
from allocator.engine.search import confirmation
from allocator.engine.search.confirmation import ConfirmationSettings
from allocator.engine.search.kind import require_search
from allocator.engine.settings import Program
from allocator.errors import FailedPrecondition
from allocator.service.access import Caller
from allocator.service.candidates import CandidateView, change_candidate, get_candidate
from allocator.service.core import Service
from allocator.service.status import ProgramView, view_program
from allocator.store import candidates, decisions, retention
from allocator.store.candidates import Candidate
from allocator.store.programs import update_settings
from allocator.store.transaction import Transaction


async def confirm_candidate(
    service: Service,
    caller: Caller,
    program_id: str,
    candidate_id: str,
    wanted: ConfirmationSettings,
) -> CandidateView:
    def confirm(transaction: Transaction, row: Candidate) -> bool:
        require_search(transaction.state)
        _require_discovery(row)
        if row.confirmation:
            return False
        found = decisions.of_candidates(transaction.connection, transaction.key, [candidate_id])
        if retention.is_pruned(transaction.connection, transaction.key, found[candidate_id].run):
            raise FailedPrecondition(
                f"the assignments that discovered {candidate_id!r} have been pruned, so its "
                "visitors cannot be told from fresh ones; test it in an A/B program instead"
            )
        confirmation.confirm(transaction.batch, found[candidate_id], row.payload, wanted)
        return True

    await change_candidate(service, caller, "confirm_candidate", program_id, candidate_id, confirm)
    return await get_candidate(service, caller, program_id, candidate_id)


async def promote_candidate(
    service: Service, caller: Caller, program_id: str, candidate_id: str
) -> ProgramView:
    def promote(transaction: Transaction, row: Candidate) -> bool:
        _require_discovery(row)
        last = candidates.last_promoted(transaction.connection, transaction.key)
        if row.promotion:
            _require_last(row, last)
            return False
        candidates.change(
            transaction.connection,
            transaction.key,
            [candidate_id],
            promotion=last.promotion + 1 if last else 1,
            replaced_payload=transaction.state.settings.default_payload_text,
        )
        _set_default(transaction, row.payload)
        return True

    await change_candidate(service, caller, "promote_candidate", program_id, candidate_id, promote)
    return await view_program(service, program_id)


async def demote_candidate(
    service: Service, caller: Caller, program_id: str, candidate_id: str
) -> ProgramView:
    def demote(transaction: Transaction, row: Candidate) -> bool:
        connection, key = transaction.connection, transaction.key
        if not row.promotion:
            raise FailedPrecondition(f"candidate {candidate_id!r} is not promoted")
        _require_last(row, candidates.last_promoted(connection, key))
        candidates.change(connection, key, [candidate_id], promotion=None, replaced_payload=None)
        _set_default(transaction, row.replaced_payload)
        return True

    await change_candidate(service, caller, "demote_candidate", program_id, candidate_id, demote)
    return await view_program(service, program_id)


def _require_discovery(row: Candidate) -> None:
    if row.state != CandidateState.DISCOVERED:
        raise FailedPrecondition(f"candidate {row.candidate_id!r} is {row.state}, not discovered")


def _require_last(row: Candidate, last: Candidate | None) -> None:
    if last and last.candidate_id != row.candidate_id:
        raise FailedPrecondition(
            f"candidate {last.candidate_id!r} was promoted after {row.candidate_id!r}; "
            "demote that one first"
        )


def _set_default(transaction: Transaction, payload: str) -> None:
    settings = transaction.state.settings.to_dict() | {"default_payload": json.loads(payload)}
    update_settings(transaction.connection, transaction.program, Program.parse(settings))
