"""What to show each visitor."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from allocator.engine.ab.run import AbRun
from allocator.engine.assignments import Answer, Assignment, Reason, draw, visitor_key
from allocator.engine.batch import Batch
from allocator.engine.runs import Run
from allocator.engine.search.loads import Loads
from allocator.engine.search.run import SearchRun
from allocator.engine.state import Phase, Queued

# Purposes of a visitor's draws: a run's number picks the arm, and its negative the entry to it.
_TRAFFIC_SHARE = 0


def assign(batch: Batch, visitor_ids: Sequence[str]) -> list[Answer]:
    """An answer for each visitor, in order."""
    state = batch.state
    visitors = [visitor_key(state.salt, visitor_id) for visitor_id in visitor_ids]
    answers: dict[int | None, Answer] = {None: ("", batch.default(Reason.INVALID_VISITOR_ID))}
    distinct = dict.fromkeys(visitor for visitor in visitors if visitor is not None)

    closed = _closed_because(batch)
    if closed:
        answers |= dict.fromkeys(distinct, ("", batch.default(closed)))
    elif distinct:
        latest = {each.visitor: each for each in batch.ledger.latest(distinct)}
        intake = _Intake(batch)
        for visitor in distinct:
            previous = latest.get(visitor)
            answer = previous and _answer_again(batch, previous)
            answers[visitor] = answer or intake.admit(visitor, previous)
    return [answers[visitor] for visitor in visitors]


def _closed_because(batch: Batch) -> Reason | None:
    state = batch.state
    if state.phase is Phase.ARCHIVED:
        return Reason.ARCHIVED
    if state.phase is Phase.PAUSED:
        return Reason.PAUSED
    return Reason.TEST_ENDED if state.settings.ab_test and not state.runs else None


def _answer_again(batch: Batch, previous: Assignment) -> Answer | None:
    """The answer for a returning visitor, or None if they may be assigned anew."""
    run = batch.state.runs.get(previous.run)
    if run and previous.arm in run.open_arms:
        return previous.assignment_id, run.contents[previous.arm]
    # Until the window ends, what they do may be the old candidate's doing. And no A/B test may
    # count one visitor in two arms.
    if run or not batch.has_ended(previous.deadline_ms):
        return "", batch.default(Reason.CANDIDATE_ENDED)
    return None


class _Intake:
    """Finds a run for each new visitor, starting candidates as they are needed."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._state = batch.state
        self._traffic_share = batch.state.settings.traffic_share
        runs = batch.state.runs.values()
        self._tests = [run for run in runs if isinstance(run, AbRun)]
        self._running = [run for run in runs if isinstance(run, SearchRun)]

    def admit(self, visitor: int, previous: Assignment | None) -> Answer:
        batch, state = self._batch, self._state
        if self._traffic_share < 1 and draw(visitor, _TRAFFIC_SHARE) >= self._traffic_share:
            return "", batch.default(Reason.OUTSIDE_TRAFFIC_SHARE)
        state.meter.visitors += 1

        tests = self._tests and [run for run in self._tests if self._is_fresh(previous, run)]
        for test in tests:
            confirmation = test.confirmation
            if not confirmation or draw(visitor, -test.number) < confirmation.traffic_share:
                return self._enrol(test, visitor, previous)

        loads = self._loads
        if loads.crowded and self._can_start():
            loads.add(self._start_next())
        if run := loads.lightest:
            answer = self._enrol(run, visitor, previous)
            loads.reweigh_lightest()
            return answer
        if tests:
            return self._enrol(tests[0], visitor, previous)
        return "", batch.default(Reason.AT_CAPACITY if self._running else Reason.QUEUE_EMPTY)

    def _enrol(self, run: Run, visitor: int, previous: Assignment | None) -> Answer:
        batch, counts = self._batch, self._state.counts
        assignment = run.enrol(visitor, batch.now_ms)
        batch.changes.assigned.append(assignment)
        if previous:
            batch.changes.replaced.append(previous)
        counts.visitors += 1
        counts.visitors_since_outcome += 1
        return assignment.assignment_id, run.contents[assignment.arm]

    def _is_fresh(self, previous: Assignment | None, test: AbRun) -> bool:
        if previous is None or test.confirmation is None:
            return True
        return not self._batch.ledger.was_in(previous.visitor, test.confirmation.run)

    @cached_property
    def _loads(self) -> Loads:
        return Loads(self._running)

    @cached_property
    def _queue(self) -> Iterator[Queued]:
        return self._batch.ledger.queue()

    def _can_start(self) -> bool:
        search = self._state.settings.search
        assert search
        return self._state.counts.queued > 0 and len(self._running) < search.max_running

    def _start_next(self) -> SearchRun:
        batch, state = self._batch, self._state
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
        state.counts.queued -= 1
        self._running.append(run)
        return run
