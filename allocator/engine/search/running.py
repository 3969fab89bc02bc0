"""What a search has under way, and how each type of run is started."""

from allocator.engine.ab.run import AbRun, Confirmation
from allocator.engine.ab.settings import AbTest, Design
from allocator.engine.batch import Batch
from allocator.engine.candidates import CandidateState, ConfirmationState
from allocator.engine.search.pilot import Pilot
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.search.run import SearchRun
from allocator.engine.search.shared import SharedRun
from allocator.engine.search.shared_value import SharedValueRun
from allocator.engine.state import State


def candidate_runs(state: State) -> list[SearchRun]:
    """The runs of the candidates that are between their thresholds, oldest first."""
    alone = [run for run in state.runs.values() if isinstance(run, SearchRun)]
    return alone + [member for host in shared_runs(state) for member in host.members.values()]


def shared_runs(state: State) -> list[SharedRun]:
    """One, unless the default or the window has been updated while candidates were running."""
    return [run for run in state.runs.values() if isinstance(run, SharedRun)]


def confirmations(state: State) -> list[AbRun]:
    """The A/B tests of discoveries that are running, oldest first."""
    return [run for run in state.runs.values() if isinstance(run, AbRun)]


def pilots(state: State) -> list[Pilot]:
    """One while a numeric metric's sd is being learned, or more after an update of the default."""
    return [run for run in state.runs.values() if isinstance(run, Pilot)]


def pilot_for(batch: Batch) -> Pilot:
    """The pilot with the present window and default, started if there is none."""
    program = batch.state.settings
    present = program.window_ms, program.default_payload_text
    for pilot in pilots(batch.state):
        if (pilot.window_ms, pilot.contents[0].payload) == present:
            return pilot
    first = next(batch.ledger.queue()).candidate_id
    batch.start(pilot := Pilot(batch.next_run_number, *present, first, program.metrics[0].silence))
    return pilot


def host_type(policy: SolvedPolicy) -> type[SharedRun]:
    """What hosts the candidates that share a control under these thresholds."""
    return SharedValueRun if policy.observer.worth else SharedRun


def start_candidate(batch: Batch, candidate_id: str, payload: str) -> SearchRun:
    """Start a run with the present thresholds, window and control."""
    state, program = batch.state, batch.state.settings
    assert state.policy
    host = _host(batch, host_type(state.policy)) if state.policy.conditions.sharing else None
    common = batch.next_run_number, program.window_ms, program.default_payload_text
    run = (host.member_type if host else SearchRun)(*common, candidate_id, payload, state.policy)
    batch.start(run, host)
    batch.move(candidate_id, state=CandidateState.RUNNING.value)
    return run


def _host(batch: Batch, new: type[SharedRun]) -> SharedRun:
    """The run that a new candidate joins, started if there is none."""
    program = batch.state.settings
    common = batch.next_run_number, program.window_ms, program.default_payload_text
    for host in shared_runs(batch.state):
        if host.can_adopt(*common, program.metrics[0].silence):
            return host
    batch.start(host := new(*common))
    return host


def start_confirmation(batch: Batch, test: AbTest, confirmation: Confirmation) -> None:
    """Start the test of a discovery against the present default."""
    number, program = batch.next_run_number, batch.state.settings
    control = program.default_payload_text
    batch.start(AbRun(number, program.window_ms, control, test, Design(), confirmation))
    running = ConfirmationState.RUNNING.value
    batch.move(test.variants[0].candidate_id, confirmation=running, confirmation_run=number)


def confirmation_shares(state: State) -> list[tuple[AbRun, float]]:
    """Each confirmation, with the share of fresh new visitors that it takes.

    Each takes its own share of what the older ones leave. Together they are scaled to stay within
    the program's bound, or within the largest share that an admin has given to one of them.
    """
    assert state.settings.search
    bound, left, shares = state.settings.search.confirmation_share, 1.0, []
    for test in confirmations(state):
        assert test.confirmation
        bound = max(bound, test.confirmation.traffic_share)
        shares.append((test, left * test.confirmation.traffic_share))
        left -= shares[-1][1]
    scale = bound / max(1 - left, bound)
    return [(test, scale * share) for test, share in shares]
