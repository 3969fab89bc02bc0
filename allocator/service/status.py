"""A program as its users see it. The types mirror `program.proto`."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection

from allocator.engine.actions import running_arms
from allocator.engine.decisions import to_time
from allocator.engine.kinds import kind_of
from allocator.engine.priors import Prior
from allocator.engine.search.policy import PolicySummary
from allocator.engine.settings import Program
from allocator.engine.state import Phase
from allocator.engine.warnings import ProgramWarning, attribute_warnings, tracking_warnings
from allocator.service.briefing import Briefing, brief
from allocator.service.core import Service
from allocator.service.history import StoredHistory
from allocator.service.promotions import promotion_warnings
from allocator.store import candidates
from allocator.store.programs import StoredProgram


@dataclass(frozen=True, slots=True)
class ProgramStatus:
    visitors: int
    outcomes: int
    unresolved_visitors: int
    queued: int
    running: int
    discovered: int
    rejected: int
    withdrawn: int
    queue_days: float | None
    policy: PolicySummary | None
    promoted_candidate_id: str
    warnings: tuple[ProgramWarning, ...]
    winner: str
    default_share: float
    voided_visitors: int
    resting: int
    max_running: int
    baseline: float | None
    prior: Prior | None
    briefing: Briefing


@dataclass(frozen=True, slots=True)
class ProgramView:
    settings: Program
    state: Phase
    create_time: datetime
    status: ProgramStatus

    @property
    def takes_candidates(self) -> bool:
        return kind_of(self.settings).takes_candidates

    @property
    def finished(self) -> bool:
        """Whether it is active, but has nothing left to test and can get nothing more."""
        return self.state is Phase.ACTIVE and not (self.takes_candidates or self.status.running)


def describe(service: Service, connection: Connection, program: StoredProgram) -> ProgramView:
    state, counts = program.state, program.state.counts
    promoted = candidates.last_promoted(connection, program.key)
    kind, history = (
        kind_of(state.settings),
        StoredHistory(connection, program, service.recollections),
    )
    summary, warnings = kind.summary(state), list[ProgramWarning]()
    enrolling = state.settings.traffic_share if state.phase is Phase.ACTIVE else 0
    default_share = 1 - enrolling * (1 - summary.default_share)
    if state.phase is not Phase.ARCHIVED:
        warnings += [*tracking_warnings(state), *kind.warnings(state, history)]
        unstored = service.committer.unstored_faults(state.settings.program_id)
        warnings += attribute_warnings(state, unstored)
        if promoted:
            warnings += promotion_warnings(connection, program, promoted, default_share)
    status = ProgramStatus(
        visitors=counts.visitors,
        outcomes=counts.outcomes,
        unresolved_visitors=sum(run.unresolved for run in state.runs.values()),
        queued=counts.queued,
        running=len(running_arms(state)) if summary.running is None else summary.running,
        discovered=counts.discovered,
        rejected=counts.rejected,
        withdrawn=counts.withdrawn,
        queue_days=summary.queue_days,
        policy=summary.policy,
        promoted_candidate_id=promoted.candidate_id if promoted else "",
        warnings=tuple(warnings),
        winner=state.settings.kind.winner,
        default_share=default_share,
        voided_visitors=counts.voided,
        resting=summary.resting,
        max_running=summary.max_running,
        baseline=summary.baseline,
        prior=summary.prior,
        briefing=brief(connection, program, warnings),
    )
    return ProgramView(state.settings, state.phase, to_time(program.create_ms), status)


async def view_program(service: Service, program_id: str) -> ProgramView:
    return await service.view(program_id, lambda *snapshot: describe(service, *snapshot))
