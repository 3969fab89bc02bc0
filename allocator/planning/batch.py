"""What comes of candidates that are submitted once, with no more to follow.

The chances are exact if candidates fare independently. The days come from dealing out many batches,
each candidate's verdict and length drawn from their exact distribution. The seed is fixed.

Time is first told on a clock that counts the observations of one place, since the candidates that
take visitors advance alike. Fewer are left as a batch goes on, so that clock speeds up.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from allocator.planning.lengths import Lengths
from allocator.planning.throughput import Pace
from allocator.stats.priors import Floats

_DEALT_CANDIDATES = 40_000
_MOST_BATCHES = 2000
_FEWEST_BATCHES = 100
# In a larger batch, the later candidates fare as these do.
_LARGEST_BATCH = 1500


@dataclass(frozen=True, slots=True)
class BatchForecast:
    winner_chance: float
    discovery_chance: float
    discoveries: float
    days_to_first_discovery: float


class BatchDays(NamedTuple):
    """Medians, but for the mean over candidates."""

    to_first_discovery: float
    to_discovery: float
    per_candidate: float


def forecast_batch(pace: Pace, days: BatchDays) -> BatchForecast:
    size, chance = pace.capacity.supply.candidates_once or 0, pace.effort.discovery_probability
    winners = pace.capacity.search.problem.probability(0, 0)
    return BatchForecast(
        _any(winners, size), _any(chance, size), size * chance, days.to_first_discovery
    )


def batch_days(pace: Pace, lengths: Lengths) -> BatchDays:
    capacity, chance = pace.capacity, pace.effort.discovery_probability
    whole = capacity.supply.candidates_once or 0
    size = min(whole, _LARGEST_BATCH)
    count = min(max(_DEALT_CANDIDATES // size, _FEWEST_BATCHES), _MOST_BATCHES)
    rng, batches = np.random.default_rng(0), np.arange(count)

    # Only batches with a discovery matter, so the first one's place in the queue is drawn first.
    first = np.floor(np.log1p(-rng.random(count) * _any(chance, whole)) / _log_miss(chance))
    beyond, first = np.maximum(first + 1 - size, 0), np.minimum(first, size - 1).astype(int)
    found = (rng.random((count, size)) < chance) & (np.arange(size) > first[:, None])
    found[batches, first] = True
    shares = rng.random((count, size))
    spans = np.where(found, lengths.of_discoveries(shares), lengths.of_rejections(shares))
    starts = _starts(spans, pace.layout.places)
    ends = starts + spans

    def days_at(clock: Floats) -> Floats:
        """The days until each batch's clock shows this: those that its visitors take to come."""
        work = np.clip(clock[:, None] - starts, 0, spans).sum(axis=1)
        if sharing := pace.layout.sharing:
            ratio = pace.layout.control_ratio
            work = (work + ratio * clock) * sharing / (sharing + ratio)
        over = (ends < clock[:, None]).sum(axis=1)
        visitors = work * pace.effort.observed + over * pace.stranded
        return np.asarray(7 * visitors / capacity.visitors_per_week)

    def stay(chosen: Floats) -> Floats:
        which = batches, chosen.argmax(axis=1)
        return days_at(ends[which]) - days_at(starts[which])

    wait = 7 * capacity.window_weeks
    to_first = days_at(np.where(found, ends, np.inf).min(axis=1))
    to_first += 7 * beyond * (pace.effort.observed + pace.stranded) / capacity.visitors_per_week
    picks = rng.random((count, size))
    return BatchDays(
        wait + float(np.median(to_first)),
        wait + float(np.median(stay(picks * found))),
        wait + float(stay(picks).mean()),
    )


def _starts(spans: Floats, places: int) -> Floats:
    """When each candidate starts, if each takes the first place to come free."""
    starts, batches = np.zeros_like(spans), np.arange(len(spans))
    free = spans[:, :places].copy()
    for candidate in range(places, spans.shape[1]):
        place = batches, free.argmin(axis=1)
        starts[:, candidate] = free[place]
        free[place] += spans[:, candidate]
    return starts


def _log_miss(chance: float) -> float:
    return math.log1p(-min(chance, 1 - 1e-12))


def _any(chance: float, size: int) -> float:
    return -math.expm1(size * _log_miss(chance))
