"""A seeded site for an autopilot, which keeps account of what was truly gained.

Like the site of `site.py`, it knows the service only through `Backend`.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from allocator import limits
from allocator.engine.assignments import Content
from allocator.engine.autopilot.member import HOLDOUT_ID
from allocator.engine.decisions import Verdict
from allocator.engine.meter import HOUR_MS, WEEK_MS
from allocator.engine.settings import Program
from allocator.simulation.site import Backend, Ruling, repeat_uncollected
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth

_WAVES_PER_WINDOW = 48
_LARGEST_WAVE = 500
_AMPLE_QUEUE = 64


class Promotion(NamedTuple):
    ruling: Ruling
    truth: Truth
    days: float
    """Since the site's first visitor."""
    is_right: bool
    """Whether it was truly better than the champion that it replaced."""


class AutopilotSite:
    """A candidate's mean is `baseline` times the ratio of its truth's mean to that truth's control.

    `outcome_sd` is one visitor's, for a numeric metric.
    """

    def __init__(
        self,
        program: Program,
        truths: Iterator[Truth],
        baseline: float,
        traffic: Traffic,
        backend: Backend,
        seed: int,
        outcome_sd: float | None = None,
    ) -> None:
        assert program.autopilot
        self.program, self.traffic, self.baseline = program, traffic, baseline
        self.arrived = 0
        self.truths: dict[str, Truth] = {}
        self.ratios: dict[str, float] = {}
        """Each candidate's true ratio to the first default. A caller may change them as it goes."""
        self.tried: set[str] = set()
        self.promotions: list[Promotion] = []
        self.champion = ""
        self.shown: dict[str, int] = {}
        """The visitors of the last `step`, by candidate."""
        in_window = int(program.window_ms / traffic.ms_per_visitor)
        self.wave = min(max(in_window // _WAVES_PER_WINDOW, 1), _LARGEST_WAVE)
        self._sign, self._outcome_sd = program.autopilot.signs[0], outcome_sd
        self._supply, self._backend, self._rng = truths, backend, np.random.default_rng([seed, 0])
        self._reports_by_wave: defaultdict[int, list[tuple[Any, float]]] = defaultdict(list)
        # After each wave, the running sums of `_count`.
        self._sums = [np.zeros(4)]

    @property
    def days(self) -> float:
        return self.arrived * self.traffic.ms_per_visitor / (24 * HOUR_MS)

    @property
    def lift(self) -> float:
        """The true lift of every visitor so far over the first default, the holdout included."""
        _, served, without, held_out = self._sums[-1]
        return float((served + held_out) / (without + held_out) - 1)

    def lift_of_served(self, first: int, count: int) -> float:
        """The true lift of these visitors outside the holdout, which `GetGain` estimates."""
        visitors, served, without, _ = np.array(self._sums).T
        ends = first, first + count
        gained, usual = (np.diff(np.interp(ends, visitors, each))[0] for each in (served, without))
        return float(gained / usual - 1)

    def step(self, visitors: int) -> list[Promotion]:
        """Send about this many visitors, in whole waves, and return the promotions."""
        self.shown = defaultdict(int)
        repeat_uncollected(self._send_wave, max(1, visitors // self.wave))
        known = len(self.promotions)
        for ruling in self._backend.read_log():
            name = ruling.candidate_id
            if ruling.verdict is Verdict.DISCOVERED:
                lead = self.ratios[name] - self.ratios.get(self.champion, 1)
                right, self.champion = self._sign * lead > 0, name
                self.promotions.append(Promotion(ruling, self.truths[name], self.days, right))
            elif name == self.champion:
                self.champion = ""
        return self.promotions[known:]

    def _send_wave(self) -> None:
        traffic, first, size = self.traffic, self.arrived, self.wave
        elapsed_ms = int(first * traffic.ms_per_visitor)
        self._backend.pass_time(elapsed_ms)
        self._submit(elapsed_ms)
        tickets, contents = self._backend.assign(first, size)
        self.arrived += size

        places: dict[Content, int] = {}
        chosen = np.array([places.setdefault(each, len(places)) for each in contents])
        usual = self.baseline * traffic.baseline_factor(elapsed_ms)
        means = usual * np.array([self._ratio(each) for each in places])
        self._count(list(places), np.bincount(chosen), means, usual)
        values = self.program.metrics[0].draw(self._rng, means[chosen], self._outcome_sd)
        told = np.array([bool(each.candidate_id) for each in places])[chosen]
        told = np.flatnonzero(told & (values != 0) if traffic.conversions_only else told)
        controls = np.array([each.control for each in places])[chosen[told]]
        lags = traffic.lags(self._rng, controls, self.program.window_ms)
        waves = np.maximum((first + told + lags + 1 + size // 2) // size - 1, first // size)
        for index, value, wave in zip(
            told.tolist(), values[told].tolist(), waves.tolist(), strict=True
        ):
            self._reports_by_wave[int(wave)].append((tickets[index], value))
        due = self._reports_by_wave.pop(first // size, [])
        for start in range(0, len(due), limits.BATCH_ITEMS):
            self._backend.report(due[start : start + limits.BATCH_ITEMS])

    def _ratio(self, shown: Content) -> float:
        name = shown.candidate_id
        if shown.control or not name:
            return 1.0
        if name not in self.ratios:
            # Someone else submitted it.
            self._meet(name, next(self._supply)._replace(label=name))
        self.tried.add(name)
        return self.ratios[name]

    def _count(self, contents: list[Content], counts: Any, means: Any, usual: float) -> None:
        """Add up the served visitors, their means with and without it, and the holdout's."""
        sums = self._sums[-1].copy()
        for shown, count, mean in zip(contents, counts.tolist(), means.tolist(), strict=True):
            self.shown[shown.candidate_id] += count
            if shown.control and shown.candidate_id == HOLDOUT_ID:
                sums[3] += count * usual
            elif shown.candidate_id:
                sums[:3] += count, count * mean, count * usual
        self._sums.append(sums)

    def _submit(self, elapsed_ms: int) -> None:
        weekly, wanted = self.traffic.candidates_per_week, self.traffic.candidates_once
        if wanted is None:
            ample = len(self.tried) + _AMPLE_QUEUE
            wanted = ample if weekly is None else int(weekly * (elapsed_ms // WEEK_MS + 1))
        count = min(wanted - len(self.truths), limits.SUBMITTED_CANDIDATES)
        new = {}
        for truth in islice(self._supply, max(count, 0)):
            name = f"synthetic-{len(self.truths) + 1}"
            self._meet(name, truth)
            new[name] = truth.label
        if new:
            self._backend.submit(new)

    def _meet(self, name: str, truth: Truth) -> None:
        self.truths[name], self.ratios[name] = truth, truth.mean / (truth.control or self.baseline)
