"""The classic tests that the demo sets beside its search."""

from itertools import islice

import numpy as np
import pytest
from scipy import stats

from allocator.simulation.showcase import classic_tests, ideas


def test_the_classic_tests_yield_what_simulated_z_tests_of_the_same_ideas_do():
    count, repeats, rng = 300, 400, np.random.default_rng(0)
    rates = np.array([idea.mean for idea in islice(ideas(3), count)])
    assert np.std(rates / 0.2) == pytest.approx(0.15, abs=0.02)
    for expected in classic_tests(3, count):
        size = expected.visitors // (2 * count)
        own, control = (rng.binomial(size, p, (repeats, count)) / size for p in (rates, 0.2))
        pooled = (own + control) / 2
        won = (own - control) / np.sqrt(2 * pooled * (1 - pooled) / size) > stats.norm.ppf(0.95)
        true, false = (won[:, which].sum() / repeats for which in (rates >= 0.21, rates < 0.21))
        assert expected.true_winners == pytest.approx(true, rel=0.03)
        assert expected.false_winners == pytest.approx(false, rel=0.1)
