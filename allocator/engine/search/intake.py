"""Where a search sends each new visitor: to a confirmation, or to one of its candidates."""

from collections.abc import Container, Iterator, Sequence
from functools import cached_property

from allocator.engine.ab.run import AbRun
from allocator.engine.assignments import Assignment, Reason, draw
from allocator.engine.batch import Batch
from allocator.engine.search.loads import Loads
from allocator.engine.search.member import Member
from allocator.engine.search.run import SearchRun
from allocator.engine.search.running import (
    confirmation_shares,
    pilot_for,
    shared_runs,
    start_candidate,
)
from allocator.engine.search.settings import Search
from allocator.engine.search.shared import SharedRun, owner_of
from allocator.engine.state import Queued

# A large submission waits for thresholds that suit it, rather than crowd a control that is small.
_MOST_OVER_EXPECTED = 4
# The purpose of the draw between controls. No run's number is this large.
_CONTROL_CHOICE = 2**40


class SearchIntake:
    """Finds a run for each new visitor, starting candidates as they are needed."""

    def __init__(self, batch: Batch, search: Search) -> None:
        state = batch.state
        assert state.policy
        conditions = state.policy.conditions
        self._batch, self._now_ms = batch, batch.now_ms
        self._places = search.max_running or conditions.places
        self._sharing = conditions.sharing
        self._is_ready = state.policy.observer.is_ready
        self._tests = confirmation_shares(state)
        self._alone = [run for run in state.runs.values() if isinstance(run, SearchRun)]

    def enrol(
        self, visitors: Sequence[int], returning: Container[int]
    ) -> Sequence[Assignment | Reason]:
        if not self._is_ready and self._batch.state.counts.queued:
            pilot = pilot_for(self._batch)
            return [pilot.enrol(visitor, self._now_ms) for visitor in visitors]
        if not (self._tests or self._alone) and len(self._hosts) == 1:
            return self._hosts[0].enrol_all(visitors, self._now_ms)
        if not (self._tests or self._hosts):
            return [self._enrol_alone(visitor) or self._why_not for visitor in visitors]
        # A shared control draws the arms of all its visitors at once.
        ways = [self._route(visitor, visitor in returning) for visitor in visitors]
        drawn = {}
        for host in {way for way in ways if isinstance(way, SharedRun)}:
            own = [visitor for visitor, way in zip(visitors, ways, strict=True) if way is host]
            drawn[host] = iter(host.enrol_all(own, self._now_ms))
        return [next(drawn[way]) if isinstance(way, SharedRun) else way for way in ways]

    def _route(self, visitor: int, is_returning: bool) -> Assignment | Reason | SharedRun:
        tests = self._open_to(visitor) if self._tests and is_returning else self._tests
        left = 1.0
        for test, share in tests:
            # A run's number picks a visitor's arm, and its negative their entry to the run.
            if left * draw(visitor, -test.number) < share:
                return test.enrol(visitor, self._now_ms)
            left -= share
        # Each shared control, and the candidates that have none, get visitors by their number.
        if hosts := self._hosts:
            taking = sum(len(host.taking) for host in hosts) + len(self._loads)
            point = taking * draw(visitor, _CONTROL_CHOICE)
            for host in hosts:
                point -= len(host.taking)
                if point < 0:
                    return host
        if assignment := self._enrol_alone(visitor):
            return assignment
        return tests[0][0].enrol(visitor, self._now_ms) if tests else self._why_not

    def _enrol_alone(self, visitor: int) -> Assignment | None:
        """A place with one of the candidates that have no shared control, if any has room."""
        loads = self._loads
        room = 0 if self._sharing else self._places - len(self._alone)
        if room > 0 and loads.crowded and self._has_queue(room):
            self._alone.append(run := self._start_next())
            loads.add(run)
        if (lightest := loads.lightest) is None:
            return None
        assignment = lightest.enrol(visitor, self._now_ms)
        loads.reweigh_lightest()
        return assignment

    @property
    def _why_not(self) -> Reason:
        running = len(self._batch.state.runs) > len(self._tests)
        return Reason.AT_CAPACITY if running else Reason.QUEUE_EMPTY

    @cached_property
    def _hosts(self) -> list[SharedRun]:
        """Those that take visitors, once members have rested, resumed and started."""
        hosts = shared_runs(self._batch.state)
        full = self._places == len(self._alone) + sum(len(host.taking) for host in hosts)
        if (hosts or self._sharing) and (not full or any(host.needs_seating for host in hosts)):
            hosts = self._fill_places(hosts)
        return [host for host in hosts if host.taking]

    def _fill_places(self, hosts: list[SharedRun]) -> list[SharedRun]:
        """Members who have rested go ahead of the queue."""
        waiting = [member for host in hosts for member in host.rest()]
        taking = [m for host in hosts for m in host.members.values() if m.is_taking]
        free = max(self._places - len(self._alone), 0) - len(taking)
        for member in waiting[:free] if free >= 0 else taking[free:]:
            member.switch()
        seated = len(taking) + len(waiting)
        room = min(free - len(waiting), _MOST_OVER_EXPECTED * self._sharing - seated)
        while self._has_queue(room):
            run = self._start_next()
            assert isinstance(run, Member)
            run.switch()
            room -= 1
        hosts = shared_runs(self._batch.state)
        for host in hosts:
            host.seat()
        return hosts

    def _open_to(self, visitor: int) -> list[tuple[AbRun, float]]:
        """The confirmations of the discoveries that this visitor has never been part of."""
        been_in = {owner_of(*each) for each in self._batch.ledger.arms_of(visitor)}
        return [
            (test, share)
            for test, share in self._tests
            if test.confirmation
            and been_in.isdisjoint((test.confirmation.run, *test.confirmation.earlier_runs))
        ]

    @cached_property
    def _loads(self) -> Loads:
        return Loads(self._alone)

    @cached_property
    def _queue(self) -> Iterator[Queued]:
        return self._batch.ledger.queue()

    def _has_queue(self, room: int) -> bool:
        return room > 0 and self._batch.state.counts.queued > 0

    def _start_next(self) -> SearchRun:
        self._batch.state.counts.queued -= 1
        return start_candidate(self._batch, *next(self._queue))
