"""A policy as two totals for each count of observations."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator.errors import InvalidInput

# Whole numbers for 0-or-1 outcomes, floats for numeric ones.
Totals = NDArray[Any]


@dataclass(frozen=True, slots=True, eq=False)
class Thresholds:
    """After n observations, accept if total >= `accept_at[n - 1]`, reject if total <
    `reject_below[n - 1]`, and otherwise go on.

    That rule is the whole policy: `reject_below` never exceeds `accept_at`, and equals it at the
    horizon. Where no total accepts, `accept_at` is n + 1, and where none rejects, `reject_below`
    is 0; for numeric outcomes they are plus and minus infinity. Entries past `max_observations`
    obey the same rules, but no candidate reaches them.

    For a target `below` a threshold, the arrays apply to the mirrored total: n - total for 0-or-1
    outcomes, and -total for numeric ones. The methods take and give totals as observed.

    >>> best_of_three = Thresholds(np.array([2, 2, 2]), np.array([0, 1, 2]))
    >>> [best_of_three.decide(n=2, total=total) for total in (0, 1, 2)]
    [-1, 0, 1]
    """

    accept_at: Totals
    reject_below: Totals
    below: bool = False
    binary: bool = field(init=False)
    horizon: int = field(init=False)
    max_observations: int = field(init=False)
    # Indexing a memoryview gives a plain number, several times faster than indexing an array.
    _accept: memoryview = field(init=False, repr=False)
    _reject: memoryview = field(init=False, repr=False)

    def __post_init__(self) -> None:
        binary = np.asarray(self.accept_at).dtype.kind in "iu"
        dtype = np.int32 if binary else np.float64
        accept: Totals = np.array(self.accept_at, dtype=dtype)
        reject: Totals = np.array(self.reject_below, dtype=dtype)
        if accept.ndim != 1 or accept.shape != reject.shape or not accept.size:
            raise InvalidInput("accept_at and reject_below need one entry each for every count")
        if not np.all(reject <= accept) or reject[-1] != accept[-1]:
            raise InvalidInput(
                "reject_below must be at most accept_at, and equal to it at the horizon"
            )
        closed = _closed_to_counts(accept, reject) if binary else reject == accept
        accept.flags.writeable = reject.flags.writeable = False
        derived = {
            "accept_at": accept,
            "reject_below": reject,
            "binary": binary,
            "horizon": len(accept),
            "max_observations": int(closed.argmax()) + 1,
            "_accept": accept.data,
            "_reject": reject.data,
        }
        for name, value in derived.items():
            object.__setattr__(self, name, value)

    def decide(self, n: int, total: float) -> int:
        """Return 1 to accept, -1 to reject or 0 to go on, after `n` observations sum to `total`."""
        if not 0 < n <= self.horizon:
            return -1 if n > 0 else 0
        if self.below:
            total = n - total if self.binary else -total
        if total >= self._accept[n - 1]:
            return 1
        return -1 if total < self._reject[n - 1] else 0

    def bounds(self, n: int) -> tuple[float, float]:
        """Return the total that accepts at `n` once reached, and that which rejects once passed."""
        if not 0 <= n <= self.horizon:
            raise InvalidInput(f"n must be from 0 to the horizon, {self.horizon:,} (got {n})")
        undecided = (1, 0) if self.binary else (math.inf, -math.inf)
        accept, reject = (self._accept[n - 1], self._reject[n - 1]) if n else undecided
        if self.below:
            mirror = n if self.binary else 0
            return mirror - accept, mirror - reject
        return accept, reject

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Thresholds)
            and (self.below, self.binary) == (other.below, other.binary)
            and np.array_equal(self.accept_at, other.accept_at)
            and np.array_equal(self.reject_below, other.reject_below)
        )

    def __hash__(self) -> int:
        return hash((self.horizon, self.bounds(self.horizon)))

    def __reduce__(self) -> tuple[Any, ...]:
        # A memoryview cannot be copied or sent to another process.
        return Thresholds, (self.accept_at, self.reject_below, self.below)


def _closed_to_counts(accept: Totals, reject: Totals) -> NDArray[np.bool_]:
    """For each n, whether every sequence of 0s and 1s has been decided by then."""
    counts = np.arange(1, len(accept) + 1, dtype=np.int32)
    if reject.min() < 0 or np.any(accept > counts + 1):
        raise InvalidInput("thresholds on 0-or-1 outcomes must be from 0 to n + 1")
    least_successes = np.maximum.accumulate(reject)
    least_failures = np.maximum.accumulate(counts + 1 - accept)
    return np.asarray(least_successes + least_failures > counts)
