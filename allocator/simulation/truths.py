"""What a simulated site knows of its candidates, and the service has to find out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from allocator.engine.search.settings import Search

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
        return search.observer.mean_observation(self.mean, self.control)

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
    observer = search.observer
    control = observer.usual_control()
    while True:
        for mean in search.problem.prior.sample(rng, _DRAWS).tolist():
            yield Truth("", observer.mean_outcome(mean, control), control)
