"""What people do to a program. Each function checks first, and changes nothing if it raises."""

import json
from typing import Annotated

from pydantic import Field

from allocator import limits
from allocator.engine.ab.run import AbRun, Confirmation
from allocator.engine.ab.settings import AbTest, Design, design_test
from allocator.engine.assignments import CONTROL_ARM
from allocator.engine.batch import Batch
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.runs import Run
from allocator.engine.search.settings import Search
from allocator.engine.state import Phase, State
from allocator.engine.validation import Settings
from allocator.errors import FailedPrecondition


class ConfirmationSettings(Settings):
    alpha: Annotated[float, Field(ge=1e-12, lt=0.5)] = 0.05
    max_visitors: Annotated[int, Field(ge=1, le=2**53)] | None = None
    traffic_share: Annotated[float, Field(gt=0, le=1)] = 0.5


def require_open(state: State) -> None:
    if state.phase is Phase.ARCHIVED:
        raise FailedPrecondition(f"program {state.settings.program_id!r} is archived")


def require_search(state: State) -> Search:
    if state.settings.search is None:
        raise FailedPrecondition(
            f"program {state.settings.program_id!r} is an A/B test, and this needs a search"
        )
    return state.settings.search


def set_phase(batch: Batch, phase: Phase) -> None:
    state = batch.state
    if phase is Phase.ARCHIVED:
        for run, arm in running_arms(state):
            batch.log(run.withdraw(arm))
    else:
        require_open(state)
    state.phase = phase


def enqueue(batch: Batch, count: int) -> None:
    """Take note of new candidates, which the caller adds to the ledger's queue."""
    state = batch.state
    require_open(state)
    require_search(state)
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
    return [
        (run, arm) for run in state.runs.values() for arm in run.open_arms if arm != CONTROL_ARM
    ]


def withdraw_running(batch: Batch, candidate_id: str) -> bool:
    """Stop showing the candidate, and say whether it was being shown."""
    for run, arm in running_arms(batch.state):
        if run.contents[arm].candidate_id == candidate_id:
            batch.log(run.withdraw(arm))
            return True
    return False


def withdraw_queued(batch: Batch, candidate_id: str) -> None:
    batch.state.counts.queued -= 1
    batch.log(Decision(candidate_id, Verdict.WITHDRAWN, Cause.WITHDRAWN))


def start_test(
    batch: Batch, test: AbTest, design: Design, confirmation: Confirmation | None = None
) -> None:
    settings = batch.state.settings
    number, control_payload = batch.next_run_number, settings.default_payload_text
    batch.start(AbRun(number, settings.window_ms, control_payload, test, design, confirmation))


def confirm(batch: Batch, discovery: Decision, payload: str, wanted: ConfirmationSettings) -> None:
    """Start a frequentist test of a search's discovery against the default payload."""
    state = batch.state
    require_open(state)
    search = require_search(state)
    if payload == state.settings.default_payload_text:
        raise FailedPrecondition(
            f"candidate {discovery.candidate_id!r} has the default payload, so there is nothing "
            "to compare it with; if it was promoted, demote it first"
        )
    if sum(isinstance(run, AbRun) for run in state.runs.values()) >= limits.CONFIRMATIONS:
        raise FailedPrecondition(
            f"{limits.CONFIRMATIONS} confirmations are running, which is the limit; "
            "wait for one to end, or withdraw one"
        )
    goal = {
        "goal_id": "outcome",
        "numeric": search.metric.name == "numeric",
        "lower_is_better": search.problem.below,
        "silence_value": search.silence_value,
    }
    test = AbTest.parse(
        {
            "variants": [{"candidate_id": discovery.candidate_id, "payload": json.loads(payload)}],
            "goals": [goal],
            "alpha": wanted.alpha,
            "msprt": {"max_visitors": wanted.max_visitors or max(20_000, 50 * discovery.resolved)},
        }
    )
    assert discovery.run is not None
    confirmation = Confirmation(discovery.sequence, discovery.run, wanted.traffic_share)
    start_test(batch, test, design_test(test), confirmation)
