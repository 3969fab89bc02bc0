"""Random numbers for a whole batch of visitors at once, which come from the program's salt."""

from collections.abc import Sequence

import numpy as np

from allocator.stats.priors import Floats

# An even number near 2^64 over the golden ratio, whose multiples spread evenly.
_STEP = np.uint64(0x9E3779B97F4A7C16)
_ONE = np.uint64(1)


def draw_all(visitors: Sequence[int], run: int, start: int) -> Floats:
    """A uniform number from 0 to 1 for each visitor, who take a run's positions from `start` on.

    A visitor's key is a salted hash, so any odd multiple of it is as uniform. Another multiple for
    each position gives a fresh draw to a visitor who is enrolled again.
    """
    positions = np.arange(len(visitors), dtype=np.uint64) + np.uint64((run << 40) + start)
    bits = np.array(visitors, np.int64).view(np.uint64) * (positions * _STEP + _ONE)
    return bits * 2.0**-64
