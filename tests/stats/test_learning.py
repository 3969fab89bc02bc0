"""Priors learnt from a search's own results, and carried to uneven splits."""

import math

import pytest
from scipy import stats

from allocator.errors import InvalidInput
from allocator.stats import Beta, BetaMixture
from allocator.stats.learning import at_odds


@pytest.mark.parametrize("odds", [1 / 16, 0.8, 3])
@pytest.mark.parametrize("shapes", [(90, 90), (0.5, 2), (3, 40), (5000, 5200)])
def test_a_carried_prior_has_the_moments_of_the_uneven_share(shapes, odds):
    def share(q):
        return q * odds / (q * odds + 1 - q)

    even = stats.beta(*shapes)
    ends = {
        "lb": max(even.mean() - 20 * even.std(), 0),
        "ub": min(even.mean() + 20 * even.std(), 1),
    }
    mean = even.expect(share, **ends)
    sd = math.sqrt(even.expect(lambda q: (share(q) - mean) ** 2, **ends))
    carried = at_odds(Beta(*shapes), odds)
    assert (carried.mean, carried.sd) == pytest.approx((mean, sd), rel=1e-4)


def test_a_mixture_is_carried_part_by_part_and_even_odds_change_nothing():
    mixture = BetaMixture((0.9, 0.1), (Beta(900, 950), Beta(50, 40)))
    assert at_odds(mixture, 1) == mixture
    parts = tuple(at_odds(beta, 1 / 8) for beta in mixture.components)
    assert at_odds(mixture, 1 / 8) == BetaMixture(mixture.weights, parts)


@pytest.mark.parametrize("odds", [0, -1, math.nan, math.inf])
def test_odds_must_be_positive(odds):
    with pytest.raises(InvalidInput, match="odds"):
        at_odds(Beta(9, 9), odds)
