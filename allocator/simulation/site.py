"""A seeded site: teams that submit candidates, visitors who see them, a router that reports.

It knows the service only through `Backend`, so the same site drives the engine in memory and a
server over gRPC.
"""

import gc
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from allocator import limits
from allocator.engine.assignments import Content
from allocator.engine.decisions import Verdict
from allocator.engine.meter import HOUR_MS, WEEK_MS
from allocator.engine.settings import Program
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth
from allocator.stats.priors import Floats

_WAVES_PER_REFILL = 8
_REMEMBERED_CONTENTS = 10_000
_MOST_LIKELY_TO_START = 128


class Ruling(NamedTuple):
    """What the site reads of a decision."""

    candidate_id: str
    verdict: Verdict
    visitors: int
    observations: int
    policy_number: int
    summary: str


class Backend(Protocol):
    """One program, wherever it is served."""

    def pass_time(self, elapsed_ms: int) -> None:
        """Set the clock, and do the background work that is then due."""

    def submit(self, labels: dict[str, str]) -> None:
        """Queue candidates, by id."""

    def assign(self, first: int, count: int) -> tuple[Sequence[Any], Sequence[Content]]:
        """For this many new visitors, numbered from `first`: tickets, and what each is shown."""

    def report(self, outcomes: Sequence[tuple[Any, float]]) -> None:
        """Give values to the visitors with these tickets."""

    def read_log(self) -> Sequence[Ruling]:
        """The decisions made since the last call."""


class Discovery(NamedTuple):
    ruling: Ruling
    truth: Truth
    arrived: int
    """The site's visitors so far."""
    decided: int
    """The candidates decided so far."""
    days: float
    """From its first visitor to its decision."""


@dataclass(slots=True)
class History:
    arrived: int = 0
    idle: int = 0
    """Visitors who entered no experiment."""
    submitted: int = 0
    decided: int = 0
    winners: int = 0
    """Decided candidates that truly meet the target."""
    policy_number: int = 1
    """The latest thresholds that have decided a candidate."""
    discoveries: list[Discovery] = field(default_factory=list)


class Site:
    """`program` is the one that `traffic.adapt` gave. An A/B test takes a truth per variant."""

    def __init__(
        self,
        program: Program,
        truths: Iterator[Truth],
        traffic: Traffic,
        backend: Backend,
        seed: int,
        draw: Callable[[np.random.Generator, Floats], Floats] | None = None,
    ) -> None:
        """`draw` gives an outcome for each expected one. By default the metric draws its own."""
        self.program = program
        self.traffic = traffic
        self.history = History()
        self._truths = truths
        self._backend = backend
        self._rng = np.random.default_rng([seed, 0])
        self.wave = traffic.wave(program)
        metric, search = program.metrics[0], program.search
        sd = traffic.outcome_sd or (search.observer.outcome_sd if search else None)
        self._draw = draw or partial(metric.draw, sd=sd)
        self._unreported = metric.silence if traffic.conversions_only else None
        self._reports_by_wave: defaultdict[int, list[tuple[Any, float]]] = defaultdict(list)
        self._live: dict[str, Truth] = {}
        self._unseen: set[str] = set()
        self._started: dict[str, int] = {}
        self._means: dict[Content, float] = {}
        if test := program.ab_test:
            self._live = dict(zip(test.arm_ids[1:], truths, strict=False))
            self._live[test.arm_ids[0]] = self._live[test.arm_ids[1]]

    @property
    def queued(self) -> int:
        return len(self._unseen)

    @property
    def running(self) -> int:
        return len(self._started)

    def step(self, visitors: int = 250) -> list[Discovery]:
        """Send about this many visitors, in whole waves, and return what was discovered."""
        repeat_uncollected(self._send_wave, max(1, visitors // self.wave))
        history, search = self.history, self.program.search
        known = len(history.discoveries)
        for ruling in self._backend.read_log():
            # People at the dashboard may withdraw a candidate that no visitor has seen.
            self._unseen.discard(ruling.candidate_id)
            truth = self._live.get(ruling.candidate_id)
            visitors_since = history.arrived - self._started.pop(ruling.candidate_id, 0)
            days = visitors_since * self.traffic.ms_per_visitor / (24 * HOUR_MS)
            # A discovery is shown again if someone sends it to a confirmation.
            if ruling.verdict is not Verdict.DISCOVERED:
                self._live.pop(ruling.candidate_id, None)
            if truth is None or ruling.verdict is Verdict.WITHDRAWN:
                continue
            history.decided += 1
            history.winners += bool(search and truth.meets_target(search))
            history.policy_number = max(history.policy_number, ruling.policy_number)
            if ruling.verdict is Verdict.DISCOVERED:
                history.discoveries.append(
                    Discovery(ruling, truth, history.arrived, history.decided, days)
                )
        return history.discoveries[known:]

    def _send_wave(self) -> None:
        history, traffic, size = self.history, self.traffic, self.wave
        first = history.arrived
        elapsed_ms = int(first * traffic.ms_per_visitor)
        self._backend.pass_time(elapsed_ms)
        self._submit(self._wanted(elapsed_ms))

        tickets, contents = self._backend.assign(first, size)
        history.arrived += size
        self._draw_outcomes(first, tickets, contents, traffic.baseline_factor(elapsed_ms))

        due = self._reports_by_wave.pop(first // size, [])
        for start in range(0, len(due), limits.BATCH_ITEMS):
            self._backend.report(due[start : start + limits.BATCH_ITEMS])

    def _wanted(self, elapsed_ms: int) -> int:
        """How many candidates to submit now."""
        search, weekly = self.program.search, self.traffic.candidates_per_week
        if search is None:
            return 0
        if once := self.traffic.candidates_once:
            return min(once - self.history.submitted, limits.SUBMITTED_CANDIDATES)
        if weekly is not None:
            due = int(weekly * (elapsed_ms // WEEK_MS + 1)) - self.history.submitted
            return min(due, limits.QUEUED_CANDIDATES - self.queued, limits.SUBMITTED_CANDIDATES)
        may_start = search.max_running or _MOST_LIKELY_TO_START
        if not search.observer.shares_control:
            may_start = min(may_start, self.wave)
        return _WAVES_PER_REFILL * may_start if self.queued < may_start else 0

    def _submit(self, count: int) -> None:
        if not count:
            return
        numbered = enumerate(islice(self._truths, count), self.history.submitted + 1)
        truths = {f"synthetic-{number}": truth for number, truth in numbered}
        self._backend.submit({candidate_id: each.label for candidate_id, each in truths.items()})
        self._live |= truths
        self._unseen |= truths.keys()
        self.history.submitted += count

    def _draw_outcomes(
        self, first: int, tickets: Sequence[Any], contents: Sequence[Content], factor: float
    ) -> None:
        """Decide what each visitor does, and after which wave the router reports it."""
        size, known = self.wave, self._means
        means = np.array([known.get(shown) or self._meet(shown) for shown in contents])
        idle = np.isnan(means)
        self.history.idle += int(idle.sum())
        values = self._draw(self._rng, factor * means)
        told = np.flatnonzero(~idle & (values != self._unreported)).tolist()
        if not told:
            return
        controls = np.array([contents[index].control for index in told])
        lags = self.traffic.lags(self._rng, controls, self.program.window_ms).tolist()
        for index, value, lag in zip(told, values[told].tolist(), lags, strict=True):
            # Rounding to the nearest wave keeps the average number in flight as stated.
            due = first + index + int(lag) + 1 + size // 2
            self._reports_by_wave[max(due // size - 1, first // size)].append(
                (tickets[index], value)
            )

    def _meet(self, shown: Content) -> float:
        """The mean outcome of the visitors who are shown this, or NaN outside an experiment."""
        candidate_id, mean = shown.candidate_id, math.nan
        if candidate_id:
            self._unseen.discard(candidate_id)
            self._started.setdefault(candidate_id, self.history.arrived)
            if candidate_id not in self._live:
                # Someone else submitted it.
                self._live[candidate_id] = next(self._truths)._replace(label=candidate_id)
            truth = self._live[candidate_id]
            mean = truth.control if shown.control else truth.mean
        if len(self._means) > _REMEMBERED_CONTENTS:
            self._means.clear()
        self._means[shown] = mean
        return mean


def repeat_uncollected(send_wave: Callable[[], None], times: int) -> None:
    """Send waves with the garbage collector off, or it would keep walking a window's visitors."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        for _ in range(times):
            send_wave()
    finally:
        if collecting:
            gc.enable()
