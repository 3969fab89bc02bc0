"""Always-valid evidence from sums of bounded outcomes, under shares that keep changing.

Take any sequence of numbers x that are at least -1. For each bet b in [0, 1), the product of
exp(b (x - E x) + (b + log(1 - b)) x^2) has an expectation of at most 1 at any stopping time
(Howard, Ramdas, McAuliffe and Sekhon, Time-uniform, Nonparametric, Nonasymptotic Confidence
Sequences). So has its average over several bets, which needs only the sums of x and of x^2.
Nothing is assumed of the outcomes but their bounds: their mean may drift, and their tail be long.
"""

import math
from dataclasses import dataclass

import numpy as np

# The best bet is near the lift, so most weight goes to the lifts that a site can hope to prove.
_BETS = 0.75 / 2.0 ** np.arange(12)
_WEIGHTS = np.array([2, 4, 4, 4, 3, 2, 1, 1, 0.5, 0.25, 0.125, 0.125])
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())
_PENALTIES = -_BETS - np.log1p(-_BETS)

# The holdout is small, so its total is the rougher of the two, and gets most of the error rate.
_HOLDOUT_ERROR = 0.045
_SERVED_ERROR = 0.005


def log_e_value(total: float, squares: float) -> float:
    """The logarithm of the evidence that the numbers' expected sum is above 0."""
    return float(np.logaddexp.reduce(_LOG_WEIGHTS + _BETS * total - _PENALTIES * squares))


def radius(squares: float, error: float) -> float:
    """How far the sum may ever rise above its expectation, but for a chance of `error`."""
    offsets = _LOG_WEIGHTS - _PENALTIES * squares + math.log(error)
    # The evidence is convex in the sum, so Newton's steps from the best single bet never overshoot.
    total = float((-offsets / _BETS).min())
    for _ in range(4):
        terms = np.exp(offsets + _BETS * total)
        total -= math.log(terms.sum()) * terms.sum() / (terms @ _BETS)
    return float(total)


def level_of_test(number: int, wins: int, alpha: float) -> float:
    """The p-value that wins this test, counted from 1, after so many wins.

    The levels of all tests without a win add up to alpha. This is LOND, which bounds the false
    discovery rate (Javanmard and Montanari, Online Rules for Control of False Discovery Rate and
    False Discovery Exceedance), and does so for any dependence when the tests are e-values (Xu and
    Ramdas, Online Multiple Testing with E-values).
    """
    return alpha * min(4 / ((number + 3) * (number + 4)) * (wins + 1), 1)


@dataclass(slots=True)
class Contest:
    """One arm against a rival. The field names are a stored format.

    If a visitor who went to one of the two had a chance p of going to the arm, then their outcome
    counts 1 - p times for the arm, or p times for the rival. Equal arms expect equal totals.
    """

    total: float = 0.0
    rival_total: float = 0.0
    squares: float = 0.0
    count: int = 0
    rival_count: int = 0

    def add(self, outcome: float, chance: float, *, own: bool) -> None:
        """Take an outcome between -1 and 1. Those of 0 change nothing, and can be left out."""
        if own:
            outcome *= 1 - chance
            self.total += outcome
            self.count += 1
        else:
            outcome *= chance
            self.rival_total += outcome
            self.rival_count += 1
        self.squares += outcome * outcome

    @property
    def lift(self) -> float | None:
        return self.total / self.rival_total - 1 if self.rival_total > 0 else None

    def p_value(self, sign: int) -> float:
        """For the claim that the arm's mean is the higher, or with a `sign` of -1 the lower."""
        return math.exp(-max(log_e_value(sign * (self.total - self.rival_total), self.squares), 0))

    def shows(self, sign: int, alpha: float) -> bool:
        """Whether `p_value` is at most `alpha`. Most calls are settled without computing it."""
        lead = sign * (self.total - self.rival_total)
        if lead <= 0 or lead * lead < -2 * self.squares * math.log(alpha):
            return False
        return self.p_value(sign) <= alpha


@dataclass(slots=True)
class Total:
    """The weighted outcomes of a group of visitors. The field names are a stored format."""

    visitors: int = 0
    outcomes: float = 0.0
    weighted: float = 0.0
    squares: float = 0.0
    bound: float = 0.0
    """The largest size that a weighted outcome could have had."""

    def add(self, outcome: float, weight: float, bound: float) -> None:
        """Take an outcome whose size is at most `bound`."""
        self.outcomes += outcome
        self.weighted += weight * outcome
        self.squares += (weight * outcome) ** 2
        self.bound = max(self.bound, weight * bound)

    def interval(self, error: float) -> tuple[float, float]:
        """Bounds on the sum of the visitors' expected weighted outcomes, at every look at once."""
        bound = self.bound or 1
        reach = bound * radius(self.squares / bound**2, error / 2)
        return self.weighted - reach, self.weighted + reach


def lift_over_holdout(served: Total, holdout: Total) -> tuple[float, float, float] | None:
    """The lift so far and its 95% confidence sequence, or None until the holdout can bound it.

    The holdout is weighted to stand for the served visitors. The lift is a ratio of two running
    sums, so it need not be the same from day to day.
    """
    least, most = holdout.interval(_HOLDOUT_ERROR)
    if least <= 0:
        return None
    low, high = served.interval(_SERVED_ERROR)
    lows, highs = (low / most, low / least), (high / least, high / most)
    return served.weighted / holdout.weighted - 1, min(lows) - 1, max(highs) - 1
