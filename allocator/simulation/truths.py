"""What a simulated site knows of its candidates, and the service has to find out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from allocator.engine.search.settings import Search
from allocator.errors import InvalidInput

_DRAWS = 1024


class Truth(NamedTuple):
    label: str
    mean: float
    """The candidate's rate or mean outcome, at the usual baseline."""
    control: float = 0.0
    """The same for its control, if it has one."""

    @property
    def lift(self) -> float | None:
        return self.mean / self.control - 1 if self.control else None

    def observation_mean(self, search: Search) -> float:
        """The mean of what the search counts as one observation."""
        if search.counts_conversions:
            return self.mean / (self.mean + self.control)
        return search.difference(self.mean, self.control) if search.controlled else self.mean

    def meets_target(self, search: Search) -> bool:
        mean, problem = self.observation_mean(search), search.problem
        return mean <= problem.threshold if problem.below else mean >= problem.threshold


def shuffled(rows: Sequence[Truth], seed: int) -> Iterator[Truth]:
    """Every row once in random order, over and over."""
    rng = np.random.default_rng([seed, 1])
    while True:
        yield from (rows[index] for index in rng.permutation(len(rows)).tolist())


def from_prior(search: Search, seed: int) -> Iterator[Truth]:
    """Endless candidates for which the search's prior is right."""
    rng = np.random.default_rng([seed, 1])
    control = usual_control(search)
    while True:
        for mean in search.problem.prior.sample(rng, _DRAWS).tolist():
            if search.counts_conversions:
                yield Truth("", control * mean / (1 - mean), control)
            else:
                yield Truth("", control + mean, control)


def usual_control(search: Search) -> float:
    """The control's mean, where the candidates bring none of their own."""
    if search.controlled and search.baseline is None:
        raise InvalidInput(
            "simulating a lift needs the control's rate: set search.baseline, or name with --test "
            "the column that groups rows into tests",
            field="search.baseline",
        )
    return search.baseline or 0.0


def outcome_sd(search: Search) -> float | None:
    """The scatter of one visitor's numeric outcome, as the prior states it."""
    prior = search.prior
    if prior.normal:
        per_pair = float(np.hypot(1, 1 + (search.target.lift or 0))) if search.controlled else 1
        return prior.normal.observation_sd / per_pair
    return prior.lift.observation_sd if prior.lift else None
