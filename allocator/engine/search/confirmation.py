"""The A/B test that confirms a discovery, with error rates that need no prior."""

import json
from typing import Annotated

from pydantic import Field

from allocator import limits
from allocator.engine.ab.run import AbRun, Confirmation
from allocator.engine.ab.settings import AbTest, Design
from allocator.engine.batch import Batch
from allocator.engine.candidates import ConfirmationState
from allocator.engine.decisions import Decision
from allocator.engine.search.kind import require_search
from allocator.engine.search.running import confirmations
from allocator.engine.validation import Settings
from allocator.errors import FailedPrecondition


class ConfirmationSettings(Settings):
    alpha: Annotated[float, Field(ge=1e-12, lt=0.5)] = 0.05
    max_visitors: Annotated[int, Field(ge=1, le=2**53)] | None = None
    traffic_share: Annotated[float, Field(gt=0, le=1)] = 0.5


def confirm(batch: Batch, discovery: Decision, payload: str, wanted: ConfirmationSettings) -> None:
    """Start a frequentist test of a search's discovery against the default payload."""
    state = batch.state
    search = require_search(state)
    if payload == state.settings.default_payload_text:
        raise FailedPrecondition(
            f"candidate {discovery.candidate_id!r} has the default payload, so there is nothing "
            "to compare it with; if it was promoted, demote it first"
        )
    if len(confirmations(state)) >= limits.CONFIRMATIONS:
        raise FailedPrecondition(
            f"{limits.CONFIRMATIONS} confirmations are running, which is the limit; "
            "wait for one to end, or withdraw one"
        )
    goal = {"goal_id": "outcome", "lower_is_better": search.problem.below}
    test = AbTest.parse(
        {
            "variants": [{"candidate_id": discovery.candidate_id, "payload": json.loads(payload)}],
            "goals": [goal | search.metric.as_goal()],
            "alpha": wanted.alpha,
            "msprt": {"max_visitors": wanted.max_visitors or max(20_000, 50 * discovery.resolved)},
        }
    )
    assert discovery.run is not None
    confirmation = Confirmation(discovery.sequence, discovery.run, wanted.traffic_share)
    number, program = batch.next_run_number, state.settings
    control = program.default_payload_text
    batch.start(AbRun(number, program.window_ms, control, test, Design(), confirmation))
    running = ConfirmationState.RUNNING.value
    batch.move(discovery.candidate_id, confirmation=running, confirmation_run=number)
