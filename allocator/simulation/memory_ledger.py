"""The engine's ledger, in memory."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence

from allocator.engine.assignments import Assignment
from allocator.engine.state import Changes, Queued


class MemoryLedger:
    """It hands out the assignments themselves, so a report needs no writing back."""

    def __init__(self) -> None:
        self.queued: deque[Queued] = deque()
        self._runs: dict[int, list[Assignment]] = {}
        self._latest: dict[int, Assignment] = {}

    def latest(self, visitors: Collection[int]) -> list[Assignment]:
        return [self._latest[visitor] for visitor in visitors if visitor in self._latest]

    def at(self, places: Collection[tuple[int, int]]) -> list[Assignment]:
        return [each for run, position in places for each in self.following(run, position, 1)]

    def following(self, run: int, position: int, limit: int) -> Sequence[Assignment]:
        return self._runs.get(run, [])[position : position + limit]

    def arms_of(self, visitor: int) -> Collection[tuple[int, int]]:
        every = (each for run in self._runs.values() for each in run)
        return [(each.run, each.arm) for each in every if each.visitor == visitor]

    def queue(self) -> Iterator[Queued]:
        return iter(self.queued)

    def apply(self, changes: Changes) -> None:
        for run in changes.started:
            self._runs[run.number] = []
        while self.queued and self.queued[0].candidate_id in changes.moved:
            self.queued.popleft()
        for assignment in changes.assigned:
            self._runs[assignment.run].append(assignment)
            self._latest[assignment.visitor] = assignment

    def prune(self, run: int) -> None:
        """Forget the assignments of a run that has ended."""
        for assignment in self._runs.pop(run):
            if self._latest.get(assignment.visitor) is assignment:
                del self._latest[assignment.visitor]
