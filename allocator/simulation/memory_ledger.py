"""The engine's ledger in memory, for a site with one program, on which no visitor returns."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence

from allocator.engine.assignments import Assignment
from allocator.engine.state import Changes, Delivery, Neighbour, Queued


class MemoryLedger:
    """It hands out the assignments themselves, so a report needs no writing back."""

    def __init__(self) -> None:
        self.queued: deque[Queued] = deque()
        self._runs: dict[int, list[Assignment]] = {}
        self._pruned: dict[int, int] = {}

    def latest(self, visitors: Collection[int]) -> list[Assignment]:
        return []

    def arms_of(self, visitor: int) -> Collection[tuple[int, int]]:
        return ()

    def replaced_since(self, visitors: Collection[int], time_ms: int) -> list[Assignment]:
        return []

    def deliveries(self, keys: Collection[tuple[int, int, int]]) -> list[Delivery]:
        return []

    def neighbours(self, group: str) -> Sequence[Neighbour]:
        return ()

    def at(self, places: Collection[tuple[int, int]]) -> list[Assignment]:
        return [each for run, position in places for each in self.following(run, position, 1)]

    def following(self, run: int, position: int, limit: int) -> Sequence[Assignment]:
        start = position - self._pruned.get(run, 0)
        return self._runs.get(run, [])[start : start + limit] if start >= 0 else []

    def queue(self) -> Iterator[Queued]:
        return iter(self.queued)

    def apply(self, changes: Changes) -> None:
        runs = self._runs
        for run in changes.started:
            runs[run.number] = []
        while self.queued and self.queued[0].candidate_id in changes.moved:
            self.queued.popleft()
        for assignment in changes.assigned:
            runs[assignment.run].append(assignment)

    def prune(self, run: int, before: int | None = None) -> None:
        """Forget a run's assignments before this position, or all of a run that has ended."""
        if before is None:
            del self._runs[run]
            self._pruned.pop(run, None)
        else:
            del self._runs[run][: before - self._pruned.get(run, 0)]
            self._pruned[run] = before
