"""A search: a queue of candidates, each judged by the thresholds in force when it starts."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from allocator import stats, units
from allocator.engine.ab.run import AbRun
from allocator.engine.batch import Batch
from allocator.engine.kind import History, Intake, Job, Kind, Preparation, Promoted, Summary
from allocator.engine.metrics.base import Results
from allocator.engine.runs import RunFactory, RunRecord
from allocator.engine.search import promotion, solving
from allocator.engine.search.intake import SearchIntake
from allocator.engine.search.pilot import Pilot
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.search.run import SearchRun
from allocator.engine.search.running import candidate_runs, host_type, pilots
from allocator.engine.search.settings import Search
from allocator.engine.search.shared import SharedRun
from allocator.engine.search.shared_value import SharedValueRun
from allocator.engine.search.status import (
    default_share,
    measured_baseline,
    queue_days,
    results_so_far,
    search_warnings,
)
from allocator.engine.settings import Program
from allocator.engine.state import State
from allocator.engine.warnings import ProgramWarning
from allocator.errors import FailedPrecondition

# The thresholds do not depend on these.
_NOT_SOLVED_FOR = {"max_confirmation_share"}


class SearchKind(Kind[Search]):
    takes_candidates = True

    def prepare(self, state: State, history: History) -> Job:
        old = state.policy
        # A prior that is stated anew describes candidates against the present control.
        same_prior = old and old.search.prior == self.settings.prior
        gain = old.conditions.control_gain if old and same_prior else 0.0
        return partial(self._solve, state, gain, self._lessons(state, history))

    def prepare_default(self, state: State, history: History, promoted: Promoted | None) -> Job:
        gain, lessons = (
            promotion.control_gain(self.settings, promoted),
            self._lessons(state, history),
        )
        assert state.policy
        unchanged = gain == state.policy.conditions.control_gain

        def job() -> Preparation:
            install = None if unchanged else self._solve(state, gain, lessons)

            def change_control(batch: Batch) -> str:
                detail = install(batch) if install else ""
                promotion.restart(batch)
                return detail

            return change_control

        return job

    def _lessons(self, state: State, history: History) -> Sequence[Results]:
        """What a prior is learned from, if the search states none."""
        return () if self.settings.prior else results_so_far(state, history, any_control=True)

    def _solve(self, state: State, control_gain: float, lessons: Sequence[Results]) -> Preparation:
        search = self.settings
        conditions, solved = solving.solve(state, search, control_gain, lessons)
        stored = solved.to_bytes()
        # Read back, so that this server uses exactly what a restart or another server would.
        solution = stats.Solution.from_bytes(stored)

        def install(batch: Batch) -> str:
            old = batch.state.policy
            new = SolvedPolicy(old.number + 1 if old else 1, search, conditions, solution)
            batch.state.policy = new
            batch.changes.policies.append((new, stored))
            for pilot in pilots(batch.state) if new.observer.is_ready else ():
                pilot.close()
                batch.settle(pilot, ())
            cost = units.estimate(new.summary.candidate_cost)
            return f"policy {new.number}, candidate cost {cost}"

        return install

    def is_prepared(self, state: State) -> bool:
        assert state.policy
        both = self.settings, state.policy.search
        if both[0] is both[1]:
            return True
        # Only a shared control makes the thresholds depend on a stated number of candidates.
        any_number = both[0].max_running and not both[0].observer.shares_control
        ignored = _NOT_SOLVED_FOR | ({"max_running"} if any_number else set())
        now, then = (each.model_dump(exclude=ignored) for each in both)
        return now == then

    def is_stale(self, state: State) -> bool:
        return solving.is_stale(state, self.settings) or not self.is_prepared(state)

    def check_update(self, state: State, new: Program) -> None:
        assert new.search
        then, now = (
            (type(each.observer), each.primary_metric.name, each.primary_metric.event)
            for each in (self.settings, new.search)
        )
        if then != now:
            raise FailedPrecondition(
                "a search cannot change between a binary and a numeric metric, or between a lift "
                "and an absolute target, or change its event, its aggregation or whether it "
                "compares pairs, since its history would not carry over; create another program"
            )

    def intake(self, batch: Batch) -> Intake:
        return SearchIntake(batch, self.settings)

    def restore(self, record: RunRecord, policy: Callable[[int], SolvedPolicy]) -> RunFactory:
        number, window_ms, control, candidate_id, payload, policy_number, definition = record
        for host in (SharedRun, SharedValueRun):
            if definition == host.DEFINITION:
                return partial(host, number, window_ms, control)
        if definition and "pilot" in definition:
            own = definition["pilot"], definition["silence"]
            return partial(Pilot, number, window_ms, control, *own)
        if policy_number is None:
            return AbRun.restore(record)
        assert candidate_id
        assert payload
        solved = policy(policy_number)
        run_type = host_type(solved).member_type if solved.conditions.sharing else SearchRun
        return partial(run_type, number, window_ms, control, candidate_id, payload, solved)

    def summary(self, state: State) -> Summary:
        policy = state.policy
        assert policy
        return Summary(
            default_share(state),
            queue_days(state),
            policy.summary,
            sum(run.is_resting for run in candidate_runs(state)),
            self.settings.max_running or policy.conditions.places,
            self.settings.baseline or measured_baseline(state),
            policy.observer.question.prior,
        )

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
