"""The optimal policy of Schmit, Shah and Johari (2019), "Optimal Testing in the Experiment-rich
Regime", sections 3.2 to 3.5.

Candidates are unlimited, and their true means are independent draws from the prior. They are
observed one at a time, so the state is (n, total): the present candidate's count and sum. It is
accepted once P(mean < threshold | n, total) < alpha, may be rejected at any time, and must be at
the horizon. An observation costs 1 and a new candidate costs c. The aim is the least expected
cost of a discovery.

Suppose that a discovery is worth K. The saving G of holding a candidate over dropping it is

    G(n, total) = K                                  if it is accepted,
                  0                                  otherwise at the horizon,
                  max(0, E[G(n + 1, total')] - 1)    otherwise,

and it is rejected where E[G] - 1 <= 0. One *sweep* computes this backwards from the horizon. The
least cost is the K at which a new candidate is just worth its price:

    E[G(1, total)] - 1 = c.

(The paper's equations 6 and 9 put the 1 outside the choice, which charges every rejection for an
observation that is never made.)

A sweep carries G as K * D - N, where D is the chance of a discovery and N the expected further
observations. The left side above is then convex in K with slope D, and the Newton step
(N + c) / D is the cost of the policy that the sweep found, so it never falls below the answer.

For 0-or-1 outcomes the sweep is here, and is exact. `normal.py` has the one for numeric outcomes,
and `bisection.py` a plain version of this file.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from allocator.stats.jit import kernel
from allocator.stats.priors import Floats
from allocator.stats.thresholds import Totals

Counts = NDArray[np.int32]


@dataclass(frozen=True, slots=True)
class Sweep:
    """The best policy if a discovery is worth `value`, and what it does with a new candidate."""

    value: float
    observations: float
    discovery_probability: float
    # Deferred, since only the last sweep's thresholds are wanted at every count.
    reject_below: Callable[[], Totals]

    @property
    def saving(self) -> float:
        """The candidate cost for which this policy is the optimal one."""
        return self.value * self.discovery_probability - self.observations

    def expected_cost(self, candidate_cost: float) -> float:
        if self.discovery_probability == 0:
            return math.inf
        return (self.observations + candidate_cost) / self.discovery_probability


def find_optimum(
    sweep: Callable[[float], Sweep], candidate_cost: float, guess: float, tolerance: float
) -> Sweep:
    """The sweep at the K that equals its own policy's cost, to a relative tolerance."""
    low, high = (1 + candidate_cost) / 2, math.inf
    value = guess
    while True:
        found = sweep(value)
        cost = found.expected_cost(candidate_cost)
        if abs(cost - value) <= tolerance * value:
            return found
        if cost > value:
            low = value
        high = min(high, cost)
        if high - low <= tolerance * low:
            return sweep(high)
        value = min(_next_value(found, candidate_cost), high)
        if not low < value < math.inf or (value == high and cost > 2 * found.value):
            value = math.sqrt(low * high) if high < 256 * low else 16 * low


def _next_value(found: Sweep, candidate_cost: float) -> float:
    """A Newton step on the square root of E[G(1, total)], which is nearly linear in K."""
    gain = found.saving + 1
    if gain <= 0 or found.discovery_probability == 0:
        return math.inf
    shortfall = math.sqrt(gain * (1 + candidate_cost)) - gain
    return found.value + 2 * shortfall / found.discovery_probability


@kernel
def sweep_binary(
    a: Floats,
    b: Floats,
    log_scale: Floats,
    accept_at: Counts,
    value: float,
    reject_below: Counts,
    wait: Floats,
    win: Floats,
) -> None:
    """Fill `reject_below`, and leave N and D for a new candidate in `wait[:, 0]` and `win[:, 0]`.

    Both start as zeros, with a row for each Beta(a[j], b[j]) of the prior and a column for each
    total k. Only the band between the thresholds is computed, in place. Components evolve apart,
    and meet only where a cell at the band's lower edge is kept or rejected.
    """
    horizon = len(accept_at)
    low = reject_below[horizon - 1] = accept_at[horizon - 1]
    for n in range(horizon - 1, -1, -1):
        low = max(low - 1, 0) if n else 0
        top = accept_at[n - 1] if n else 1
        for j in range(len(a)):
            wait[j, accept_at[n]] = 0.0
            win[j, accept_at[n]] = 1.0
            shape, scale = a[j], 1 / (a[j] + b[j] + n)
            # Unsigned indices cannot wrap around, which lets the compiler vectorise the loop.
            for k in range(np.uint64(low), np.uint64(top)):
                up = np.uint64(k) + np.uint64(1)
                p = (shape + k) * scale
                wait[j, k] += 1 + p * (wait[j, up] - wait[j, k])
                win[j, k] += p * (win[j, up] - win[j, k])
        while n and low < top:
            saving, largest = value * win[0, low] - wait[0, low], -math.inf
            if len(a) > 1:
                # Weigh the components by their posterior, rescaling to the largest so far.
                for j in range(len(a)):
                    log_weight = log_scale[j] - math.lgamma(a[j] + b[j] + n)
                    log_weight += math.lgamma(a[j] + low) + math.lgamma(b[j] + n - low)
                    if log_weight > largest:
                        saving *= math.exp(largest - log_weight)
                        largest = log_weight
                    saving += math.exp(log_weight - largest) * (value * win[j, low] - wait[j, low])
            if saving > 0:
                break
            for j in range(len(a)):
                wait[j, low] = win[j, low] = 0.0
            low += 1
        if n:
            reject_below[n - 1] = low
