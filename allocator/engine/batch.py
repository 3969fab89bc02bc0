"""One step of a program: its state, at one instant, gathering the changes of one transaction."""

from collections.abc import Sequence

from allocator.engine.candidates import ConfirmationState
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.runs import NewDefault, Run
from allocator.engine.state import Changes, Ledger, State


class Batch:
    """The state is changed in place: if the changes cannot be stored, it must be thrown away.

    The ledger does not see this batch's own changes, so a batch takes at most one call each of
    `report`, `track`, `count_silence` and `assign`, in that order. Outcomes come first so that no
    visitor is spent on a candidate that they decide.
    """

    def __init__(self, state: State, ledger: Ledger, now_ms: int) -> None:
        self.state = state
        self.ledger = ledger
        self.changes = Changes()
        state.advance(now_ms)
        self.now_ms = state.clock.now_ms

    @property
    def next_run_number(self) -> int:
        return self.state.counts.runs + 1

    def start(self, run: Run, host: Run | None = None) -> None:
        self.state.counts.runs = run.number
        if host:
            host.adopt(run)
        else:
            self.state.runs[run.number] = run
        self.changes.started.append(run)

    def move(self, candidate_id: str, **standing: str | int | None) -> None:
        """Change a candidate's `state`, or the fields of its confirmation or promotion."""
        self.changes.moved.setdefault(candidate_id, {}).update(standing)

    def log(self, decision: Decision) -> None:
        """Append to the decision log, and bring the candidate's standing up to date."""
        counts, found = self.state.counts, decision.verdict is Verdict.DISCOVERED
        counts.decisions += 1
        decision.sequence, decision.time_ms = counts.decisions, self.now_ms
        self.changes.decisions.append(decision)
        if decision.confirms_sequence:
            result = ConfirmationState.CONFIRMED if found else ConfirmationState.NOT_CONFIRMED
            self.move(decision.candidate_id, confirmation=result.value)
        elif decision.cause is not Cause.NEW_CONTROL:
            self.move(decision.candidate_id, state=decision.verdict.value)
            counts.discovered += found
            counts.rejected += decision.verdict is Verdict.REJECTED
            counts.withdrawn += decision.verdict is Verdict.WITHDRAWN

    def settle(self, run: Run, decisions: Sequence[Decision]) -> None:
        """Log the decisions that a run or its members have made, and retire whatever has ended."""
        for decision in decisions:
            self.log(decision)
        run.account(self.state.counts, self.state.meter, decisions)
        for default in run.release_defaults():
            self._change_default(default)
        if decisions or not run.keeps_visitors:
            self.changes.ended += run.release_ended()
        if not run.open_arms:
            del self.state.runs[run.number]
            self.changes.ended.append(run)

    def _change_default(self, default: NewDefault) -> None:
        old = self.state.settings
        self.state.settings, self.changes.new_default = old.with_default(default.payload), True
        for candidate_id in default.demoted:
            self.move(candidate_id, promotion=None, replaced_payload=None)
            self.changes.audited.append(("demote_candidate", candidate_id))
        if default.promoted:
            candidate_id, place = default.promoted
            self.move(candidate_id, promotion=place, replaced_payload=old.default_payload_text)
            self.changes.audited.append(("promote_candidate", candidate_id))

    def withdraw(self, run: Run, arm: int, cause: Cause = Cause.WITHDRAWN) -> None:
        """End one arm of a run or of a member, without a verdict on it."""
        decision = run.withdraw(arm)
        decision.cause = cause
        hosts = (each for each in self.state.runs.values() if run.number in each.members)
        self.settle(next(hosts, run), [decision])
