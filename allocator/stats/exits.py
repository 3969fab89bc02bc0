"""Where sequences of 0s and 1s leave the band between two thresholds, and with what chance.

Every order of a given n and total is equally likely, whatever the rate. So the chance of stopping
at (n, total) is the number of orders that stay in the band until then, times the chance of one
order. One pass counts the orders; any rate or prior then only reweights them.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from allocator.stats.jit import kernel
from allocator.stats.optimal import Counts
from allocator.stats.priors import Beta, Floats

# Beyond this many accepting exits, as many quantiles of them stand for the rest.
_POSTERIORS = 8192


class Exits:
    """The cells at which a candidate is decided, in order of n. Results are `Tally` arrays."""

    def __init__(self, accept_at: Counts, reject_below: Counts) -> None:
        # The band gains one cell a step, so at most horizon + 1 cells ever leave it.
        size = len(accept_at) + 1
        exits = np.empty((3, size))
        found = _find_exits(accept_at, reject_below, np.zeros(size + 1), exits)
        self._n, self._total, self._log_orders = exits[:, :found]
        self._accepted = self._total >= accept_at[self._n.astype(np.int32) - 1]

    def under_prior(self, prior: Beta, threshold: float) -> Floats:
        n, total, accepted = self._n, self._total, self._accepted
        # In place, since there may be ten million exits.
        chance = n - total
        chance += prior.b
        special.betaln(prior.a + total, chance, out=chance)
        chance += self._log_orders
        chance -= special.betaln(prior.a, prior.b)
        np.exp(chance, out=chance)
        discovery = chance.sum(where=accepted)

        chosen = np.flatnonzero(accepted)
        weight = chance[chosen]
        if len(chosen) > _POSTERIORS:
            cumulative = np.cumsum(weight)
            weight = np.full(_POSTERIORS, cumulative[-1] / _POSTERIORS)
            chosen = chosen[np.searchsorted(cumulative, np.cumsum(weight) - weight / 2)]
        a, b = prior.a + total[chosen], prior.b + (n[chosen] - total[chosen])
        false_discovery = (weight * special.betainc(a, b, threshold)).sum()

        chance *= n
        squares = (chance * n).sum()
        return np.array(
            [discovery, chance.sum(), false_discovery, squares, chance.sum(where=accepted)]
        )

    def under_rate(self, rate: float) -> Floats:
        rate = min(max(rate, 1e-300), 1 - 1e-16)
        return np.array(_reweight(self._n, self._total, self._log_orders, self._accepted, rate))


@kernel
def _find_exits(accept_at: Counts, reject_below: Counts, share: Floats, exits: Floats) -> int:
    """Write each exit's n, total and log number of orders to `exits`, and return their number.

    `share[k + 1]` is the fraction of all orders with total k that are still in the band.
    """
    low = high = whole = found = 0
    share[1] = 1.0
    for n in range(1, len(accept_at) + 1):
        high += 1
        # Until a rejection, the totals under `whole` have lost no orders. Skipping them keeps a
        # policy that rejects only at the horizon from costing horizon squared.
        start = low if low else whole
        scale = 1 / n
        for i in range(np.uint64(high - start + 1)):
            k = np.uint64(high) - np.uint64(i)
            up = k + np.uint64(1)
            share[up] += (share[k] - share[up]) * (k * scale)
        while low <= high and (high >= accept_at[n - 1] or low < reject_below[n - 1]):
            k_out = high if high >= accept_at[n - 1] else low
            if share[k_out + 1] > 0:
                orders = math.lgamma(n + 1) - math.lgamma(k_out + 1) - math.lgamma(n - k_out + 1)
                exits[0, found], exits[1, found] = n, k_out
                exits[2, found] = orders + math.log(share[k_out + 1])
                found += 1
            share[k_out + 1] = 0.0
            low, high = (low, high - 1) if k_out == high else (low + 1, high)
        # Subnormal numbers are slow, and by now nothing that could matter is left.
        if (
            low > high
            or max(share[low + 1], share[(low + high) // 2 + 1], share[high + 1]) < 1e-280
        ):
            break
        whole = min(whole, high + 1)
        while low == 0 and whole <= high and share[whole + 1] > 1 - 1e-12:
            share[whole + 1] = 1.0
            whole += 1
    return found


@kernel
def _reweight(
    n: Floats, total: Floats, log_orders: Floats, accepted: NDArray[np.bool_], rate: float
) -> tuple[float, float, float, float, float]:
    log_success, log_failure = math.log(rate), math.log1p(-rate)
    discovery = observations = squares = until_discovery = 0.0
    for i in range(len(n)):
        log_chance = log_orders[i] + total[i] * log_success + (n[i] - total[i]) * log_failure
        if log_chance > (-230 if accepted[i] else -70):
            chance = math.exp(log_chance)
            observations += chance * n[i]
            squares += chance * n[i] * n[i]
            if accepted[i]:
                discovery += chance
                until_discovery += chance * n[i]
    return discovery, observations, 0.0, squares, until_discovery
