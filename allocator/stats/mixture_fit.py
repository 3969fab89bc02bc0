"""Maximum likelihood for a mixture of Betas, with the number of components chosen by BIC.

A mixture is an array with a row for each component: its log weight, the log odds of its mean,
and the log of its strength a + b. It grows by splitting a component, so no start is random.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from allocator import limits
from allocator.stats.likelihoods import Likelihood
from allocator.stats.priors import Beta, BetaMixture, Floats

ROWS_PER_COMPONENT = 20

_LOG_WEIGHTS = (-15.0, 15.0)
_LOG_ODDS = (-30.0, 30.0)
_WEAKEST = 0.01
_SCREENING_STEPS = 15
_STEPS = 300


@dataclass(frozen=True, eq=False)
class Fit:
    mixture: Floats
    log_likelihood: float

    def prior(self) -> Beta | BetaMixture:
        ordered = self.mixture[np.argsort(self.mixture[:, 1])]
        betas = tuple(Beta(a, b) for a, b in _shapes(ordered).tolist())
        if len(betas) == 1:
            return betas[0]
        return BetaMixture(tuple(special.softmax(ordered[:, 0]).tolist()), betas)


def fit_single(data: Likelihood, mean: float, strength: float, strongest: float) -> Fit:
    """The best single Beta no stronger than `strongest`, searched for from the one given."""
    start = np.array([[0.0, special.logit(mean), math.log(strength)]])
    return _maximise(data, start, strongest, _STEPS)


def grow(data: Likelihood, fit: Fit, components: int | None, strongest: float) -> Fit:
    """Add components up to the number given, or else while each earns its three parameters."""
    rows = float(data.multiplicity.sum())
    most = components or min(limits.MIXTURE_COMPONENTS, int(rows // ROWS_PER_COMPONENT))
    while len(fit.mixture) < most:
        trials = [_maximise(data, s, strongest, _SCREENING_STEPS) for s in _splits(fit.mixture)]
        best = max(trials, key=lambda trial: trial.log_likelihood)
        larger = _maximise(data, best.mixture, strongest, _STEPS)
        if not components and 2 * (larger.log_likelihood - fit.log_likelihood) < 3 * math.log(rows):
            break
        fit = larger
    return fit


def _shapes(mixture: Floats) -> Floats:
    return np.asarray(np.exp(mixture[:, 2:]) * special.expit(mixture[:, 1:2] * [1, -1]))


def _log_odds_sds(mixture: Floats) -> Floats:
    return np.asarray(np.minimum(np.sqrt((1 / _shapes(mixture)).sum(axis=1)), 2.0))


def _splits(mixture: Floats) -> Iterator[Floats]:
    """Each component as two side by side, then as a narrow one inside a wide one."""
    for index, sd in enumerate(_log_odds_sds(mixture)):
        for halves in (
            [[-0.7, -0.7 * sd, 0.7], [-0.7, 0.7 * sd, 0.7]],
            [[-0.2, 0.0, 0.5], [-1.7, 0.0, -1.2]],
        ):
            yield np.vstack([np.delete(mixture, index, axis=0), mixture[index] + halves])


def _maximise(data: Likelihood, start: Floats, strongest: float, steps: int) -> Fit:
    box = np.array([_LOG_WEIGHTS, _LOG_ODDS, (math.log(_WEAKEST), math.log(strongest))])
    start = np.clip(start, box[:, 0], box[:, 1])
    rows = float(data.multiplicity.sum())
    baseline = _log_likelihood(data, start)[0]
    # In these units the objective curves about equally in every direction.
    units = np.ones_like(start)
    units[:, 1] = _log_odds_sds(start)
    units /= np.sqrt(np.maximum(special.softmax(start[:, :1]), 0.01))

    def objective(point: Floats) -> tuple[float, Floats]:
        value, gradient = _log_likelihood(data, point.reshape(-1, 3) * units)
        # Per row and from the start's value, since large counts make the raw sum huge.
        return (baseline - value) / rows, -(gradient * units).ravel() / rows

    found = optimize.minimize(
        objective,
        (start / units).ravel(),
        jac=True,
        # L-BFGS-B wakes BLAS threads at every step, which is very slow on a busy machine.
        method="SLSQP",
        bounds=optimize.Bounds((box[:, 0] / units).ravel(), (box[:, 1] / units).ravel()),
        options={"maxiter": steps, "ftol": 1e-6 / rows},
    )
    return Fit(found.x.reshape(-1, 3) * units, baseline - float(found.fun) * rows)


def _log_likelihood(data: Likelihood, mixture: Floats) -> tuple[float, Floats]:
    """The log likelihood of all the data, and its gradient in the shape of `mixture`."""
    shapes = _shapes(mixture)
    log_weights = special.log_softmax(mixture[:, 0])
    logs, slopes_a, slopes_b = np.stack([data.evaluate(a, b) for a, b in shapes], axis=1)
    logs += log_weights[:, None]
    peak = logs.max(axis=0)
    terms = np.exp(logs - peak)
    mass = terms.sum(axis=0)
    members = terms * (data.multiplicity / mass)

    a, b = shapes.T
    slope_a, slope_b = (members * slopes_a).sum(axis=1), (members * slopes_b).sum(axis=1)
    gradient = [
        members.sum(axis=1) - np.exp(log_weights) * data.multiplicity.sum(),
        (slope_a - slope_b) * a * b / (a + b),
        slope_a * a + slope_b * b,
    ]
    return float((data.multiplicity * (peak + np.log(mass))).sum()), np.column_stack(gradient)
