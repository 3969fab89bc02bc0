"""The rules by which a search may accept and reject. `solve` turns each into thresholds."""

from dataclasses import dataclass

from allocator import limits
from allocator.stats.checks import check_between, check_count


@dataclass(frozen=True, slots=True)
class Optimal:
    """The policy with the least expected cost of a discovery. It is the default of `solve`.

    >>> from allocator.stats import Beta, Problem, solve
    >>> solution = solve(Problem(Beta(50, 150), 0.27), Optimal(), horizon=500, candidate_cost=0)
    >>> round(solution.performance.observations_per_discovery)
    1636
    """


@dataclass(frozen=True, slots=True)
class Heuristic:
    """The policy that rejects a candidate once it looks unlikely to be discovered soon.

    It imagines a candidate that is just good enough to be discovered `lookahead` observations
    later, and rejects a total in the lowest share `beta` of those that such a candidate would show.

    >>> from allocator.stats import Beta, Problem, solve
    >>> solve(Problem(Beta(50, 150), 0.27), Heuristic(), horizon=500).thresholds.bounds(100)
    (44, 26)
    """

    lookahead: int = 2000
    beta: float = 0.2

    def __post_init__(self) -> None:
        check_count("lookahead", self.lookahead, limits.HORIZON)
        check_between("beta", self.beta, 0, 1)


@dataclass(frozen=True, slots=True)
class FixedSample:
    """The policy that decides once, after `size` observations.

    >>> from allocator.stats import Beta, Problem, solve
    >>> solution = solve(Problem(Beta(50, 150), 0.27), FixedSample(500), candidate_cost=0)
    >>> solution.thresholds.decide(499, 300), solution.thresholds.decide(500, 300)
    (0, 1)
    """

    size: int = 1000

    def __post_init__(self) -> None:
        check_count("size", self.size, limits.HORIZON)


@dataclass(frozen=True, slots=True)
class EarlyStopping:
    """The policy that accepts as soon as it can, and rejects only after `size` observations.

    >>> from allocator.stats import Beta, Problem, solve
    >>> solution = solve(Problem(Beta(50, 150), 0.27), EarlyStopping(500), candidate_cost=0)
    >>> solution.thresholds.decide(100, 60), solution.thresholds.decide(100, 0)
    (1, 0)
    """

    size: int = 1000

    def __post_init__(self) -> None:
        check_count("size", self.size, limits.HORIZON)


@dataclass(frozen=True, slots=True)
class BayesianSequential:
    """The policy that rejects once the chance of meeting the target is under `beta`.

    By default, `beta` is 0.9 of that chance under the prior.

    >>> from allocator.stats import Beta, Problem, solve
    >>> solution = solve(Problem(Beta(50, 150), 0.27), BayesianSequential(0.1), horizon=500)
    >>> solution.thresholds.decide(100, 15)
    -1
    """

    beta: float | None = None

    def __post_init__(self) -> None:
        if self.beta is not None:
            check_between("beta", self.beta, 0, 1)


@dataclass(frozen=True, slots=True)
class Msprt:
    """The mixture sequential probability ratio test of a mean equal to the threshold.

    Alternatives are centred on the threshold with spread `mixing_sd`: by default, the root mean
    square distance of the prior from the threshold. When the likelihood ratio reaches 1 / alpha,
    a candidate on the good side is accepted and one on the other side is rejected.

    >>> from allocator.stats import Beta, Problem, solve
    >>> solve(Problem(Beta(50, 150), 0.27), Msprt(), horizon=500).thresholds.bounds(100)
    (46, 11)
    """

    mixing_sd: float | None = None

    def __post_init__(self) -> None:
        if self.mixing_sd is not None:
            check_between("mixing_sd", self.mixing_sd, 0)


Policy = Optimal | Heuristic | FixedSample | EarlyStopping | BayesianSequential | Msprt
"""Any rule that `solve` can turn into thresholds."""
