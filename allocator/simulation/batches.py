"""Candidates that are submitted once: the same site run many times, each with a fresh batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from math import sqrt
from statistics import median
from typing import NamedTuple

from allocator.engine.meter import WEEK_MS
from allocator.engine.settings import Program
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.site import Site
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth


class BatchRun(NamedTuple):
    holds_winner: bool
    days_to_first_discovery: float | None
    """None if every candidate was rejected."""
    visitors: int


@dataclass(frozen=True, slots=True)
class BatchEstimate:
    """Each `_se` is a standard error across batches, which are independent."""

    batches: int
    winner_chance: float
    winner_chance_se: float
    discovery_chance: float
    discovery_chance_se: float
    days_to_first_discovery: float | None
    """The median, among the batches that had a discovery."""


def run_batch(
    program: Program, truths: Iterator[Truth], traffic: Traffic, seed: int, most_visitors: float
) -> BatchRun | None:
    """Run a batch to its first discovery or its last rejection. None if the visitors run out."""
    size, search = traffic.candidates_once, program.search
    assert size
    assert search
    batch = list(islice(truths, size))
    site = Site(program, chain(batch, truths), traffic, MemoryBackend(program, seed), seed)
    history = site.history
    while not history.discoveries and history.decided < size:
        if history.arrived >= most_visitors:
            return None
        site.step(site.wave)
    days = 7 * history.arrived * traffic.ms_per_visitor / WEEK_MS
    holds_winner = any(truth.meets_target(search) for truth in batch)
    return BatchRun(holds_winner, days if history.discoveries else None, history.arrived)


def estimate_batches(runs: Sequence[BatchRun]) -> BatchEstimate:
    count = len(runs)
    days = [run.days_to_first_discovery for run in runs if run.days_to_first_discovery is not None]

    def share(hits: int) -> tuple[float, float]:
        # Two more of each outcome keep the error above 0 when every batch agrees.
        smoothed = (hits + 2) / (count + 4)
        return hits / count, sqrt(smoothed * (1 - smoothed) / count)

    winners = sum(run.holds_winner for run in runs)
    return BatchEstimate(count, *share(winners), *share(len(days)), median(days) if days else None)
