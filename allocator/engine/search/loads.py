"""Which running candidate gets the next visitor.

A visitor is wasted if their candidate is decided before their outcome counts. That is least likely
for the candidate with the fewest unresolved visitors beside the observations that it is expected
to need. Another candidate starts only when every running one awaits an outcome, so with instant
outcomes one runs at a time, as in the paper.
"""

from collections.abc import Iterable
from heapq import heapify, heappop, heappush, heapreplace

from allocator.engine.search.run import SearchRun


class Loads:
    """The candidates that can use more visitors, least loaded first, while no evidence changes."""

    def __init__(self, runs: Iterable[SearchRun]) -> None:
        self._heap = [_entry(run) for run in runs if run.has_room]
        heapify(self._heap)

    def __len__(self) -> int:
        return len(self._heap)

    @property
    def crowded(self) -> bool:
        """Whether the next visitor would be better spent on a new candidate."""
        return not self._heap or self._heap[0][0] > 0

    @property
    def lightest(self) -> SearchRun | None:
        return self._heap[0][2] if self._heap else None

    def add(self, run: SearchRun) -> None:
        heappush(self._heap, _entry(run))

    def reweigh_lightest(self) -> None:
        """Call this after giving it a visitor."""
        run = self._heap[0][2]
        if run.has_room:
            heapreplace(self._heap, _entry(run))
        else:
            heappop(self._heap)


def _entry(run: SearchRun) -> tuple[float, int, SearchRun]:
    """The oldest candidate wins a tie."""
    return run.unresolved / run.remaining, run.number, run
