"""An autopilot's own steering and tests, on a site whose visitors are simplified.

A period's conversions are drawn at once, and all arrive within it. The engine meets each visitor,
which takes a hundred times as long.
"""

from typing import NamedTuple, Self

import numpy as np

from allocator.engine.autopilot.settings import Autopilot
from allocator.stats.autopilot.beliefs import expose, log_likelihood
from allocator.stats.autopilot.betting import Contest, level_of_test
from allocator.stats.autopilot.steering import Steering, steer
from allocator.stats.priors import Floats

USUAL_DAYS = 90
"""How far ahead an autopilot plans, unless it is told how many visitors to expect."""


class Pace(NamedTuple):
    period_days: float
    daily_conversions: float
    planned_days: float | None

    def horizon(self, period: int) -> float:
        """The conversions that the autopilot expects to have still to come."""
        past = period * self.period_days
        days = max(self.planned_days - past, past / 10) if self.planned_days else USUAL_DAYS
        return days * self.daily_conversions


class ImaginedSite:
    """One autopilot's life. Idea 0 is the first default."""

    def __init__(
        self, autopilot: Autopilot, ratios: Floats, pace: Pace, rng: np.random.Generator
    ) -> None:
        self._autopilot, self._pace, self._rng = autopilot, pace, rng
        self._ratios = np.append(1, ratios)
        self._conversions, self._exposures = np.zeros((2, len(self._ratios)))
        self._held = [0]
        self._retired = log_likelihood(np.zeros(0), np.zeros(0))
        self._champions = [0]
        self._challenger: int | None = None
        self._contest, self._tests = Contest(), 0
        self.tried = 0
        self.served: list[float] = []
        """For each period, the true ratio of what was served to the first default."""
        self.promoted: list[int] = []
        """The number of periods before each promotion."""

    def run(self, supplied: list[int]) -> Self:
        explores = self._autopilot.max_unproven_share and not self._autopilot.pinned
        for period, count in enumerate(supplied):
            steering = self._steer(period, count - self.tried if explores else 0)
            self._serve(steering)
            self._retire(steering)
        return self

    def _steer(self, period: int, queued: int) -> Steering:
        held = self._held
        steering = steer(
            self._conversions[held],
            self._exposures[held],
            self._retired,
            horizon=self._pace.horizon(period),
            queued=queued,
            tried=self.tried,
            kept=self._places(*self._champions[-2:], self._challenger),
            sign=self._autopilot.signs[0],
        )
        held += range(self.tried + 1, self.tried + 1 + steering.taken)
        self.tried += steering.taken
        champion, *current = self._places(self._champions[-1], self._challenger)
        place = steering.challenger(champion, next(iter(current), None), ())
        challenger = None if place is None else held[place]
        if challenger not in (None, self._challenger):
            self._contest, self._tests = Contest(), self._tests + 1
        self._challenger = challenger
        return steering

    def _serve(self, steering: Steering) -> None:
        autopilot, held, ratios = self._autopilot, self._held, self._ratios[self._held]
        tested = self._places(self._champions[-1], self._challenger)
        proven, most = self._places(*self._champions), autopilot.max_unproven_share
        challenger, guarded = next(iter(tested[1:]), None), bool(autopilot.guardrails)
        shares = steering.shares(tested[0], challenger, proven, most, guarded=guarded)
        self.served.append(float(shares @ ratios))
        shares *= 1 - autopilot.holdout_share
        shares[0] += autopilot.holdout_share
        expected = self._pace.daily_conversions * self._pace.period_days * shares * ratios
        arrived = self._rng.poisson(expected)
        exposed, circular = expose(arrived.sum(), shares, steering.beliefs.ratios)
        self._conversions[held] += arrived - circular
        self._exposures[held] += exposed
        if tested[1:] and shares[tested[1]]:
            self._test(*arrived[tested], chance=shares[tested[1]] / shares[tested].sum())

    def _test(self, champions: int, challengers: int, *, chance: float) -> None:
        contest, autopilot = self._contest, self._autopilot
        contest.total += challengers * (1 - chance)
        contest.rival_total += champions * chance
        contest.squares += challengers * (1 - chance) ** 2 + champions * chance**2
        level = level_of_test(self._tests, len(self.promoted), autopilot.alpha)
        if self._challenger is not None and contest.shows(autopilot.signs[0], level):
            self._champions.append(self._challenger)
            self._challenger = None
            self.promoted.append(len(self.served))

    def _retire(self, steering: Steering) -> None:
        kept = *self._champions[-2:], self._challenger
        both = zip(self._held, steering.resting, strict=True)
        if ended := [idea for idea, resting in both if resting and idea not in kept]:
            self._retired += log_likelihood(self._conversions[ended], self._exposures[ended])
            self._held = [idea for idea in self._held if idea not in ended]

    def _places(self, *ideas: int | None) -> list[int]:
        """Where these ideas are among those that are held, if they are."""
        return [self._held.index(idea) for idea in ideas if idea in self._held]
