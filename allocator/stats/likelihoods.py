"""How likely each kind of past result is under a Beta prior, for fitting and checking priors.

Every likelihood leaves out the factors that do not depend on the prior. The rule that stopped a
candidate is such a factor, so sequentially stopped candidates need no correction.
"""

from functools import cache
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from allocator.errors import InvalidInput
from allocator.stats.priors import Floats

# Past this, a difference of two log-gammas has lost more to rounding than Stirling's series omits.
_STIRLING_FROM = 1e6


@cache
def _quadrature() -> tuple[Floats, Floats]:
    """Nodes and weights. They are not found on import, since that would load much of SciPy."""
    nodes, weights = special.roots_hermitenorm(7)
    return nodes, weights


class Likelihood(Protocol):
    """Distinct results, each seen `multiplicity` times."""

    multiplicity: Floats

    def evaluate(self, a: float, b: float) -> tuple[Floats, Floats, Floats]:
        """Each result's log likelihood under Beta(a, b), and its slopes in a and in b."""


class Rates:
    """Rates known exactly, all strictly between 0 and 1."""

    def __init__(self, rates: Floats) -> None:
        self.distinct, repeats = np.unique(rates, return_counts=True)
        self.multiplicity = repeats.astype(np.float64)
        self._logs = np.log(self.distinct), np.log1p(-self.distinct)

    def evaluate(self, a: float, b: float) -> tuple[Floats, Floats, Floats]:
        return _density(a, b, *self._logs)


class Counts:
    """Successes in n trials: the beta-binomial."""

    def __init__(self, n: Floats, total: Floats, multiplicity: Floats) -> None:
        pairs, pair_of_row = np.unique(n + 1j * total, return_inverse=True)
        self.multiplicity = np.bincount(pair_of_row, multiplicity).astype(np.float64)
        self.n, self.total = pairs.real, pairs.imag
        # Each term depends on one count, and single counts repeat far more often than pairs.
        self._terms = [
            np.unique(counts, return_inverse=True)
            for counts in (self.total, self.n - self.total, self.n)
        ]

    def log_likelihood(self, a: float, b: float) -> Floats:
        successes, failures, trials = (
            _log_rising_factorial(shape, counts)[rows]
            for shape, (counts, rows) in zip((a, b, a + b), self._terms, strict=True)
        )
        return successes + failures - trials

    def evaluate(self, a: float, b: float) -> tuple[Floats, Floats, Floats]:
        successes, failures, trials = (
            (special.digamma(shape + counts) - special.digamma(shape))[rows]
            for shape, (counts, rows) in zip((a, b, a + b), self._terms, strict=True)
        )
        return self.log_likelihood(a, b), successes - trials, failures - trials


class Shares:
    """A candidate's `total` of n conversions, when it had `exposure` times its control's visitors.

    The prior is on q, its share under an even split. The share seen has `exposure` times the
    odds of q, which is not conjugate, so q is integrated out by Gauss-Hermite quadrature in the
    log odds, centred on each row's posterior mode.
    """

    def __init__(self, n: Floats, total: Floats, exposure: Floats) -> None:
        self.multiplicity = np.ones(len(n))
        self._n, self._total, self._exposure = n, total, exposure

    def evaluate(self, a: float, b: float) -> tuple[Floats, Floats, Floats]:
        n, k, e = self._n, self._total, self._exposure
        # The odds at the mode are the positive root of a quadratic.
        square, linear, constant = e * (b + n - k), a + b + n * e - (a + k) * (1 + e), a + k
        far = np.abs(linear) + np.sqrt(linear**2 + 4 * square * constant)
        mode = np.where(linear > 0, 2 * constant / far, far / (2 * square))
        width = ((a + b) * mode / (1 + mode) ** 2 + n * e * mode / (1 + e * mode) ** 2) ** -0.5

        nodes, node_weights = _quadrature()
        log_odds = np.clip(np.log(mode) + width * nodes[:, None], -300, 300)
        odds = np.exp(log_odds)
        log_rest = -np.log1p(odds)
        log_terms = (a + k) * log_odds + (a + b) * log_rest - n * np.log1p(e * odds)
        peak = log_terms[len(nodes) // 2]
        terms = np.exp(log_terms - peak) * (node_weights * np.exp(nodes**2 / 2))[:, None]
        mass = terms.sum(axis=0)
        _, slope_a, slope_b = _density(
            a,
            b,
            (terms * (log_odds + log_rest)).sum(axis=0) / mass,
            (terms * log_rest).sum(axis=0) / mass,
        )
        return peak + np.log(mass * width) - special.betaln(a, b), slope_a, slope_b


def columns(**named: ArrayLike) -> list[Floats]:
    """The arguments as finite arrays of one length. A single number stands for all rows."""
    try:
        arrays = np.broadcast_arrays(*(np.asarray(x, np.float64).ravel() for x in named.values()))
    except ValueError:
        raise InvalidInput(f"{', '.join(named)} must be numbers, as many of each") from None
    for name, values in zip(named, arrays, strict=True):
        require(np.isfinite(values), name, values, "finite")
    return list(arrays)


def require(holds: NDArray[np.bool_], name: str, values: Floats, bound: str) -> None:
    if not holds.all():
        index = int(holds.argmin())
        raise InvalidInput(f"{name}[{index}] must be {bound} (got {values[index]:g})", field=name)


def require_successes(n: Floats, total: Floats) -> None:
    require(n >= 0, "n", n, "at least 0")
    require((total >= 0) & (total <= n), "total", total, "from 0 to its n")


def _density(
    a: float, b: float, log_rate: Floats, log_rest: Floats
) -> tuple[Floats, Floats, Floats]:
    both = special.digamma(a + b)
    return (
        a * log_rate + b * log_rest - special.betaln(a, b),
        log_rate - special.digamma(a) + both,
        log_rest - special.digamma(b) + both,
    )


def _log_rising_factorial(x: float, k: Floats) -> Floats:
    if x < _STIRLING_FROM:
        return special.gammaln(x + k) - special.gammaln(x)
    return (x - 0.5) * np.log1p(k / x) + k * np.log(x + k) - k
