"""The check of a prior, on outcomes that are mostly 0 with a long tail."""

import math

import numpy as np

from allocator.stats import Normal
from allocator.stats.prior_check import check_prior

RATE, VISITORS = 0.05, 20
# The moments of a visitor's spend, where orders are standard log-normal.
MEAN, SQUARE, CUBE = (RATE * math.exp(power**2 / 2) for power in (1, 2, 3))
SD = math.sqrt(SQUARE - MEAN**2)
SKEW = (CUBE - 3 * MEAN * SD**2 - MEAN**3) / SD**3
PRIOR = Normal(MEAN, 0.2 * MEAN, SD)


def totals(rng, candidates, visitors, factor=1.0):
    rates = factor * RATE * rng.normal(1, 0.2, (candidates, 1))
    shape = candidates, visitors
    return ((rng.random(shape) < rates) * rng.lognormal(size=shape)).sum(axis=1)


def test_one_large_order_is_less_evidence_if_outcomes_are_known_to_be_skewed():
    results = totals(np.random.default_rng(0), 50, VISITORS)
    results[0] += 50
    assert check_prior(PRIOR, VISITORS, results, alpha=0.05).misfit
    assert not check_prior(PRIOR, VISITORS, results, alpha=0.05, skew=SKEW).misfit


def test_a_right_prior_passes_and_a_wrong_one_does_not():
    rng = np.random.default_rng(1)

    def misfit(factor):
        return check_prior(PRIOR, 500, totals(rng, 100, 500, factor), alpha=0.05, skew=SKEW).misfit

    assert sum(bool(misfit(1)) for _ in range(60)) <= 3
    assert (misfit(0.7), misfit(1.3)) == ("too high", "too low")
