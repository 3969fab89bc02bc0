"""How a simulated site departs from the paper: slow outcomes, few candidates, drift."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from allocator import units
from allocator.engine.meter import WEEK_MS
from allocator.engine.search.pacing import is_paced
from allocator.engine.settings import Program
from allocator.errors import InvalidInput
from allocator.planning.forecast import in_words
from allocator.planning.plans import first_policy
from allocator.stats.priors import Floats

USUAL_VISITORS_PER_WEEK = 100_000

_LARGEST_WAVE = 1000
_WAVES_IN_FLIGHT = 20
_WAVES_PER_CANDIDATE = 100
_WAVES_PER_OBSERVATION = 4
_WAVES_PER_LAG = 3
_USUAL_SHARED_WAVE = 64
_QUANTILES = 200
# A report must still be in time after waiting for the end of its wave.
_USABLE_WINDOW = 0.97


@dataclass(frozen=True, slots=True)
class Traffic:
    """Visitors arrive at a steady pace, so a number of them also measures a length of time."""

    visitors_per_week: float = USUAL_VISITORS_PER_WEEK
    candidates_per_week: float | None = None
    """Submitted together at the start of each week. None keeps the queue full."""
    in_flight: int = 0
    """The visitors who arrive between a visitor and the report of their outcome."""
    control_in_flight: int | None = None
    """The same in a control group, if it differs."""
    delay_spread: float = 1.0
    """The 90th percentile of the delay over its median, which those two give. It is log-normal.

    Delays are drawn again until they fit the window, since a rate means converting within it.
    """
    conversions_only: bool = False
    """Whether an outcome that equals the silence value goes unreported."""
    drift: float = 1.0
    """The highest baseline over the lowest. It swings as a sine wave about its usual value."""
    drift_period_ms: int = WEEK_MS
    copies: int = 1
    """For `instant` traffic: copies of the site, each with one candidate and one visitor at a
    time. Their visitors share calls, which is far quicker than making a call for each."""
    candidates_once: int | None = None
    """Submitted together at the start, in place of a weekly flow."""
    outcome_sd: float | None = None
    """The sd of one visitor's count or sum. Unset, it is the one that the search expects."""

    @property
    def instant(self) -> bool:
        """Whether outcomes come at once and candidates are free, as in the paper."""
        waits = self.in_flight or self.control_in_flight or self.conversions_only
        return not waits and self.candidates_per_week is None and self.candidates_once is None

    @property
    def ms_per_visitor(self) -> float:
        return WEEK_MS / self.visitors_per_week / (self.copies if self.instant else 1)

    def _is_instant_for(self, program: Program) -> bool:
        """Events that add up are resolved only when their window ends, however soon they come."""
        return self.instant and not program.accumulates

    def baseline_factor(self, elapsed_ms: float) -> float:
        amplitude = (self.drift - 1) / (self.drift + 1)
        return 1 + amplitude * math.sin(math.tau * elapsed_ms / self.drift_period_ms)

    def lags(self, rng: np.random.Generator, controls: NDArray[np.bool_], window_ms: int) -> Floats:
        """For each of some visitors, how many others arrive before their outcome is reported."""
        own = self.in_flight
        medians = np.where(
            controls, own if self.control_in_flight is None else self.control_in_flight, own
        )
        if self.delay_spread == 1:
            return medians.astype(np.float64)
        return self._lag_quantiles(rng.random(len(controls)), medians, window_ms)

    def mean_lag(self, window_ms: int) -> float:
        shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        if self.delay_spread == 1:
            return self.in_flight
        return float(self._lag_quantiles(shares, np.array(self.in_flight), window_ms).mean())

    def _lag_quantiles(self, shares: Floats, medians: NDArray[Any], window_ms: int) -> Floats:
        sd = math.log(self.delay_spread) / special.ndtri(0.9)
        medians = np.maximum(medians, 1e-9)
        longest = _USABLE_WINDOW * window_ms / self.ms_per_visitor
        fitting = special.ndtr(np.log(longest / medians) / sd)
        return np.asarray(medians * np.exp(sd * special.ndtri(shares * fitting)))

    def wave(self, program: Program) -> int:
        """The visitors to send in one call: few beside those who are in flight anyway."""
        search = program.search
        if search and search.observer.shares_control:
            # Conversions are what steers traffic there, and a wave adds half of itself to each lag.
            spacing = search.observer.visitors_per_observation / _WAVES_PER_OBSERVATION
            lagging = self.mean_lag(program.window_ms) / _WAVES_PER_LAG
            window = program.window_ms / self.ms_per_visitor / _WAVES_IN_FLIGHT
            size = max(lagging, spacing, search.max_running or _USUAL_SHARED_WAVE)
            longest = math.inf if self._is_instant_for(program) else window
            return int(max(min(size, _LARGEST_WAVE, longest), 1))
        if self._is_instant_for(program):
            # Where only conversions are evidence, visitors between two of them change nothing.
            spacing = program.search.observer.visitors_per_observation if program.search else 1
            each = int(min(spacing / _WAVES_PER_OBSERVATION, _LARGEST_WAVE / self.copies))
            return self.copies * max(each, 1)
        waiting = self.in_flight
        if self.conversions_only or program.accumulates:
            waiting = int(program.window_ms / self.ms_per_visitor)
        size = waiting // _WAVES_IN_FLIGHT
        if not waiting and (candidates := self.candidates_per_week or self.candidates_once):
            size = int(self.visitors_per_week / candidates / _WAVES_PER_CANDIDATE)
        return min(max(size, 1), _LARGEST_WAVE)

    def adapt(self, program: Program, *, declare_supply: bool = False) -> Program:
        """The program to run on this site.

        A queue that is refilled as it empties has no supply to measure, so the program is told
        that candidates are ample, or with instant outcomes held to its first thresholds.
        `declare_supply` is for a server on its own clock, which cannot measure the site's pace.
        """
        self._require_timely(program)
        search = program.search
        if search is None:
            return program
        changes: dict[str, object] = {}
        weekly = self.candidates_per_week
        if self._is_instant_for(program):
            # Candidates that share a control run side by side already, and need no copies.
            if self.copies > 1 or not search.observer.shares_control:
                program = _with(program, {"max_running": self.copies})
            first = first_policy(program)
            changes["max_running"] = first.conditions.places
            if is_paced(search) and search.observer.is_ready:
                summary = first.summary
                changes |= {
                    "candidate_cost": min(summary.candidate_cost, 1e12),
                    "horizon": summary.horizon,
                }
        elif self.candidates_once:
            # No measurement can tell that no more candidates will come.
            changes["supply"] = {
                "candidates_once": self.candidates_once,
                "visitors_per_week": self.visitors_per_week,
            }
        elif is_paced(search) and (weekly is None or (declare_supply and not search.supply)):
            changes["supply"] = {
                "candidates_per_week": weekly or self.visitors_per_week,
                "visitors_per_week": self.visitors_per_week,
            }
        return _with(program, changes)

    def _require_timely(self, program: Program) -> None:
        slowest = max(self.in_flight, self.control_in_flight or 0)
        delay_ms = (slowest + self.wave(program) // 2) * self.ms_per_visitor
        if slowest and delay_ms + 1 >= program.window_ms:
            raise InvalidInput(
                f"outcomes would take up to {in_words(7 * delay_ms / WEEK_MS)} "
                f"({units.count(slowest, 'visitor')} at {units.count(self.visitors_per_week)} a "
                f"week), but the outcome window is {units.duration(program.outcome_window)}; "
                "shorten the delay or lengthen the window",
                field="outcome_window",
            )


def _with(program: Program, changes: dict[str, object]) -> Program:
    stated = program.to_dict()
    return Program.parse(stated | {"search": stated["search"] | changes})
