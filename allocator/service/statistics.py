"""Questions about a program's statistics. None of them changes anything."""

from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection

from allocator.engine.ab.results import AbTestResults
from allocator.engine.ab.run import AbRun
from allocator.engine.metrics.base import Results
from allocator.engine.priors import Prior
from allocator.engine.search.kind import require_search
from allocator.engine.search.policy import PolicySummary
from allocator.engine.search.refitting import refit
from allocator.engine.search.status import results_so_far
from allocator.engine.settings import Program
from allocator.engine.state import State
from allocator.engine.validation import encode_id
from allocator.errors import FailedPrecondition
from allocator.planning.plans import Plan, plan
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.history import StoredHistory
from allocator.service.paging import Pager
from allocator.store import candidates
from allocator.store.programs import StoredProgram, load_run
from allocator.store.runs import load_policy

_THRESHOLDS_PER_PAGE = 100_000


@dataclass(frozen=True, slots=True)
class ThresholdsPage:
    policy: PolicySummary
    first_count: int
    accept_at: list[float]
    reject_below: list[float]
    next_page_token: str


@dataclass(frozen=True, slots=True)
class FittedPrior:
    prior: Prior
    candidates: int


async def get_thresholds(
    service: Service,
    caller: Caller,
    program_id: str,
    policy_number: int = 0,
    page_size: int = 0,
    page_token: str = "",
) -> ThresholdsPage:
    caller.require("get_thresholds", program_id)
    size = _THRESHOLDS_PER_PAGE
    pager = Pager((program_id, policy_number), page_size, page_token, default=size, most=size)
    # The token names its policy, so that a solve between two pages cannot mix two sets.
    start, number = pager.after if page_token else (0, policy_number)

    def read(connection: Connection, program: StoredProgram) -> ThresholdsPage:
        require_search(program.state)
        policy = program.state.policy
        assert policy
        if number not in (0, policy.number):
            policy = load_policy(connection, program.key, number)
        thresholds, stop = policy.solution.thresholds, start + pager.size
        return ThresholdsPage(
            policy.summary,
            start + 1,
            thresholds.accept_at[start:stop].tolist(),
            thresholds.reject_below[start:stop].tolist(),
            pager.token(stop, policy.number) if stop < thresholds.horizon else "",
        )

    return await service.view(program_id, read)


async def get_ab_test_results(
    service: Service, caller: Caller, program_id: str, candidate_id: str = ""
) -> AbTestResults:
    caller.require("get_ab_test_results", program_id)

    def read(connection: Connection, program: StoredProgram) -> AbTestResults:
        return load_test(connection, program, candidate_id).monitor.results()

    return await service.view(program_id, read)


def load_test(connection: Connection, program: StoredProgram, candidate_id: str) -> AbRun:
    """An A/B program's test, or in a search this discovery's confirmation."""
    settings, number = program.state.settings, program.state.counts.runs
    if not (settings.search or settings.ab_test):
        raise FailedPrecondition(
            f"program {settings.program_id!r} is {settings.kind.with_article()}, which holds no "
            "A/B test; ask for its gain instead"
        )
    if settings.search:
        if not candidate_id:
            raise FailedPrecondition("this is a search; name a discovery that has a confirmation")
        encode_id(candidate_id, "candidate_id")
        number = candidates.get(connection, program.key, candidate_id).confirmation_run
        if number is None:
            raise FailedPrecondition(f"candidate {candidate_id!r} has had no confirmation")
    run = load_run(connection, program, number)
    assert isinstance(run, AbRun)
    return run


async def plan_program(service: Service, caller: Caller, settings: Program) -> Plan:
    caller.require("plan_program")
    return await service.solves.run(partial(plan, settings))


async def fit_prior(service: Service, caller: Caller, program_id: str) -> FittedPrior:
    caller.require("fit_prior", program_id)

    def read(connection: Connection, program: StoredProgram) -> tuple[State, list[Results]]:
        require_search(program.state)
        return program.state, results_so_far(program.state, StoredHistory(connection, program))

    state, results = await service.view(program_id, read)
    prior = await service.solves.run(partial(refit, state, results))
    return FittedPrior(prior, sum(row.candidates for row in results))
