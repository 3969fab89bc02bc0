"""The A/B test that confirms a discovery, with error rates that need no prior."""

import json
from collections.abc import Collection
from typing import Annotated

from pydantic import Field

from allocator import limits
from allocator.engine.ab.run import Confirmation
from allocator.engine.ab.settings import AbTest
from allocator.engine.batch import Batch
from allocator.engine.decisions import Decision
from allocator.engine.search.kind import require_search
from allocator.engine.search.running import confirmations, start_confirmation
from allocator.engine.validation import Settings
from allocator.errors import FailedPrecondition

_USUAL_SHARE = 0.5


class ConfirmationSettings(Settings):
    alpha: Annotated[float, Field(ge=1e-12, lt=0.5)] = 0.05
    max_visitors: Annotated[int, Field(ge=1, le=2**53)] | None = None
    traffic_share: Annotated[float, Field(gt=0, le=1)] | None = None


def confirm(
    batch: Batch,
    discovery: Decision,
    payload: str,
    runs: Collection[int],
    wanted: ConfirmationSettings,
) -> None:
    """Start a test of a discovery against the default, on visitors from none of its `runs`."""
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
            "goals": [goal | search.primary_metric.as_goal()],
            "alpha": wanted.alpha,
            "msprt": {"max_visitors": wanted.max_visitors or max(20_000, 50 * discovery.resolved)},
        }
    )
    assert discovery.run is not None
    others = tuple(sorted(set(runs) - {discovery.run}))
    share = wanted.traffic_share or min(_USUAL_SHARE, search.confirmation_share)
    start_confirmation(batch, test, Confirmation(discovery.sequence, discovery.run, share, others))
