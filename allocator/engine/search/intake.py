"""Where a search sends each new visitor: to a confirmation, or to one of its candidates."""

from collections.abc import Iterator
from functools import cached_property

from allocator.engine.ab.run import AbRun
from allocator.engine.assignments import Assignment, Reason, draw
from allocator.engine.batch import Batch
from allocator.engine.search.loads import Loads
from allocator.engine.search.run import SearchRun
from allocator.engine.search.running import candidate_runs, confirmation_shares, start_candidate
from allocator.engine.search.settings import Search
from allocator.engine.state import Queued


class SearchIntake:
    """Finds a run for each new visitor, starting candidates as they are needed."""

    def __init__(self, batch: Batch, search: Search) -> None:
        self._batch = batch
        self._search = search
        self._tests = confirmation_shares(batch.state)
        self._running = candidate_runs(batch.state)

    def enrol(self, visitor: int, previous: Assignment | None) -> Assignment | Reason:
        now_ms = self._batch.now_ms
        tests = self._tests and [each for each in self._tests if self._is_fresh(previous, each[0])]
        left = 1.0
        for test, share in tests:
            # A run's number picks a visitor's arm, and its negative their entry to the run.
            if left * draw(visitor, -test.number) < share:
                return test.enrol(visitor, now_ms)
            left -= share

        loads = self._loads
        if loads.crowded and self._can_start():
            loads.add(self._start_next())
        if run := loads.lightest:
            assignment = run.enrol(visitor, now_ms)
            loads.reweigh_lightest()
            return assignment
        if tests:
            return tests[0][0].enrol(visitor, now_ms)
        return Reason.AT_CAPACITY if self._running else Reason.QUEUE_EMPTY

    def _is_fresh(self, previous: Assignment | None, test: AbRun) -> bool:
        assert test.confirmation
        arms = self._batch.ledger.arms_of(previous.visitor) if previous else ()
        seen_in = test.confirmation.run, *test.confirmation.earlier_runs
        return all(run not in seen_in for run, _ in arms)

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
        run = start_candidate(self._batch, *next(self._queue))
        self._batch.state.counts.queued -= 1
        self._running.append(run)
        return run
