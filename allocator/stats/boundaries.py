"""Thresholds on 0-or-1 outcomes that follow from a formula, found at every count in linear time."""

import math

import numpy as np
from scipy import special

from allocator.stats.jit import kernel
from allocator.stats.optimal import Counts
from allocator.stats.priors import Beta, BetaMixture, Floats

# A probability that equals its level is not under it, whichever way it was rounded.
_TIE = 1e-12


def posterior_boundary(prior: BetaMixture, threshold: float, level: float, horizon: int) -> Counts:
    """For n = 1 to the horizon, the least total with P(rate < threshold) < level, or n + 1."""
    weights, a, b = np.array([(weight, beta.a, beta.b) for weight, beta in prior.parts]).T.copy()

    def log_step(a: Floats, b: Floats) -> Floats:
        log_kernel = a * math.log(threshold) + b * math.log1p(-threshold)
        return np.asarray(log_kernel - special.betaln(a, b))

    log_scale = np.log(weights) + log_step(a, b)
    boundary = np.empty(horizon, dtype=np.int32)
    n = total = 0
    while n < horizon:
        # Each stretch starts from exact values, so rounding does not build up.
        stop = min(horizon, 2 * n + 64)
        now_a, now_b = a + total, b + (n - total)
        cell = np.array(
            [now_a, now_b, special.betainc(now_a, now_b, threshold), log_step(now_a, now_b)]
        )
        total = _walk_posterior(
            cell, cell.copy(), log_scale, threshold, level * (1 - _TIE), total, boundary[n:stop]
        )
        n = stop
    return boundary


@kernel
def _walk_posterior(
    cell: Floats, trial: Floats, log_scale: Floats, x: float, level: float, k: int, out: Counts
) -> int:
    """Follow the greatest total k that is short of the boundary. It rises by 0 or 1 a step.

    For each component, `cell` holds a, b, the incomplete beta function I = I_x(a, b), and log t
    for t = x^a (1 - x)^b / B(a, b). A success takes t / a from I, a failure adds t / b, and the
    component's posterior weight is proportional to exp(log_scale) / t.
    """
    for i in range(len(out)):
        for success in range(1, -1, -1):
            largest = -math.inf
            for j in range(len(log_scale)):
                a, b, t = cell[0, j], cell[1, j], math.exp(cell[3, j])
                trial[0, j], trial[1, j] = a + success, b + (1 - success)
                trial[2, j] = cell[2, j] + (-t / a if success else t / b)
                trial[3, j] = cell[3, j] + math.log((a + b) * (x / a if success else (1 - x) / b))
                largest = max(largest, log_scale[j] - trial[3, j])
            excess = 0.0
            for j in range(len(log_scale)):
                excess += (trial[2, j] - level) * math.exp(log_scale[j] - trial[3, j] - largest)
            if excess >= 0:
                k += success
                break
        out[i] = k + 1 if excess >= 0 else 0
        for row in range(4):
            for j in range(len(log_scale)):
                cell[row, j] = trial[row, j]
    return k


def likelihood_boundary(mixing: Beta, alpha: float, horizon: int) -> Counts:
    """For n = 1 to the horizon, the least total above n times the mean of `mixing` at which the
    likelihood ratio of `mixing` to a rate equal to that mean reaches 1 / alpha, or n + 1."""
    boundary = np.empty(horizon, dtype=np.int32)
    _walk_likelihood(float(mixing.a), float(mixing.b), -math.log(alpha), boundary)
    return boundary


@kernel
def _walk_likelihood(a: float, b: float, limit: float, out: Counts) -> None:
    x, k, log_ratio = a / (a + b), 0, 0.0
    for n in range(len(out)):
        p = (a + k) / (a + b + n)
        risen = log_ratio + math.log(p / x)
        if risen >= limit and k + 1 > (n + 1) * x:
            log_ratio += math.log((1 - p) / (1 - x))
        else:
            k, log_ratio = k + 1, risen
        out[n] = k + 1


def posterior_mode(prior: BetaMixture, n: Floats, total: Floats) -> Floats:
    """The peak of each posterior that is uphill from its observed rate."""
    weights, a, b = np.array([(w, beta.a, beta.b) for w, beta in prior.parts]).T[:, :, None]
    log_scale = np.log(weights) - special.betaln(a, b)
    mode = (total + 0.5) / (n + 1)
    # Expectation-maximisation. The likelihood is common to the components, so their shares of the
    # posterior density at a rate are their shares of the prior density.
    for _ in range(100):
        log_share = log_scale + a * np.log(mode) + b * np.log1p(-mode)
        share = special.softmax(log_share, axis=0)
        previous = mode
        mode = (total + (share * a).sum(axis=0) - 1) / (n + (share * (a + b)).sum(axis=0) - 2)
        mode = np.clip(mode, 1e-15, 1 - 1e-15)
        if len(a) == 1 or np.abs(mode - previous).max() < 1e-10:
            break
    return np.asarray(mode)


def binomial_quantile(level: float, n: Floats, rate: Floats) -> Floats:
    """The least totals whose binomial distribution function reaches the level."""
    # The Cornish-Fisher expansion, with a generous bound on its error, settles most of them.
    z = float(special.ndtri(level))
    sd = np.sqrt(n * rate * (1 - rate))
    estimate = n * rate + sd * z + (1 - 2 * rate) * (z * z - 1) / 6 - 0.5
    margin = (1 + abs(z) ** 3) / sd
    low = np.clip(np.ceil(estimate - margin), 0, n)
    high = np.clip(np.ceil(estimate + margin), 0, n)
    while (unsure := np.flatnonzero(low < high)).size:
        middle = (low[unsure] + high[unsure]) // 2
        reached = special.betainc(n[unsure] - middle, middle + 1, 1 - rate[unsure]) >= level
        high[unsure[reached]] = middle[reached]
        low[unsure[~reached]] = middle[~reached] + 1
    return np.asarray(low)
