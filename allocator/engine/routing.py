"""Which running candidate gets the next visitor.

A visitor is wasted if their candidate is decided before their outcome counts. That is least likely
for the candidate with the fewest unresolved visitors beside the observations that it is expected
to need. With instant outcomes nobody is unresolved, and one candidate runs at a time, as in the
paper.
"""

from collections.abc import Iterable
from heapq import heapify, heappop, heappush, heapreplace

from allocator.engine.search_run import SearchRun

# Below this load a visitor is hardly at risk, and finishing candidates in turn honours priorities.
_SPARE_LOAD = 0.02


class Loads:
    """The candidates that can use more visitors, least loaded first, while no evidence changes."""

    def __init__(self, runs: Iterable[SearchRun], visitors_per_observation: float) -> None:
        self._visitors_per_observation = visitors_per_observation
        self._heap = [self._entry(run) for run in runs if run.has_room]
        heapify(self._heap)

    @property
    def crowded(self) -> bool:
        """Whether the next visitor would be better spent on a new candidate."""
        return not self._heap or self._heap[0][0] > _SPARE_LOAD

    @property
    def lightest(self) -> SearchRun | None:
        return self._heap[0][2] if self._heap else None

    def add(self, run: SearchRun) -> None:
        heappush(self._heap, self._entry(run))

    def reweigh_lightest(self) -> None:
        """Call this after giving it a visitor."""
        run = self._heap[0][2]
        if run.has_room:
            heapreplace(self._heap, self._entry(run))
        else:
            heappop(self._heap)

    def _entry(self, run: SearchRun) -> tuple[float, int, SearchRun]:
        return run.unresolved / (run.remaining * self._visitors_per_observation), run.number, run
