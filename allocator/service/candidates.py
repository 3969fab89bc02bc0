"""The queue: reading, moving and withdrawing candidates."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

from pydantic import JsonValue
from sqlalchemy import Connection

from allocator.engine import actions
from allocator.engine.candidates import CandidateState, ConfirmationState
from allocator.engine.decisions import Decision, to_time
from allocator.engine.search.policy import PolicySummary, Posterior
from allocator.engine.search.run import Provisional, SearchRun
from allocator.engine.search.running import candidate_runs
from allocator.engine.settings import Priority
from allocator.engine.validation import Settings, encode_id
from allocator.errors import FailedPrecondition, PermissionDenied
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.paging import Page, Pager
from allocator.service.promotions import outdated
from allocator.store import candidates, decisions
from allocator.store.candidates import Candidate
from allocator.store.programs import StoredProgram
from allocator.store.transaction import Transaction


@dataclass(frozen=True, slots=True)
class Evidence:
    visitors: int
    unresolved_visitors: int
    observations: int
    total: float
    posterior: Posterior | None
    policy: PolicySummary
    accept_at: float | None = None
    reject_past: float | None = None
    resting: bool = False
    provisional: Provisional | None = None


@dataclass(frozen=True, slots=True)
class CandidateView:
    candidate_id: str
    payload: JsonValue
    owner: str
    description: str
    priority: int
    state: CandidateState
    submit_time: datetime
    queue_position: int
    evidence: Evidence | None
    confirmation: ConfirmationState | None
    against_earlier_default: bool


class _Move(Settings):
    priority: Priority


async def get_candidate(
    service: Service, caller: Caller, program_id: str, candidate_id: str
) -> CandidateView:
    caller.require("get_candidate", program_id)
    encode_id(candidate_id, "candidate_id")

    def read(connection: Connection, program: StoredProgram) -> CandidateView:
        row = candidates.get(connection, program.key, candidate_id)
        return _describe(connection, program, [row])[0]

    return await service.view(program_id, read)


async def list_candidates(
    service: Service,
    caller: Caller,
    program_id: str,
    state: CandidateState | None = None,
    page_size: int = 0,
    page_token: str = "",
) -> Page[CandidateView]:
    caller.require("list_candidates", program_id)
    pager = Pager(("candidates", program_id, state), page_size, page_token)

    def read(connection: Connection, program: StoredProgram) -> Page[CandidateView]:
        after = pager.after if page_token else None
        page = pager.cut(
            candidates.page(connection, program.key, state, after, pager.size + 1),
            lambda row: (row.rank, row.number),
            lambda row: len(row.payload) + len(row.owner) + len(row.description),
        )
        return Page(_describe(connection, program, page.items), page.next_page_token)

    return await service.view(program_id, read)


async def reprioritise_candidate(
    service: Service, caller: Caller, program_id: str, candidate_id: str, priority: int
) -> CandidateView:
    rank = -_Move.parse({"priority": priority}).priority

    def move(transaction: Transaction, row: Candidate) -> bool:
        if row.state != CandidateState.QUEUED:
            raise FailedPrecondition(f"candidate {candidate_id!r} is {row.state}, not queued")
        candidates.change(transaction.connection, transaction.key, [candidate_id], rank=rank)
        return bool(row.rank != rank)

    action = "reprioritise_candidate"
    await change_candidate(service, caller, action, program_id, candidate_id, move)
    return await get_candidate(service, caller, program_id, candidate_id)


async def withdraw_candidate(
    service: Service, caller: Caller, program_id: str, candidate_id: str
) -> CandidateView:
    def withdraw(transaction: Transaction, row: Candidate) -> bool:
        if row.state == CandidateState.QUEUED:
            actions.withdraw_queued(transaction.batch, candidate_id)
            return True
        if actions.would_end_program(transaction.state, candidate_id):
            _require_admin(caller, candidate_id)
        if actions.withdraw_running(transaction.batch, candidate_id):
            return True
        unconfirmed = row.confirmation == ConfirmationState.NOT_CONFIRMED
        if row.state != CandidateState.WITHDRAWN and not unconfirmed:
            raise FailedPrecondition(f"candidate {candidate_id!r} is already {row.state}")
        return False

    action = "withdraw_candidate"
    await change_candidate(service, caller, action, program_id, candidate_id, withdraw)
    return await get_candidate(service, caller, program_id, candidate_id)


def _require_admin(caller: Caller, candidate_id: str) -> None:
    if not caller.may("archive_program"):
        raise PermissionDenied(
            f"{candidate_id!r} is the last variant, so withdrawing it would end the test, which "
            "only an admin may do"
        )


async def change_candidate(
    service: Service,
    caller: Caller,
    action: str,
    program_id: str,
    candidate_id: str,
    work: Callable[[Transaction, Candidate], bool],
) -> None:
    """`work` says whether it changed anything, so that a retry leaves no second audit event."""
    caller.require(action, program_id)
    encode_id(candidate_id, "candidate_id")

    def change(transaction: Transaction) -> None:
        actions.require_open(transaction.state)
        if work(transaction, candidates.get(transaction.connection, transaction.key, candidate_id)):
            transaction.audit(caller.name, action, candidate_id)

    await service.writer.change(program_id, change)


def _describe(
    connection: Connection, program: StoredProgram, rows: Sequence[Candidate]
) -> list[CandidateView]:
    positions = candidates.queue_positions(connection, program.key, rows)
    decided = decisions.of_candidates(connection, program.key, [row.candidate_id for row in rows])
    stale = outdated(connection, program, rows)
    runs = {run.candidate_id: run for run in candidate_runs(program.state)}
    return [
        CandidateView(
            row.candidate_id,
            json.loads(row.payload),
            row.owner,
            row.description,
            -row.rank,
            CandidateState(row.state),
            to_time(row.submit_ms),
            positions.get(row.number, 0),
            _evidence(runs.get(row.candidate_id), decided.get(row.candidate_id)),
            row.confirmation and ConfirmationState(row.confirmation),
            row.candidate_id in stale,
        )
        for row in rows
    ]


def _evidence(run: SearchRun | None, decision: Decision | None) -> Evidence | None:
    if run:
        policy, tally = run.policy, (run.tally.observations, run.tally.total)
        accept_at, reject_past = (
            policy.solution.thresholds.bounds(tally[0]) if tally[0] else (None, None)
        )
        return Evidence(
            run.progress.assigned,
            run.unresolved,
            *tally,
            policy.posterior(*tally),
            policy.summary,
            accept_at,
            reject_past,
            resting=run.is_resting,
            provisional=run.provisional,
        )
    if decision and decision.policy:
        return Evidence(
            decision.visitors,
            decision.visitors - decision.resolved,
            decision.observations,
            decision.total,
            decision.posterior,
            decision.policy,
        )
    return None
