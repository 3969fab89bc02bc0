import math

import numpy as np
import pytest
from scipy import integrate, stats

from allocator.errors import InvalidInput
from allocator.stats import Beta, BetaMixture, Normal, Problem

MIXTURE = BetaMixture((1, 3), (Beta(4, 20), Beta(60, 70)))
PRIORS = [Beta(3, 9), MIXTURE, Normal(0.4, 0.05, 2)]


@pytest.mark.parametrize("prior", PRIORS)
def test_summaries_agree_with_the_density(prior):
    def integral(function, top=1):
        return integrate.quad(lambda x: function(x) * prior.pdf(x), 0, top)[0]

    assert integral(lambda x: x) == pytest.approx(prior.mean)
    assert integral(lambda x: (x - prior.mean) ** 2) == pytest.approx(prior.sd**2)
    assert integral(lambda x: 1, top=0.35) == pytest.approx(prior.cdf(0.35))
    assert prior.sf(0.35) == pytest.approx(1 - prior.cdf(0.35))
    for p in (1e-6, 0.025, 0.25, 0.975):
        assert prior.cdf(prior.quantile(p)) == pytest.approx(p)
    draws = prior.sample(np.random.default_rng(0), 4000)
    assert stats.kstest(draws, np.vectorize(prior.cdf)).pvalue > 0.01


@pytest.mark.parametrize("prior", PRIORS)
def test_update_is_bayes_rule(prior):
    means = np.linspace(0.001, 0.999, 999)
    if isinstance(prior, Normal):
        likelihood = stats.norm.pdf(9, 30 * means, prior.observation_sd * math.sqrt(30))
    else:
        likelihood = stats.binom.pmf(9, 30, means)
    density = prior.pdf(means) * likelihood
    density /= integrate.trapezoid(density, means)
    assert prior.update(30, 9).pdf(means) == pytest.approx(density, rel=1e-6)


def test_a_huge_count_and_a_tiny_rate_give_finite_rising_probabilities():
    prior = BetaMixture((0.9, 0.1), (Beta(2, 2e6), Beta(5000, 5000)))
    chances = [Problem(prior, 1e-5).probability(10**10, 10**5 + k) for k in range(-900, 900, 300)]
    assert 0 < chances[0] < 0.01
    assert np.all(np.diff(chances) > 0)
    assert prior.update(10**10, 10**5).quantile(0.5) == pytest.approx(1e-5, rel=1e-3)


def test_a_beta_from_its_mean_and_sd():
    prior = Beta.from_mean_sd(0.03, 0.004)
    assert (prior.mean, prior.sd) == pytest.approx((0.03, 0.004))


def test_a_mixture_scales_its_weights_once():
    assert MIXTURE.weights == (0.25, 0.75)
    thirds = BetaMixture((0.1, 0.7, 0.3), (Beta(1, 2),) * 3)
    assert {thirds} == {BetaMixture(thirds.weights, thirds.components)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Beta(0, 1), r"a must be .*got 0"),
        (lambda: Beta(1, math.nan), r"b must be .*got nan"),
        (lambda: Beta.from_mean_sd(0.5, 0.6), r"sd must be .* 0.5 \(got 0.6"),
        (lambda: Beta(1, 1).update(3, 4), r"total must be from 0 to 3 \(got 4"),
        (lambda: BetaMixture((), ()), "1 to 8 components"),
        (lambda: BetaMixture((-1.0, 2.0), MIXTURE.components), r"weight .*got -1"),
        (lambda: BetaMixture((0.0, 0.0), MIXTURE.components), "sum of the weights"),
        (lambda: Normal(math.inf, 1, 1), r"mean .*got inf"),
        (lambda: Normal(0, 1, 0), "observation_sd"),
        (lambda: Normal(0, 1, 1).update(1, math.nan), r"total .*got nan"),
        (lambda: Problem(Beta(1, 1), 3), "write 3% as 0.03"),
        (lambda: Problem(Normal(0, 1, 1), math.nan), r"threshold .*got nan"),
        (lambda: Problem(Beta(1, 1), 0.5, alpha=1), "alpha"),
        (lambda: Problem(Beta(50, 50), 0.2), "every candidate .* raise the threshold"),
        (lambda: Problem(Beta(50, 50), 0.8, below=True), "every candidate .* lower the threshold"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(InvalidInput, match=message):
        build()
