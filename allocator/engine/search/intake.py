"""Where a search sends each new visitor: to a confirmation, or to one of its candidates."""

from collections.abc import Iterator
from functools import cached_property

from allocator.engine.ab.run import AbRun
from allocator.engine.assignments import Assignment, Reason, draw
from allocator.engine.batch import Batch
from allocator.engine.candidates import CandidateState
from allocator.engine.search.loads import Loads
from allocator.engine.search.run import SearchRun
from allocator.engine.search.running import candidate_runs, confirmations
from allocator.engine.search.settings import Search
from allocator.engine.state import Queued


class SearchIntake:
    """Finds a run for each new visitor, starting candidates as they are needed."""

    def __init__(self, batch: Batch, search: Search) -> None:
        self._batch = batch
        self._search = search
        self._tests = confirmations(batch.state)
        self._running = candidate_runs(batch.state)

    def enrol(self, visitor: int, previous: Assignment | None) -> Assignment | Reason:
        now_ms = self._batch.now_ms
        tests = self._tests and [run for run in self._tests if self._is_fresh(previous, run)]
        for test in tests:
            assert test.confirmation
            # A run's number picks a visitor's arm, and its negative their entry to the run.
            if draw(visitor, -test.number) < test.confirmation.traffic_share:
                return test.enrol(visitor, now_ms)

        loads = self._loads
        if loads.crowded and self._can_start():
            loads.add(self._start_next())
        if run := loads.lightest:
            assignment = run.enrol(visitor, now_ms)
            loads.reweigh_lightest()
            return assignment
        if tests:
            return tests[0].enrol(visitor, now_ms)
        return Reason.AT_CAPACITY if self._running else Reason.QUEUE_EMPTY

    def _is_fresh(self, previous: Assignment | None, test: AbRun) -> bool:
        assert test.confirmation
        arms = self._batch.ledger.arms_of(previous.visitor) if previous else ()
        return all(run != test.confirmation.run for run, _ in arms)

    @cached_property
    def _loads(self) -> Loads:
        return Loads(self._running)

    @cached_property
    def _queue(self) -> Iterator[Queued]:
        return self._batch.ledger.queue()

    def _can_start(self) -> bool:
        queued = self._batch.state.counts.queued
        return queued > 0 and len(self._running) < self._search.max_running

    def _start_next(self) -> SearchRun:
        batch, state = self._batch, self._batch.state
        assert state.policy
        candidate = next(self._queue)
        run = SearchRun(
            batch.next_run_number,
            state.settings.window_ms,
            state.settings.default_payload_text,
            candidate.candidate_id,
            candidate.payload,
            state.policy,
        )
        batch.start(run)
        batch.move(candidate.candidate_id, state=CandidateState.RUNNING.value)
        state.counts.queued -= 1
        self._running.append(run)
        return run
