"""Where an autopilot sends each new visitor, and when it sets the shares again."""

from collections.abc import Container, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from allocator.engine.assignments import Assignment
from allocator.engine.autopilot.host import Host
from allocator.engine.autopilot.periods import (
    FIRST_DEFAULT_ARM,
    WHOLE,
)
from allocator.engine.autopilot.replanning import Replanning
from allocator.engine.batch import Batch
from allocator.engine.draws import draw_all
from allocator.stats.priors import Floats

# A period holds this share of the conversions so far, within these numbers.
_PERIOD_SHARE, _FEWEST_CONVERSIONS, _MOST_CONVERSIONS = 0.05, 8, 100
# While caps are still to be learned, it holds that share of the visitors, and at least this many.
_FEWEST_VISITORS = 100
# This bounds the state that each batch stores.
_PERIODS_IN_FLIGHT = 12


class AutopilotIntake:
    def __init__(self, batch: Batch, host: Host) -> None:
        self._batch, self._host, self._memory = batch, host, host.memory

    def enrol(self, visitors: Sequence[int], returning: Container[int]) -> list[Assignment]:
        if self._is_period_over():
            Replanning(self._batch, self._host).begin_period()
        host, progress = self._host, self._host.progress
        number, start, deadline_ms = host.number, progress.assigned, self._batch.now_ms
        deadline_ms += host.window_ms
        arms, ends = _wheel(self._memory.periods[-1].weights)
        places = np.searchsorted(ends, draw_all(visitors, number, start), "right")
        counts = np.bincount(places)
        for arm, count in zip(
            arms[counts.nonzero()].tolist(), counts[counts > 0].tolist(), strict=True
        ):
            tally = host.tallies[arm or FIRST_DEFAULT_ARM]
            tally.visitors += count
            tally.unresolved += count
            tally.deadline_ms = max(tally.deadline_ms, deadline_ms)
        if start == progress.resolved:
            progress.due_ms = deadline_ms
        progress.assigned += len(visitors)
        unreported: list[float | None] = [None] * len(host.silence)
        drawn = zip(range(start, progress.assigned), visitors, arms[places].tolist(), strict=True)
        return [Assignment(number, *each, deadline_ms, unreported.copy()) for each in drawn]

    def _is_period_over(self) -> bool:
        host, memory = self._host, self._memory
        if memory.changed:
            return True
        period = memory.periods[-1]
        length, in_flight = host.progress.assigned - period.start, host.unresolved
        if memory.wants_more and memory.submitted < self._batch.state.counts.submitted:
            # New candidates cut a period short, but a stream of them must not make many periods.
            return len(host.tallies) == 1 or 4 * _PERIODS_IN_FLIGHT * length >= in_flight
        if _PERIODS_IN_FLIGHT * length < in_flight:
            return False
        if None in period.caps and length >= max(_FEWEST_VISITORS, _PERIOD_SHARE * period.start):
            return True
        wanted = min(
            max(_PERIOD_SHARE * memory.conversions, _FEWEST_CONVERSIONS), _MOST_CONVERSIONS
        )
        return length * host.rate >= wanted or sum(e.arrived for e in memory.periods) >= wanted


@lru_cache(maxsize=256)
def _wheel(weights: str) -> tuple[NDArray[np.int64], Floats]:
    """The arms that take visitors, and the draws at which each gives way to the next."""
    pairs = np.array([each.split(":") for each in weights.split(",")], np.int64)
    arms, sizes = pairs[pairs[:, 1] > 0].T
    return arms, np.cumsum(sizes)[:-1] / WHOLE
