"""The mSPRT's mixing sd, fitted to the results of past tests.

Johari, Koomen, Pekelis and Walsh, "Peeking at A/B Tests", section 5.2, match the mixing
distribution to the true differences. Measured differences spread more widely, by their noise.
Of k tests with differences d and variances V, James and Stein keep the share T / (T + V) of each
d, where the mixing variance T solves

    sum of d^2 / (T + V) = k - 2.

Written so, their estimator extends to tests of different sizes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from allocator.errors import InvalidInput
from allocator.stats.checks import check_between, check_within

_MIN_TESTS = 3


@dataclass(frozen=True)
class MixingFit:
    """A fitted `mixing_sd`, and each past test's difference with its noise shrunk away.

    >>> fit = fit_mixing(differences=[2, -2, 2, -2], variances=[4, 4, 4, 4])
    >>> [round(each, 2) for each in fit.shrunk_differences]
    [1.0, -1.0, 1.0, -1.0]
    """

    mixing_sd: float
    shrunk_differences: tuple[float, ...]


def fit_mixing(differences: Sequence[float], variances: Sequence[float]) -> MixingFit:
    """Fit the mixing sd to past tests' final `differences` in means, and their `variances`.

    The result is in the units of the differences. Fewer than three tests, or differences that are
    no larger than their noise, raise `InvalidInput`.

    >>> round(fit_mixing(differences=[2, -2, 2, -2], variances=[4, 4, 4, 4]).mixing_sd, 2)
    2.0
    """
    from scipy.optimize import brentq

    if len(differences) != len(variances):
        raise InvalidInput(
            f"there are {len(differences)} differences and {len(variances)} variances"
        )
    if len(differences) < _MIN_TESTS:
        raise InvalidInput(f"a fit needs {_MIN_TESTS} past tests or more (got {len(differences)})")
    tests = list(zip(differences, variances, strict=True))
    for difference, variance in tests:
        check_within("differences", difference, -1e100, 1e100)
        check_between("variances", variance, 0)

    def excess(mixing: float) -> float:
        return sum(d * d / (mixing + v) for d, v in tests) - (len(tests) - 2)

    if excess(0) <= 0:
        raise InvalidInput(
            f"the {len(tests)} past differences are no larger than their noise; "
            "leave mixing_sd unset, or add larger tests"
        )
    ceiling = 2 * sum(d * d for d in differences) / (len(tests) - 2)
    mixing = float(brentq(excess, 0, ceiling, xtol=1e-12 * min(variances), maxiter=2000))
    return MixingFit(math.sqrt(mixing), tuple(d * mixing / (mixing + v) for d, v in tests))
