"""What a search does when a promotion, or its undoing, changes the control.

Evidence against two controls cannot be pooled, so whatever is running starts again. And a prior
that describes candidates against the old control is too hopeful against a better one, so later
thresholds allow for the winner's gain. That gain is known only roughly. The favourable end of its
interval is used, because too sceptical a prior costs visitors and too hopeful a one costs errors.
"""

from dataclasses import replace

from allocator.engine.ab.run import AbRun
from allocator.engine.assignments import CANDIDATE_ARM
from allocator.engine.batch import Batch
from allocator.engine.causes import Cause
from allocator.engine.kind import Promoted
from allocator.engine.search.running import (
    candidate_runs,
    confirmations,
    start_candidate,
    start_confirmation,
)
from allocator.engine.search.settings import Search


def control_gain(search: Search, promoted: Promoted | None) -> float:
    """How far this discovery is, at best, from the control that the search's prior describes."""
    if not (promoted and promoted.policy and promoted.discovery.posterior):
        return 0.0
    policy, posterior = promoted.policy, promoted.discovery.posterior
    best = posterior.lower if policy.observer.problem.below else posterior.upper
    earlier = policy.conditions.control_gain if policy.search.prior == search.prior else 0.0
    return earlier + policy.observer.gain_at(best)


def restart(batch: Batch) -> None:
    """Start whatever has an earlier default as its control again, ahead of the queue."""
    state = batch.state
    default = state.settings.default_payload_text
    again = []
    for run in candidate_runs(state) if state.settings.kind.has_control else ():
        control, own = run.contents
        if control.payload != default:
            batch.withdraw(run, CANDIDATE_ARM, Cause.NEW_CONTROL)
            again.append(own)
    for own in again:
        start_candidate(batch, own.candidate_id, own.payload)
    for test in confirmations(state):
        # The promoted candidate's own confirmation goes on, since it measures the promotion.
        if all(content.payload != default for content in test.contents):
            _restart_confirmation(batch, test)


def _restart_confirmation(batch: Batch, old: AbRun) -> None:
    assert old.confirmation
    batch.withdraw(old, CANDIDATE_ARM, Cause.NEW_CONTROL)
    earlier_runs = (*old.confirmation.earlier_runs, old.number)
    start_confirmation(batch, old.test, replace(old.confirmation, earlier_runs=earlier_runs))
