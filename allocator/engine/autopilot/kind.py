"""An autopilot: traffic follows the evidence, and the default changes only on proof."""

from collections.abc import Callable, Iterator
from functools import partial

from allocator import units
from allocator.engine.autopilot.host import MOST_TRIED, Host
from allocator.engine.autopilot.intake import AutopilotIntake
from allocator.engine.autopilot.member import Member
from allocator.engine.autopilot.periods import FIRST_DEFAULT_ARM
from allocator.engine.autopilot.replanning import take
from allocator.engine.autopilot.results import ReignCause
from allocator.engine.autopilot.run import AutopilotRun
from allocator.engine.autopilot.settings import Autopilot
from allocator.engine.autopilot.standings import host_of
from allocator.engine.autopilot.succession import crown
from allocator.engine.autopilot.weights import next_shares
from allocator.engine.batch import Batch
from allocator.engine.kind import History, Intake, Job, Kind, Promoted, Summary
from allocator.engine.runs import RunFactory, RunRecord
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.settings import Program
from allocator.engine.state import State
from allocator.engine.warnings import ProgramWarning, WarningKind
from allocator.errors import FailedPrecondition

_FIXED = ("metric", "lower_is_better", "guardrails")
_FEWEST_CANDIDATES = 5


class AutopilotKind(Kind[Autopilot]):
    takes_candidates = True

    def prepare(self, state: State, history: History) -> Job:
        return lambda: self._follow_settings

    def _follow_settings(self, batch: Batch) -> str:
        if host := host_of(batch.state):
            host.follow(self.settings, batch.state.settings.window_ms)
        return ""

    def is_prepared(self, state: State) -> bool:
        host = host_of(state)
        return host is None or (host.settings, host.window_ms) == (
            self.settings,
            state.settings.window_ms,
        )

    def is_stale(self, state: State) -> bool:
        # The first visitor may come between an update's plan and its storing.
        return not self.is_prepared(state)

    def prepare_default(self, state: State, history: History, promoted: Promoted | None) -> Job:
        return lambda: partial(_crown_by_hand, promoted)

    def check_update(self, state: State, new: Program) -> None:
        if not state.runs:
            return
        if new.default_payload_text != state.settings.default_payload_text:
            raise FailedPrecondition(
                "an autopilot that has had visitors chooses its own default_payload; submit this "
                "one as a candidate, or create another program"
            )
        for name in _FIXED:
            if getattr(new.kind, name) != getattr(self.settings, name):
                raise FailedPrecondition(
                    f"an autopilot that has had visitors keeps its {name}, since its evidence "
                    "would not carry over; create another program"
                )

    def intake(self, batch: Batch) -> Intake:
        if (host := host_of(batch.state)) is None:
            program = batch.state.settings
            facts = batch.next_run_number, program.window_ms, program.default_payload_text
            batch.start(
                host := AutopilotRun(
                    RunRecord(*facts, definition={"autopilot": self.settings.text})
                )
            )
        return AutopilotIntake(batch, host)

    def restore(self, record: RunRecord, policy: Callable[[int], SolvedPolicy]) -> RunFactory:
        return partial(Member if record.definition == Member.DEFINITION else AutopilotRun, record)

    def summary(self, state: State) -> Summary:
        host = host_of(state)
        if host is None:
            return Summary(1.0, running=0)
        default, shares = state.settings.default_payload_text, next_shares(state, host)
        contents = ((host.content_of(arm), share) for arm, share in shares.items())
        shown = sum(share for each, share in contents if each and each.payload == default)
        return Summary(shown, running=_undecided(host))

    def warnings(self, state: State, history: History) -> Iterator[ProgramWarning]:
        host, queued = host_of(state), state.counts.queued
        if host and queued and host.tried(state.counts) >= MOST_TRIED:
            yield ProgramWarning(
                WarningKind.QUEUE_RUNNING_DRY,
                f"It has tried {units.count(MOST_TRIED, 'candidate')}, which is an autopilot's "
                "limit. Create another, with the champion as its default.",
            )
        elif not self.settings.pinned and _runs_low(host, queued):
            yield ProgramWarning(
                WarningKind.QUEUE_RUNNING_DRY,
                "The queue is empty, and few candidates are left to try. Submit more candidates.",
            )


def _runs_low(host: Host | None, queued: int) -> bool:
    """Whether it has a use for more candidates, and has few left to try."""
    if queued or host is None:
        return not queued
    return host.memory.wants_more and _undecided(host) < _FEWEST_CANDIDATES


def _undecided(host: Host) -> int:
    """How many of its candidates have had no decision."""
    return sum(each.tally.held and not each.tally.decision for each in host.members.values())


def _crown_by_hand(promoted: Promoted | None, batch: Batch) -> str:
    """Follow an admin's promotion, or its undoing. The settings have the new default already."""
    host = host_of(batch.state)
    assert host
    line, arm = host.memory.line, FIRST_DEFAULT_ARM
    undone = promoted is None or promoted.discovery.candidate_id in line.promoted
    if undone and (champion := host.member_at(line.champion)):
        champion.end()
    if promoted:
        wanted = promoted.discovery.candidate_id
        found = (arm for arm in host.held() if host.id_at(arm) == wanted)
        arm = next(found, 0) or take(batch, host, wanted, batch.state.settings.default_payload_text)
        host.tallies[arm].decision = host.tallies[arm].decision or promoted.discovery.sequence
    cause = ReignCause.UNDONE if undone else ReignCause.APPROVED
    batch.changes.checkpoints.append(crown(host, arm, cause, batch.now_ms))
    batch.settle(host, [])
    return ""
