"""A prior against the results that it was fitted to."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from allocator.plots.figure import BLUE, GREY, ORANGE, literal, new_figure
from allocator.stats.priors import Floats, Normal, Prior

_SIMULATED = 400_000


def plot_prior(
    prior: Prior, observed: ArrayLike, trials: ArrayLike | None = None, quantity: str = "rate"
) -> Figure:
    """Observed means beside those that the prior predicts: as densities, and quantile by quantile.

    Means of few `trials` scatter more widely than true ones, so the prediction adds that noise.
    Without `trials` the means are taken as exact.
    """
    means = np.asarray(observed, dtype=np.float64)
    predicted = _predict(prior, trials)
    figure, (densities, quantiles) = new_figure(columns=2)
    draw_densities(densities, prior, means, quantity, None if trials is None else predicted)
    _draw_quantiles(quantiles, means, predicted)
    return figure


def draw_densities(
    panel: Axes, prior: Prior, means: Floats, quantity: str, noisy: Floats | None = None
) -> None:
    """The prior over a histogram of the means, and of `noisy` draws from it if there are any."""
    low, high = np.quantile(means, [0.001, 0.999])
    edges = np.linspace(low, high, int(np.clip(np.sqrt(len(means)), 8, 60)) + 1)
    panel.stairs(_density(means, edges), edges, fill=True, color=GREY, alpha=0.4, label="data")
    if noisy is not None:
        label = "prior plus sampling noise"
        panel.stairs(_density(noisy, edges), edges, color=ORANGE, linewidth=2, label=label)
    grid = np.linspace(edges[0], edges[-1], 402)[1:-1]
    panel.plot(grid, prior.pdf(grid), color=BLUE, linewidth=2, label="prior")
    panel.set(xlabel=literal(quantity), ylabel="density", title=f"{len(means):,} candidates")
    panel.legend(frameon=False)


def _predict(prior: Prior, trials: ArrayLike | None) -> Floats:
    rng = np.random.default_rng(0)
    truths = prior.sample(rng, _SIMULATED)
    if trials is None:
        return truths
    n = rng.choice(np.asarray(trials, dtype=np.int64), _SIMULATED)
    if isinstance(prior, Normal):
        return rng.normal(truths, prior.observation_sd / np.sqrt(n))
    return np.asarray(rng.binomial(n, truths) / n)


def _density(values: Floats, edges: Floats) -> Floats:
    return np.asarray(np.histogram(values, edges)[0] / (len(values) * np.diff(edges)))


def _draw_quantiles(panel: Axes, observed: Floats, predicted: Floats) -> None:
    points = min(len(observed), 400)
    levels = (np.arange(points) + 0.5) / points
    expected = np.quantile(predicted, levels)
    panel.plot(expected[[0, -1]], expected[[0, -1]], color=GREY, linewidth=1)
    panel.plot(expected, np.quantile(observed, levels, method="hazen"), ".", color=BLUE)
    panel.set(
        xlabel="predicted quantile",
        ylabel="observed quantile",
        title="A good fit follows the line, above all in the tail that wins",
    )
