"""The queue: reading, moving and withdrawing candidates."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

from pydantic import JsonValue
from sqlalchemy import Connection

from allocator import limits
from allocator.engine import actions
from allocator.engine.autopilot.results import Role, Standing
from allocator.engine.autopilot.standings import standings
from allocator.engine.candidates import CandidateState, ConfirmationState
from allocator.engine.decisions import Cause, Decision, to_time
from allocator.engine.search.policy import PolicySummary, Posterior
from allocator.engine.search.run import Provisional, SearchRun
from allocator.engine.search.running import candidate_runs
from allocator.engine.settings import Priority
from allocator.engine.validation import Settings, encode_id
from allocator.errors import FailedPrecondition, InvalidInput, PermissionDenied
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
    policy: PolicySummary | None = None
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
        return describe_candidates(connection, program, [row])[0]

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
        return Page(describe_candidates(connection, program, page.items), page.next_page_token)

    return await service.view(program_id, read)


async def reprioritise_candidate(
    service: Service, caller: Caller, program_id: str, candidate_id: str, priority: int
) -> CandidateView:
    rank = _rank_of(priority)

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
        if _withdraw(caller, transaction, row):
            return True
        unconfirmed = row.confirmation == ConfirmationState.NOT_CONFIRMED
        if row.state != CandidateState.WITHDRAWN and not unconfirmed:
            raise FailedPrecondition(f"candidate {candidate_id!r} is already {row.state}")
        return False

    action = "withdraw_candidate"
    await change_candidate(service, caller, action, program_id, candidate_id, withdraw)
    return await get_candidate(service, caller, program_id, candidate_id)


def _withdraw(caller: Caller, transaction: Transaction, row: Candidate) -> bool:
    """Say whether the candidate was queued or being shown."""
    if row.state == CandidateState.QUEUED:
        actions.withdraw_queued(transaction.batch, row.candidate_id)
        return True
    is_last = actions.would_end_program(transaction.state, row.candidate_id)
    if is_last and not caller.may("archive_program"):
        raise PermissionDenied(
            f"{row.candidate_id!r} is the last variant, so withdrawing it would end the test, "
            "which only an admin may do"
        )
    return actions.withdraw_running(transaction.batch, row.candidate_id)


async def withdraw_candidates(
    service: Service, caller: Caller, program_id: str, candidate_ids: Sequence[str]
) -> int:
    """Withdraw those that are queued or running, in one transaction, and count them."""

    def withdraw(transaction: Transaction, rows: Sequence[Candidate]) -> list[str]:
        undecided = (CandidateState.QUEUED, CandidateState.RUNNING)
        rows = [row for row in rows if row.state in undecided]
        return [row.candidate_id for row in rows if _withdraw(caller, transaction, row)]

    action = "withdraw_candidate"
    return await _change_many(service, caller, action, program_id, candidate_ids, withdraw)


async def move_candidates(
    service: Service, caller: Caller, program_id: str, candidate_ids: Sequence[str], *, front: bool
) -> int:
    """Move those that are queued to the front of the queue or to its back, and count them."""

    def move(transaction: Transaction, rows: Sequence[Candidate]) -> list[str]:
        connection, key = transaction.connection, transaction.key
        queued = [row.candidate_id for row in rows if row.state == CandidateState.QUEUED]
        rank = candidates.rank_beyond(connection, key, queued, front=front)
        candidates.change(connection, key, queued, rank=_rank_of(-rank))
        return queued

    action = "reprioritise_candidate"
    return await _change_many(service, caller, action, program_id, candidate_ids, move)


def _rank_of(priority: int) -> int:
    return -_Move.parse({"priority": priority}).priority


async def _change_many(
    service: Service,
    caller: Caller,
    action: str,
    program_id: str,
    candidate_ids: Sequence[str],
    work: Callable[[Transaction, Sequence[Candidate]], Sequence[str]],
) -> int:
    """`work` gives the ids of the candidates that it changed."""
    caller.require(action, program_id)
    distinct = list(dict.fromkeys(candidate_ids))
    if len(distinct) > limits.PAGE_SIZE:
        raise InvalidInput(f"at most {limits.PAGE_SIZE:,} candidates can be changed at once")
    for each in distinct:
        encode_id(each, "candidate_id")

    def change(transaction: Transaction) -> int:
        actions.require_open(transaction.state)
        rows = candidates.get_all(transaction.connection, transaction.key, distinct)
        changed = work(transaction, rows)
        for candidate_id in changed:
            transaction.audit(caller.name, action, candidate_id)
        return len(changed)

    return await service.writer.change(program_id, change)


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


def describe_candidates(
    connection: Connection, program: StoredProgram, rows: Sequence[Candidate]
) -> list[CandidateView]:
    positions = candidates.queue_positions(connection, program.key, rows)
    decided = decisions.of_candidates(connection, program.key, [row.candidate_id for row in rows])
    stale = outdated(connection, program, rows)
    runs = {run.candidate_id: run for run in candidate_runs(program.state)}
    held = {arm.candidate_id: arm for arm in standings(program.state)}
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
            _evidence(
                runs.get(row.candidate_id),
                held.get(row.candidate_id),
                decided.get(row.candidate_id),
            ),
            row.confirmation and ConfirmationState(row.confirmation),
            row.candidate_id in stale,
        )
        for row in rows
    ]


def _evidence(
    run: SearchRun | None, arm: Standing | None, decision: Decision | None
) -> Evidence | None:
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
    if arm:
        lifts = arm.lift, arm.lift_low, arm.lift_high
        posterior = Posterior(1 + lifts[0], 1 + lifts[1], 1 + lifts[2], arm.chance_of_best, *lifts)
        resting = arm.role is Role.RETIRING
        return Evidence(arm.visitors, 0, arm.visitors, arm.conversions, posterior, resting=resting)
    if decision and (decision.policy or decision.posterior or _was_stopped_for_harm(decision)):
        return Evidence(
            decision.visitors,
            decision.visitors - decision.resolved,
            decision.observations,
            decision.total,
            decision.posterior,
            decision.policy,
        )
    return None


def _was_stopped_for_harm(decision: Decision) -> bool:
    """An autopilot's other proofs are promotions, after which the candidate had more visitors."""
    return decision.proof is not None and decision.cause is Cause.GUARDRAIL
