"""An A/B program: one run, which starts when the program is created and takes every visitor."""

from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial

from allocator.engine.ab.run import AbRun
from allocator.engine.ab.settings import AbTest, design_test
from allocator.engine.assignments import Assignment, Reason
from allocator.engine.batch import Batch
from allocator.engine.kind import History, Intake, Job, Kind, Preparation, Summary
from allocator.engine.runs import RunFactory, RunRecord
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.settings import Program
from allocator.engine.state import Queued, State
from allocator.engine.warnings import MISMATCH, ProgramWarning, WarningKind
from allocator.errors import FailedPrecondition
from allocator.stats.ab.shrinking import PastLift


class AbKind(Kind[AbTest]):
    takes_candidates = False

    def prepare(self, state: State, history: History) -> Job:
        return partial(self._design, history.past_lifts())

    def _design(self, past: Sequence[PastLift]) -> Preparation:
        test, design = self.settings, design_test(self.settings, past)

        def start(batch: Batch) -> str:
            program = batch.state.settings
            control = program.default_payload_text
            run = AbRun(batch.next_run_number, program.window_ms, control, test, design)
            batch.start(run)
            batch.changes.added += [Queued(c.candidate_id, c.payload) for c in run.contents[1:]]
            batch.state.counts.submitted += len(test.variants)
            return f"a test of {len(test.variants)} variants"

        return start

    def check_update(self, state: State, new: Program) -> None:
        if new.kind != self.settings:
            raise FailedPrecondition(
                "changing an A/B test would void its error rates; create another program"
            )
        if new.outcome_window != state.settings.outcome_window:
            raise FailedPrecondition(
                "an A/B test keeps its outcome_window, since outcomes that were gathered over two "
                "different windows cannot be pooled; create another program"
            )

    def intake(self, batch: Batch) -> Intake:
        return _Everyone(batch)

    def closed_because(self, state: State) -> Reason | None:
        return None if state.runs else Reason.TEST_ENDED

    def restore(self, record: RunRecord, policy: Callable[[int], SolvedPolicy]) -> RunFactory:
        return AbRun.restore(record)

    def summary(self, state: State) -> Summary:
        default = state.settings.default_payload_text
        return Summary(next((run.share_shown(default) for run in state.runs.values()), 1.0))

    def warnings(self, state: State, history: History) -> Iterator[ProgramWarning]:
        if history.run(state.counts.runs).is_mismatched:
            yield MISMATCH
        for message in state.settings.variant_warnings:
            yield ProgramWarning(WarningKind.PAYLOAD_MISMATCH, message)


class _Everyone:
    def __init__(self, batch: Batch) -> None:
        [run] = batch.state.runs.values()
        assert isinstance(run, AbRun)
        self._run = run
        self._now_ms = batch.now_ms

    def enrol(self, visitors: Sequence[int], returning: Container[int]) -> list[Assignment]:
        return [self._run.enrol(visitor, self._now_ms) for visitor in visitors]
