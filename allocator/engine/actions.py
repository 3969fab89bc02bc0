"""What people do to a program. Each function checks first, and changes nothing if it raises."""

from allocator import limits
from allocator.engine import silence
from allocator.engine.assignments import CONTROL_ARM
from allocator.engine.batch import Batch
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.kinds import kind_of
from allocator.engine.runs import Run
from allocator.engine.state import Phase, State
from allocator.errors import FailedPrecondition


def require_open(state: State) -> None:
    if state.phase is Phase.ARCHIVED:
        raise FailedPrecondition(f"program {state.settings.program_id!r} is archived")


def require_queue(state: State) -> None:
    program = state.settings
    if not kind_of(program).takes_candidates:
        raise FailedPrecondition(
            f"program {program.program_id!r} is {program.kind.with_article()}, which has no queue; "
            "this needs a search or an autopilot"
        )


def set_phase(batch: Batch, phase: Phase) -> None:
    """Pause, resume or archive. No window ends during a pause, and a grace follows it."""
    state = batch.state
    if phase is Phase.ARCHIVED:
        for run, arm in running_arms(state):
            batch.withdraw(run, arm)
        for run in list(state.runs.values()):
            run.close()
            batch.settle(run, [])
        state.tracking.spell = None
    else:
        require_open(state)
    state.phase = phase
    if phase is Phase.PAUSED:
        state.clock.hold()
    silence.release(batch, state.clock.grace_ms)


def enqueue(batch: Batch, count: int) -> None:
    """Take note of new candidates, which the caller adds to the ledger's queue."""
    state = batch.state
    require_open(state)
    require_queue(state)
    if state.counts.queued + count > limits.QUEUED_CANDIDATES:
        raise FailedPrecondition(
            f"the queue holds {state.counts.queued:,} candidates, and {count:,} more would pass "
            f"its limit of {limits.QUEUED_CANDIDATES:,}"
        )
    state.counts.submitted += count
    state.counts.queued += count
    state.meter.candidates += count


def running_arms(state: State) -> list[tuple[Run, int]]:
    """Where each candidate that is being shown is to be found."""
    return [(run, arm) for run in state.every_run() for arm in run.open_arms if arm != CONTROL_ARM]


def would_end_program(state: State, candidate_id: str) -> bool:
    """Whether this is the last candidate of a program that can get no others."""
    shown = [run.contents[arm].candidate_id for run, arm in running_arms(state)]
    return shown == [candidate_id] and not kind_of(state.settings).takes_candidates


def withdraw_running(batch: Batch, candidate_id: str) -> bool:
    """Stop showing the candidate, and say whether it was being shown."""
    for run, arm in running_arms(batch.state):
        if run.contents[arm].candidate_id == candidate_id:
            batch.withdraw(run, arm)
            return True
    return False


def withdraw_queued(batch: Batch, candidate_id: str) -> None:
    batch.state.counts.queued -= 1
    batch.log(Decision(candidate_id, Verdict.WITHDRAWN, Cause.WITHDRAWN))
