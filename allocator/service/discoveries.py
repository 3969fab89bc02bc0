"""What can be done with a discovery: confirm it, make it the default, and undo that."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import Connection

from allocator import units
from allocator.engine import actions
from allocator.engine.candidates import CandidateState, ConfirmationState
from allocator.engine.kind import Preparation, Promoted
from allocator.engine.kinds import kind_of
from allocator.engine.search import confirmation
from allocator.engine.search.confirmation import ConfirmationSettings
from allocator.engine.search.kind import require_search
from allocator.engine.validation import encode_id
from allocator.errors import FailedPrecondition, PermissionDenied
from allocator.service.access import Caller
from allocator.service.candidates import CandidateView, change_candidate, get_candidate
from allocator.service.core import Service
from allocator.service.history import StoredHistory
from allocator.service.programs import Revision, revise
from allocator.service.promotions import outdated
from allocator.service.status import ProgramView
from allocator.store import candidates, decisions, retention
from allocator.store.candidates import Candidate
from allocator.store.programs import StoredProgram, update_settings
from allocator.store.runs import load_policy
from allocator.store.transaction import Transaction


async def confirm_candidate(
    service: Service,
    caller: Caller,
    program_id: str,
    candidate_id: str,
    wanted: ConfirmationSettings,
) -> CandidateView:
    """Start a confirmation, unless one is running or has confirmed it against this default."""

    def confirm(transaction: Transaction, row: Candidate) -> bool:
        connection, key = transaction.connection, transaction.key
        bound = require_search(transaction.state).confirmation_share
        _require_discovery(row)
        if (wanted.traffic_share or 0) > bound and not caller.may("update_program"):
            raise PermissionDenied(
                f"a team's confirmations may take up to {units.share(bound, exact=True)} of the "
                f"new visitors (got {units.share(wanted.traffic_share, exact=True)}); an admin "
                "can raise search.max_confirmation_share"
            )
        confirmed = row.confirmation == ConfirmationState.CONFIRMED
        settled = confirmed and not outdated(connection, transaction.program, [row])
        if settled or row.confirmation == ConfirmationState.RUNNING:
            return False
        discovery = decisions.of_candidates(connection, key, [candidate_id])[candidate_id]
        if retention.is_pruned(connection, key, discovery.run):
            raise FailedPrecondition(
                f"the assignments that discovered {candidate_id!r} have been pruned, so its "
                "visitors cannot be told from fresh ones; test it in an A/B program instead"
            )
        runs = decisions.runs_of(connection, key, candidate_id)
        confirmation.confirm(transaction.batch, discovery, row.payload, runs, wanted)
        return True

    await change_candidate(service, caller, "confirm_candidate", program_id, candidate_id, confirm)
    return await get_candidate(service, caller, program_id, candidate_id)


class _NewDefault(NamedTuple):
    payload: str
    owner: Candidate | None
    """The discovery whose payload it is."""
    standing: dict[str, object]
    """The new values for the row of the candidate who is promoted or demoted."""


async def promote_candidate(
    service: Service, caller: Caller, program_id: str, candidate_id: str
) -> ProgramView:
    def promote(
        program: StoredProgram, row: Candidate, stack: list[Candidate]
    ) -> _NewDefault | None:
        _require_discovery(row)
        if row.promotion:
            _require_last(row, stack[0])
            return None
        place, replaced = stack[0].promotion + 1 if stack else 1, program.state.settings
        standing = {"promotion": place, "replaced_payload": replaced.default_payload_text}
        return _NewDefault(row.payload, row, standing)

    return await _change_default(
        service, caller, "promote_candidate", program_id, candidate_id, promote
    )


async def demote_candidate(
    service: Service, caller: Caller, program_id: str, candidate_id: str
) -> ProgramView:
    def demote(program: StoredProgram, row: Candidate, stack: list[Candidate]) -> _NewDefault:
        if not row.promotion:
            raise FailedPrecondition(f"candidate {candidate_id!r} is not promoted")
        _require_last(row, stack[0])
        standing: dict[str, object] = {"promotion": None, "replaced_payload": None}
        return _NewDefault(row.replaced_payload, stack[1] if stack[1:] else None, standing)

    return await _change_default(
        service, caller, "demote_candidate", program_id, candidate_id, demote
    )


async def _change_default(
    service: Service,
    caller: Caller,
    action: str,
    program_id: str,
    candidate_id: str,
    choose: Callable[[StoredProgram, Candidate, list[Candidate]], _NewDefault | None],
) -> ProgramView:
    """`choose` is given the candidate and the latest promotions, the last one first."""
    caller.require(action, program_id)
    encode_id(candidate_id, "candidate_id")

    def plan(connection: Connection, program: StoredProgram) -> Revision | None:
        key, state = program.key, program.state
        actions.require_open(state)
        row = candidates.get(connection, key, candidate_id)
        new = choose(program, row, candidates.latest_promotions(connection, key, 2))
        if new is None:
            return None
        settings = state.settings.with_default(new.payload)
        promoted = _evidence(connection, key, new.owner) if new.owner else None

        def store(transaction: Transaction, prepared: Preparation | None) -> None:
            candidates.change(transaction.connection, key, [candidate_id], **new.standing)
            update_settings(transaction.connection, transaction.program, settings)
            assert prepared
            prepared(transaction.batch)
            transaction.audit(caller.name, action, candidate_id)

        after, history = replace(state, settings=settings), StoredHistory(connection, program)
        return Revision(kind_of(settings).prepare_default(after, history, promoted), store)

    return await revise(service, program_id, plan)


def _evidence(connection: Connection, key: int, row: Candidate) -> Promoted:
    discovery = decisions.of_candidates(connection, key, [row.candidate_id])[row.candidate_id]
    summary = discovery.policy
    return Promoted(discovery, load_policy(connection, key, summary.number) if summary else None)


def _require_discovery(row: Candidate) -> None:
    if row.state != CandidateState.DISCOVERED:
        raise FailedPrecondition(f"candidate {row.candidate_id!r} is {row.state}, not discovered")


def _require_last(row: Candidate, last: Candidate) -> None:
    if last.candidate_id != row.candidate_id:
        raise FailedPrecondition(
            f"candidate {last.candidate_id!r} was promoted after {row.candidate_id!r}; "
            "demote that one first"
        )
