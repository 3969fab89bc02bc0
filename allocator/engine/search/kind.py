"""A search: a queue of candidates, each judged by the thresholds in force when it starts."""

from collections.abc import Callable, Iterator
from functools import partial

from allocator import stats
from allocator.engine.ab.run import AbRun
from allocator.engine.batch import Batch
from allocator.engine.kind import History, Intake, Kind, Preparation, Promoted, Summary
from allocator.engine.runs import RunFactory, RunRecord
from allocator.engine.search import pacing, promotion
from allocator.engine.search.intake import SearchIntake
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.search.run import SearchRun
from allocator.engine.search.settings import Search
from allocator.engine.search.status import default_share, queue_days, search_warnings
from allocator.engine.settings import Program
from allocator.engine.state import State
from allocator.engine.warnings import ProgramWarning
from allocator.errors import FailedPrecondition

# The thresholds do not depend on these.
_NOT_SOLVED_FOR = {"max_running", "max_confirmation_share"}


class SearchKind(Kind[Search]):
    takes_candidates = True

    def prepare(self, state: State) -> Preparation:
        old = state.policy
        # A prior that is stated anew describes candidates against the present control.
        same_prior = old and old.search.prior == self.settings.prior
        return self._solve(state, old.conditions.control_gain if old and same_prior else 0.0)

    def prepare_default(self, state: State, promoted: Promoted | None) -> Preparation:
        gain = promotion.control_gain(self.settings, promoted)
        assert state.policy
        install = None if gain == state.policy.conditions.control_gain else self._solve(state, gain)

        def change_control(batch: Batch) -> str:
            detail = install(batch) if install else ""
            promotion.restart(batch)
            return detail

        return change_control

    def _solve(self, state: State, control_gain: float) -> Preparation:
        search = self.settings
        measured = pacing.measure(state.settings, state.meter, state.counts.queued)
        conditions, solved = promotion.solve_against(search, measured, control_gain)
        stored = solved.to_bytes()
        # Read back, so that this server uses exactly what a restart or another server would.
        solution = stats.Solution.from_bytes(stored)

        def install(batch: Batch) -> str:
            old = batch.state.policy
            new = SolvedPolicy(old.number + 1 if old else 1, search, conditions, solution)
            batch.state.policy = new
            batch.changes.policies.append((new, stored))
            return f"policy {new.number}, candidate cost {new.summary.candidate_cost:.4g}"

        return install

    def is_prepared(self, state: State) -> bool:
        assert state.policy
        both = self.settings, state.policy.search
        if both[0] is both[1]:
            return True
        now, then = (each.model_dump(exclude=_NOT_SOLVED_FOR) for each in both)
        return now == then

    def is_stale(self, state: State) -> bool:
        assert state.policy
        conditions = pacing.measure(state.settings, state.meter, state.counts.queued)
        return pacing.is_stale(state.policy, conditions) or not self.is_prepared(state)

    def check_update(self, state: State, new: Program) -> None:
        assert new.search
        if type(new.search.observer) is not type(self.settings.observer):
            raise FailedPrecondition(
                "a search cannot change between a binary and a numeric metric, or between a lift "
                "and an absolute target, since its history would not carry over; create another "
                "program"
            )

    def intake(self, batch: Batch) -> Intake:
        return SearchIntake(batch, self.settings)

    def restore(self, record: RunRecord, policy: Callable[[int], SolvedPolicy]) -> RunFactory:
        number, window_ms, control, candidate_id, payload, policy_number, _ = record
        if policy_number is None:
            return AbRun.restore(record)
        assert candidate_id
        assert payload
        own = candidate_id, payload, policy(policy_number)
        return partial(SearchRun, number, window_ms, control, *own)

    def summary(self, state: State) -> Summary:
        assert state.policy
        return Summary(default_share(state), queue_days(state), state.policy.summary)

    def warnings(self, state: State, history: History) -> Iterator[ProgramWarning]:
        return search_warnings(state, history)


def require_search(state: State) -> Search:
    """The settings of a program that must be a search."""
    program = state.settings
    if program.search is None:
        raise FailedPrecondition(
            f"program {program.program_id!r} is {program.kind.with_article()}, and this needs a "
            "search"
        )
    return program.search
