"""What the next candidate will be like, given the results of those before it.

True means are normal around a typical value, with some spread, except for a share of outliers that
are spread more widely. For rates, all of this is in log odds. The typical value, the spread and
the share of outliers are unknown, so each combination on a grid is weighed by a weak belief and by
the likelihood of the results. The rule that stopped a candidate does not enter that likelihood.

Candidates that share a control err together. With m * m running at odds of 1 / m, their errors are
correlated by 1 / (1 + m). They then say m times less about the typical value than independent
results would, and up to two times less about the spread. The likelihood is flattened to match.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from allocator import limits
from allocator.stats.checks import check_between
from allocator.stats.likelihoods import columns, require, require_successes
from allocator.stats.priors import BetaMixture, Floats, Normal, Prior

# The true means considered, in units of a rough spread: close together near the middle.
_LATTICE = np.sinh(np.linspace(-6, 6, 401)) / 4
_GRID_POINTS = 15
# The grid closes in this often on the part that is within so many nats of its best point.
_ZOOMS = 3
_NEGLIGIBLE = 9.0
_ROWS_AT_ONCE = 1000
# Outliers are spread at least this many times as widely as the bulk.
_WIDER = 2.5
# With a wider spread of log odds, one rate near 0 would make rates near 1 seem likely too.
_WIDEST_LOG_ODDS = 2.0
# The share of the bulk that makes up its narrower part.
_NARROWER = 0.75


class Rows(NamedTuple):
    """Results, as columns of one length."""

    n: Floats
    total: Floats
    multiplicity: Floats
    odds: Floats


@dataclass(frozen=True, slots=True)
class Belief:
    """What is believed before any results.

    The typical value has Student's t distribution around `centre`, and the spread has the positive
    half of one, so that results can overrule either. Each share of outliers is equally likely,
    and their standard deviation is at least `outlier_sd`.
    """

    centre: float
    typical_scale: float
    spread_scale: float
    outlier_sd: float
    outlier_shares: tuple[float, ...]


def results(
    prior: Prior, n: ArrayLike, total: ArrayLike, multiplicity: ArrayLike, odds: ArrayLike
) -> Rows:
    """Check results of the kind that the prior describes, and keep those with an observation."""
    rows = Rows(*columns(n=n, total=total, multiplicity=multiplicity, odds=odds))
    require(rows.multiplicity >= 0, "multiplicity", rows.multiplicity, "at least 0")
    if isinstance(prior, Normal):
        require(rows.n >= 0, "n", rows.n, "at least 0")
        require(rows.odds == 1, "odds", rows.odds, "1 for numeric outcomes")
    else:
        require_successes(rows.n, rows.total)
        require(rows.odds > 0, "odds", rows.odds, "above 0")
    return Rows(*(column[(rows.n > 0) & (rows.multiplicity > 0)] for column in rows))


def location(prior: Prior) -> tuple[float, float]:
    """A prior's centre and standard deviation. For a rate they are in log odds, to first order."""
    if isinstance(prior, Normal):
        return prior.mean, prior.sd
    weights, a, b = np.array([(w, beta.a, beta.b) for w, beta in BetaMixture.of(prior).parts]).T
    log_odds = np.log(a / b)
    centre = float(weights @ log_odds)
    return centre, math.sqrt(weights @ (1 / a + 1 / b + (log_odds - centre) ** 2))


def place_neutral(neutral: float, prior: Prior) -> float:
    """The mean of a candidate that changes nothing, checked and in the units of `location`."""
    if isinstance(prior, Normal):
        check_between("neutral", neutral, -limits.OUTCOME_MAGNITUDE, limits.OUTCOME_MAGNITUDE)
        return neutral
    check_between("neutral", neutral, 0, 1)
    return float(special.logit(neutral))


def predict(
    belief: Belief, rows: Rows, observation_sd: float | None = None
) -> tuple[Floats, Floats]:
    """Give possible true means, and the next candidate's chance of each.

    Outcomes are numeric if they have an `observation_sd`. The chances come in three rows, which
    together sum to 1: the narrower part of the bulk, its wider part, and the outliers.
    """
    centre, unit = _rough_fit(belief, rows, observation_sd)
    means = centre + unit * _LATTICE
    likelihoods = _likelihoods(means, rows, observation_sd)
    shares = np.array(belief.outlier_shares)
    sharing = _sharing(rows)

    widest = 1.5
    if observation_sd is None:
        widest = min(widest, math.log(max(_WIDEST_LOG_ODDS, belief.outlier_sd) / unit))
    # The axes are stretched, so that one grid covers both small and large values.
    axes = [np.linspace(-3.5, 3.5, _GRID_POINTS), np.linspace(-5, widest, _GRID_POINTS)]
    for _ in range(_ZOOMS):
        typical = centre + unit / 4 * np.sinh(axes[0])[:, None]
        spread = unit * np.exp(axes[1])[None, :]
        bulk = _normal_chances(means, typical, spread)
        outliers = _normal_chances(means, typical, np.hypot(_WIDER * spread, belief.outlier_sd))
        logs = _log_likelihood(likelihoods, rows.multiplicity, bulk, outliers, shares)
        best = logs.max(axis=0)
        logs = (logs - best) / sharing + best / (2 - 1 / sharing)
        log_belief = (
            _log_t((typical - belief.centre) / belief.typical_scale)
            + _log_t(spread / belief.spread_scale)
            + np.log(np.cosh(axes[0])[:, None] * spread)
        )
        logs += log_belief[..., None]
        axes = [_zoom(axes[0], logs.max(axis=(1, 2))), _zoom(axes[1], logs.max(axis=(0, 2)))]

    posterior = special.softmax(logs)
    by_spread = np.einsum("ts,tsm->sm", posterior @ (1 - shares), bulk)
    mass = by_spread.sum(axis=1)
    wider = np.diff(np.maximum(np.cumsum(mass) - _NARROWER * mass.sum(), 0), prepend=0)
    wider = np.clip(wider / np.maximum(mass, 1e-300), 0, 1)
    rare = np.einsum("ts,tsm->m", posterior @ shares, outliers)
    return means, np.array([(1 - wider) @ by_spread, wider @ by_spread, rare])


def _rough_fit(belief: Belief, rows: Rows, observation_sd: float | None) -> tuple[float, float]:
    """A middle and a generous spread, by moments. They only decide where the grids lie."""
    if not len(rows.n):
        return belief.centre, belief.outlier_sd
    if observation_sd is None:
        own, rest = rows.total + 0.5, rows.n - rows.total + 0.5
        estimates, noise = np.log(own / rest / rows.odds), 1 / own + 1 / rest
        # Single estimates from few successes are biased, so the middle comes from pooled counts.
        pooled = rows.multiplicity / (1 + rows.odds)
        expected = pooled @ ((rows.n - rows.total) * rows.odds) + 0.5
        middle = math.log((pooled @ rows.total + 0.5) / expected)
    else:
        estimates, noise = rows.total / rows.n, observation_sd**2 / rows.n
        middle = float(rows.multiplicity @ rows.total / (rows.multiplicity @ rows.n))
    precision = rows.multiplicity / noise
    excess = float(np.average((estimates - middle) ** 2 - noise, weights=precision))
    # The middle is trusted as far as it is precise, or is too far from the belief to be chance.
    gap, variance = middle - belief.centre, 1 / float(precision.sum())
    doubt = max(belief.outlier_sd**2, gap**2 - 9 * variance)
    trust = doubt / (doubt + variance)
    # The belief may hold the typical value back from the results, so the grid must reach there.
    reach = min(trust * abs(gap), 20 * math.sqrt(variance)) / 4
    spread = max(belief.outlier_sd, math.sqrt(max(trust * excess, 0)), reach)
    return belief.centre + trust * gap, spread


def _sharing(rows: Rows) -> float:
    """How many times less the results say about the typical value than independent ones would."""
    information = rows.multiplicity * rows.n * rows.odds / (1 + rows.odds) ** 2
    if not len(information):
        return 1.0
    # Fewer candidates than m * m cannot have had that many beside them.
    correlation = np.minimum(rows.odds, 1) / (1 + rows.odds)
    running = np.clip(rows.multiplicity.sum(), 1, np.maximum(rows.odds**-2, 1))
    return float(np.average(1 + (running - 1) * correlation, weights=information))


def _likelihoods(means: Floats, rows: Rows, observation_sd: float | None) -> Floats:
    """Each row's likelihood at each true mean, as a share of its largest."""
    n, total = rows.n[:, None], rows.total[:, None]
    if observation_sd is None:
        odds, odds_of_row = np.unique(rows.odds, return_inverse=True)
        log_odds = means + np.log(odds)[:, None]
        logs = total * means + n * special.log_expit(-log_odds)[odds_of_row]
    else:
        logs = -n / 2 * ((total / n - means) / observation_sd) ** 2
    # The floor keeps products clear of zero, and of the slow arithmetic just above it.
    return np.asarray(np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -200)))


def _normal_chances(means: Floats, typical: Floats, spread: Floats) -> Floats:
    """For each typical value and spread, the chance that a true mean is nearest to each mean."""
    edges = (means[1:] + means[:-1]) / 2
    below = special.ndtr((edges - typical[..., None]) / spread[..., None])
    return np.asarray(np.maximum(np.diff(below, prepend=0, append=1), 1e-100))


def _log_likelihood(
    likelihoods: Floats, multiplicity: Floats, bulk: Floats, outliers: Floats, shares: Floats
) -> Floats:
    """The log likelihood of all rows, for each typical value, spread and share of outliers."""
    chances = np.array([bulk, outliers]).reshape(2, -1, bulk.shape[-1])
    logs = np.zeros((chances.shape[1], len(shares)))
    for start in range(0, len(multiplicity), _ROWS_AT_ONCE):
        chunk = slice(start, start + _ROWS_AT_ONCE)
        usual, unusual = chances @ likelihoods[chunk].T
        for index, share in enumerate(shares):
            logs[:, index] += np.log((1 - share) * usual + share * unusual) @ multiplicity[chunk]
    return logs.reshape(*bulk.shape[:2], -1)


def _log_t(scores: Floats) -> Floats:
    """The log density of Student's t with four degrees of freedom, up to a constant."""
    return -2.5 * np.log1p(scores**2 / 4)


def _zoom(axis: Floats, logs: Floats) -> Floats:
    """As many points again, over those that matter and one more on each side."""
    kept = np.flatnonzero(logs >= logs.max() - _NEGLIGIBLE)
    return np.linspace(axis[max(kept[0] - 1, 0)], axis[min(kept[-1] + 1, len(axis) - 1)], len(axis))
