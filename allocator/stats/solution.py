"""A solved problem, and the form in which it is stored.

Version 1 is a fixed header, then one zlib stream of seven little-endian arrays: the counts at
which thresholds are kept, the two thresholds there, and the outlook's four. Thresholds on 0-or-1
outcomes are kept at every count, and so list no counts. Numeric ones are straight between them.
"""

import math
import struct
import zlib
from dataclasses import astuple, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from allocator.errors import InvalidInput
from allocator.stats.evaluation import Performance
from allocator.stats.outlook import Outlook
from allocator.stats.priors import Floats
from allocator.stats.thresholds import Thresholds

_MAGIC = b"ALTH"
_VERSION = 1
# Magic, version; binary, below; the numbers of kept thresholds, outlook rows and outlook columns;
# the outlook's threshold, the candidate cost, and the performance (power is NaN for None).
_HEADER = struct.Struct("<4sB??3I7d")
# Corners this many to a doubling move a smooth threshold by under 1e-8 standard deviations.
_CORNERS = 4096


@dataclass(frozen=True, slots=True)
class Solution:
    """A policy's thresholds, as `solve` returns them.

    They come with the `candidate_cost` that they assume, in observations, the `performance` that
    the prior expects of them, and an `outlook` on how long a running candidate has left.

    >>> from allocator.stats import Beta, Problem, solve
    >>> solution = solve(Problem(Beta(50, 150), 0.27), horizon=500)
    >>> Solution.from_bytes(solution.to_bytes()) == solution
    True
    """

    thresholds: Thresholds
    candidate_cost: float
    performance: Performance
    outlook: Outlook = field(compare=False, repr=False)

    @property
    def expected_cost(self) -> float:
        """The observations that a discovery takes, plus the cost of its candidates."""
        return self.performance.expected_cost(self.candidate_cost)

    def to_bytes(self) -> bytes:
        """Return a compact form for storage, which `from_bytes` reads back exactly."""
        thresholds, outlook = self.thresholds, self.outlook
        accept, reject = thresholds.accept_at, thresholds.reject_below
        corners = np.empty(0, dtype=np.int64)
        if not thresholds.binary:
            corners = np.union1d(_exact_corners(accept), _exact_corners(reject))
            if not all(np.array_equal(_join(corners, a[corners]), a) for a in (accept, reject)):
                corners = np.arange(thresholds.horizon)
            accept, reject = accept[corners], reject[corners]
        figures = [math.nan if each is None else each for each in astuple(self.performance)]
        header = _HEADER.pack(
            *(_MAGIC, _VERSION, thresholds.binary, thresholds.below),
            *(len(accept), *outlook.table.shape),
            *(outlook.threshold, self.candidate_cost, *figures),
        )
        arrays = (
            corners,
            accept,
            reject,
            outlook.counts,
            outlook.first,
            outlook.step,
            outlook.table,
        )
        stream = zlib.compressobj(3)
        return b"".join([header, *(stream.compress(_pack(a)) for a in arrays), stream.flush()])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Read what `to_bytes` wrote. Damaged bytes or a newer format raise `InvalidInput`."""
        if len(data) < _HEADER.size or data[:4] != _MAGIC:
            raise InvalidInput("these bytes are not stored thresholds")
        _, version, binary, below, kept, rows, columns, *figures = _HEADER.unpack_from(data)
        if version != _VERSION:
            raise InvalidInput(f"thresholds stored in format {version} need a newer release")
        kind = "i4" if binary else "f8"
        layout = [("i8", 0 if binary else kept), (kind, kept), (kind, kept)]
        layout += [("i8", rows), ("f8", rows), ("f8", rows), ("f4", rows * columns)]
        try:
            arrays = _unpack(zlib.decompress(data[_HEADER.size :]), layout)
        except (zlib.error, ValueError) as error:
            raise InvalidInput(f"the stored thresholds are damaged: {error}") from None
        corners, accept, reject, counts, first, step, table = arrays
        if not binary:
            accept, reject = _join(corners, accept), _join(corners, reject)
        threshold, cost, observations, discovery, false_share, power, sd = figures
        return cls(
            Thresholds(accept, reject, below),
            cost,
            Performance(
                observations, discovery, false_share, None if math.isnan(power) else power, sd
            ),
            Outlook(counts, first, step, table.reshape(rows, columns), threshold, binary, below),
        )


def straighten(totals: Floats) -> Floats:
    """A smooth numeric threshold as line segments, which store in little space without loss."""
    corners = _corners(len(totals))
    return _join(corners, totals[corners])


def _corners(size: int) -> NDArray[np.int64]:
    """Indices that thin out by half with each doubling, but for the last few thousand."""
    tail = max(size - _CORNERS, 0)
    octaves = [
        np.arange(_CORNERS << i, _CORNERS << (i + 1), 1 << i) for i in range(size.bit_length())
    ]
    body = np.concatenate([np.arange(_CORNERS), *octaves])
    return np.concatenate([body[body < tail], np.arange(tail, size)])


def _exact_corners(totals: Floats) -> NDArray[np.int64]:
    """The usual corners, and every index of a segment that is not straight."""
    corners = _corners(len(totals))
    bent = np.logical_or.reduceat(straighten(totals) != totals, corners)
    keep = np.repeat(bent, np.diff(corners, append=len(totals)))
    keep[corners] = True
    return np.flatnonzero(keep)


def _join(corners: NDArray[np.int64], values: Floats) -> Floats:
    """Line segments through the corners, by operations that round alike on every machine."""
    lengths = np.diff(corners, append=corners[-1] + 1)
    with np.errstate(invalid="ignore"):
        slopes = np.diff(values, append=values[-1]) / lengths
    slopes[~np.isfinite(slopes)] = 0
    joined = np.arange(corners[-1] + 1.0)
    joined -= np.repeat(corners, lengths)
    joined *= np.repeat(slopes, lengths)
    joined += np.repeat(values, lengths)
    return joined


def _pack(array: NDArray[Any]) -> bytes:
    """Differences of the bit patterns, a byte position at a time: long runs for zlib to find."""
    bits = array.ravel().view(f"i{array.itemsize}")
    steps = np.diff(bits, prepend=bits.dtype.type(0)).astype(f"<i{array.itemsize}", copy=False)
    return steps.view(np.uint8).reshape(-1, array.itemsize).T.tobytes()


def _unpack(data: bytes, layout: list[tuple[str, int]]) -> list[NDArray[Any]]:
    arrays, offset = [], 0
    for kind, length in layout:
        width = np.dtype(kind).itemsize
        planes = np.frombuffer(data, np.uint8, length * width, offset).reshape(width, length)
        steps = np.stack(list(planes), axis=1).view(f"<i{width}").ravel()
        arrays.append(np.cumsum(steps, dtype=f"i{width}").view(kind))
        offset += length * width
    return arrays
