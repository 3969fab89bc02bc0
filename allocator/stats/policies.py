"""The rules by which a search may accept and reject. `solve` turns each into thresholds."""

from dataclasses import dataclass

from allocator import limits
from allocator.stats.checks import check_between, check_count


@dataclass(frozen=True, slots=True)
class Optimal:
    """The least expected cost of a discovery."""


@dataclass(frozen=True, slots=True)
class Heuristic:
    """Reject a total in the lowest `beta` of those that a candidate would show if it were just
    good enough to be discovered `lookahead` observations later."""

    lookahead: int = 2000
    beta: float = 0.2

    def __post_init__(self) -> None:
        check_count("lookahead", self.lookahead, limits.HORIZON)
        check_between("beta", self.beta, 0, 1)


@dataclass(frozen=True, slots=True)
class FixedSample:
    """Decide once, after `size` observations."""

    size: int = 1000

    def __post_init__(self) -> None:
        check_count("size", self.size, limits.HORIZON)


@dataclass(frozen=True, slots=True)
class EarlyStopping:
    """Accept as soon as possible, and reject only after `size` observations."""

    size: int = 1000

    def __post_init__(self) -> None:
        check_count("size", self.size, limits.HORIZON)


@dataclass(frozen=True, slots=True)
class BayesianSequential:
    """Reject once the chance of meeting the target is under `beta`: by default, 0.9 of what it
    is under the prior."""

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
    """

    mixing_sd: float | None = None

    def __post_init__(self) -> None:
        if self.mixing_sd is not None:
            check_between("mixing_sd", self.mixing_sd, 0)


Policy = Optimal | Heuristic | FixedSample | EarlyStopping | BayesianSequential | Msprt
