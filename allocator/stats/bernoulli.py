"""The model of 0-or-1 outcomes under a Beta prior or a mixture of them. It is exact at every n."""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from allocator.stats import boundaries
from allocator.stats.checks import check_between
from allocator.stats.exits import Exits
from allocator.stats.jit import kernel
from allocator.stats.optimal import Counts, Sweep, sweep_binary
from allocator.stats.priors import Beta, BetaMixture, Floats

# Counts handled at once where the temporary arrays would otherwise dwarf the result.
_CHUNK = 1 << 17


class BernoulliModel:
    """See `Model` for what each method gives."""

    tolerance = 1e-10

    def __init__(self, prior: Beta | BetaMixture, threshold: float, alpha: float) -> None:
        self.threshold = float(threshold)
        self.observation_sd = math.sqrt(threshold * (1 - threshold))
        self._prior = BetaMixture.of(prior)
        self._alpha = alpha
        parts = [(weight, beta.a, beta.b) for weight, beta in self._prior.parts]
        self._weights, self._a, self._b = np.array(parts).T.copy()
        self._log_scale = np.log(self._weights) - special.betaln(self._a, self._b)
        self._accept_at: Counts = np.empty(0, dtype=np.int32)

    def accept_at(self, horizon: int) -> Counts:
        if horizon > len(self._accept_at):
            self._accept_at = boundaries.posterior_boundary(
                self._prior, self.threshold, self._alpha, horizon
            )
        return self._accept_at[:horizon]

    def extremes(self, horizon: int) -> tuple[Counts, Counts]:
        return np.arange(2, horizon + 2, dtype=np.int32), np.zeros(horizon, dtype=np.int32)

    def unlikely_below(self, probability: float, horizon: int) -> Counts:
        mirrored = self._prior.mirrored()
        return _reject_at(
            boundaries.posterior_boundary(mirrored, 1 - self.threshold, probability, horizon)
        )

    def implausible_below(self, lookahead: int, level: float, horizon: int) -> Counts:
        ahead = self.accept_at(horizon + lookahead)[lookahead:]
        reject = np.empty(horizon, dtype=np.int32)
        for start in range(0, horizon, _CHUNK):
            chunk = slice(start, min(start + _CHUNK, horizon))
            n = np.arange(chunk.start + 1, chunk.stop + 1, dtype=np.float64)
            totals = np.minimum(ahead[chunk], n + lookahead)
            rates = boundaries.posterior_mode(self._prior, n + lookahead, totals)
            reject[chunk] = boundaries.binomial_quantile(level, n, rates) + 1
        return reject

    def likelihood_bounds(self, mixing_sd: float, horizon: int) -> tuple[Counts, Counts]:
        check_between("mixing_sd", mixing_sd, 1e-7 * self.observation_sd, self.observation_sd)
        mixing = Beta.from_mean_sd(self.threshold, mixing_sd)
        accept = boundaries.likelihood_boundary(mixing, self._alpha, horizon)
        failures = boundaries.likelihood_boundary(mixing.mirrored(), self._alpha, horizon)
        return accept, _reject_at(failures)

    def chance_at(self, horizon: int) -> float:
        def accepted(total: int) -> bool:
            return self._prior.update(horizon, total).cdf(self.threshold) < self._alpha

        least = bisect_left(range(horizon + 1), True, key=accepted)
        if least > horizon:
            return 0.0
        # The beta-binomial tail, in strides that lengthen away from its ends.
        strides = np.round(np.geomspace(1, horizon + 1 - least, 128))
        edges = np.unique(np.concatenate([least - 1 + strides, horizon + 1 - strides]))
        log_orders = -math.log(horizon + 1) - special.betaln(edges + 1, horizon - edges + 1)
        chances = np.exp(log_orders + self._log_weights(horizon, edges)).sum(axis=0)
        return float((chances * np.diff(edges, append=horizon + 1)).sum())

    def cells(self, horizon: int) -> float:
        return horizon * math.sqrt(horizon) * self.observation_sd

    def sweep(self, horizon: int, value: float) -> Sweep:
        accept = self.accept_at(horizon)
        reject = np.empty_like(accept)
        wait, win = np.zeros((2, len(self._a), accept[-1] + 1))
        sweep_binary(self._a, self._b, self._log_scale, accept, float(value), reject, wait, win)
        observations, discovery = self._weights @ wait[:, 0], self._weights @ win[:, 0]
        return Sweep(value, float(observations), float(discovery), lambda: reject)

    def tally(self, accept: Counts, reject: Counts) -> Floats:
        exits = Exits(accept, reject)
        tallies = [exits.under_prior(beta, self.threshold) for _, beta in self._prior.parts]
        return np.asarray(self._weights @ np.array(tallies))

    def tally_by_truth(self, accept: Counts, reject: Counts) -> Callable[[float], Floats]:
        return Exits(accept, reject).under_rate

    def remaining(
        self, accept: Counts, reject: Counts, counts: NDArray[np.int64], totals: Floats
    ) -> Floats:
        cells = np.minimum(totals, counts[:, None]).astype(np.int64)
        tables = np.empty((len(self._a), *cells.shape))
        for a, b, table in zip(self._a, self._b, tables, strict=True):
            stop = np.full(accept.max() + 2, float(len(accept)))
            _tabulate_remaining(a, b, accept, reject, counts, cells, stop, table)
        log_weights = self._log_weights(np.repeat(counts, cells.shape[1]), cells.ravel())
        weights = special.softmax(log_weights, axis=0).reshape(tables.shape)
        return np.asarray((weights * tables).sum(axis=0))

    def _log_weights(self, n: int | NDArray[np.int64], totals: NDArray[np.number]) -> Floats:
        """For each component, the log chance of it and of one order of each total."""
        posterior = special.betaln(self._a[:, None] + totals, self._b[:, None] + (n - totals))
        return np.asarray(self._log_scale[:, None] + posterior)


def _reject_at(failures: Counts) -> Counts:
    """`reject_below` for a rule that rejects once the failures reach these numbers."""
    return np.arange(2, len(failures) + 2, dtype=np.int32) - failures


@kernel
def _tabulate_remaining(
    a: float,
    b: float,
    accept_at: Counts,
    reject_below: Counts,
    counts: NDArray[np.int64],
    cells: NDArray[np.int64],
    stop: Floats,
    table: Floats,
) -> None:
    """Carry `stop[k]`, the count at which total k expects to be decided, back from the horizon."""
    horizon, row = len(accept_at), len(counts) - 1
    # Totals under `idle` run to the horizon, so they need no work until something is rejected.
    idle = len(stop) - 1
    for n in range(horizon - 1, -1, -1):
        low, top = (reject_below[n - 1], accept_at[n - 1]) if n else (0, 1)
        if n < horizon - 1:
            for k in range(low, reject_below[n]):
                stop[k], idle = n + 1, 0
            for k in range(accept_at[n], top + 1):
                stop[k], idle = n + 1, min(idle, k)
        idle = max(idle - 1, low)
        scale = 1 / (a + b + n)
        for i in range(np.uint64(idle), np.uint64(top)):
            stop[i] += (a + i) * scale * (stop[np.uint64(i) + np.uint64(1)] - stop[i])
        while idle < top and stop[idle] > horizon * (1 - 1e-10):
            stop[idle] = horizon
            idle += 1
        if n == counts[row]:
            for column in range(cells.shape[1]):
                k = cells[row, column]
                table[row, column] = stop[k] - n if low <= k < top else 1.0
            row -= 1
