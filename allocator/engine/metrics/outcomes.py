"""What earlier visitors' outcomes say of a numeric metric: its spread, and where to cap it.

Outcomes are kept in bins, four to each doubling of their size, each with its count, mean and sum of
squared deviations. So the summary stays small however many visitors it has seen, and the mean and
the standard deviation can be had exactly under any cap that is learned later.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

_BINS_PER_DOUBLING = 4
# Sizes up to 2 to this power share the first bin, which bounds the number of bins.
_LEAST_EXPONENT = -20
# An sd that is too low makes false discoveries, so a learned one is raised by this many errors.
SD_ERRORS = 1.5


class Caps(NamedTuple):
    """The least and the most that an outcome counts as. None is no limit."""

    floor: float | None = None
    cap: float | None = None

    def clip(self, value: float) -> float:
        floor, cap = self
        if cap is not None and value > cap:
            return cap
        return floor if floor is not None and value < floor else value


UNCAPPED = Caps()


@dataclass(frozen=True, slots=True)
class OutcomeSummary:
    """The outcomes so far, as they count within a floor and a cap."""

    visitors: float
    mean: float
    sd: float
    sd_error: float
    """The standard error of `sd`, as a share of it. A long tail makes it large."""
    skew: float
    floor: float | None
    cap: float | None
    share_cut: float
    """What the floor and the cap cut off, as a share of the sum of the outcomes' sizes."""


@dataclass(slots=True)
class Outcomes:
    """Resolved visitors' outcomes, before any cap. The field names are a stored format."""

    zeros: float = 0
    bins: dict[int, tuple[float, float, float]] = field(default_factory=dict)
    """Each has a count, a mean and a sum of squared deviations. Negative keys hold refunds."""

    def add(self, value: float) -> None:
        """Take one visitor's outcome."""
        if value:
            self.add_group(1, value, 0.0)
        else:
            self.zeros += 1

    def add_group(self, count: float, mean: float, deviations: float) -> None:
        """Take several outcomes that belong in one bin."""
        key = _bin_of(mean)
        had, old_mean, old_deviations = self.bins.get(key, (0, mean, 0.0))
        step, share = mean - old_mean, count / (had + count)
        deviations += old_deviations + had * share * step * step
        self.bins[key] = had + count, old_mean + share * step, deviations

    def merge(self, other: "Outcomes") -> None:
        """Take all of another summary's outcomes."""
        self.zeros += other.zeros
        for group in other.bins.values():
            self.add_group(*group)

    def halve(self) -> None:
        """Give the outcomes so far half the weight of later ones, and forget the faintest."""
        self.zeros /= 2
        self.bins = {
            key: (count / 2, mean, deviations / 2)
            for key, (count, mean, deviations) in self.bins.items()
            if count > 0.1
        }

    @property
    def nonzero(self) -> float:
        """How many outcomes were not 0. For spend, these are the buyers."""
        return sum(count for count, _, _ in self.bins.values())

    def size_at(self, percentile: float) -> float | None:
        """A round size that this percentage of the outcomes other than 0 stay within.

        It is None until there are enough of them for one to lie beyond it.
        """
        beyond = self.nonzero * (100 - percentile) / 100 + 1e-9
        if beyond < 1:
            return None
        for key in sorted(self.bins, key=abs, reverse=True):
            beyond -= self.bins[key][0]
            if beyond < 0:
                break
        return _upper_edge(abs(key))

    def within(self, caps: Caps = UNCAPPED) -> OutcomeSummary | None:
        """The outcomes as they count under these caps, or None until two of them differ.

        A stated cap may fall inside a bin, and is then applied to that bin's mean.
        """
        groups, cut, size = [], 0.0, 0.0
        # In a fixed order, so that the sums do not depend on how the bins were stored.
        for count, mean, deviations in [(self.zeros, 0.0, 0.0), *sorted(self.bins.values())]:
            counted = caps.clip(mean)
            groups.append((count, counted, deviations if counted == mean else 0.0))
            cut += count * abs(mean - counted)
            size += count * abs(mean)
        visitors = sum(count for count, _, _ in groups)
        if visitors < 2:
            return None
        mean = sum(count * each for count, each, _ in groups) / visitors
        second = third = fourth = 0.0
        for count, each, deviations in groups:
            gap = each - mean
            second += count * gap**2 + deviations
            third += count * gap**3 + 3 * gap * deviations
            # Within a bin the outcomes are taken to be normal.
            fourth += count * gap**4 + 6 * gap**2 * deviations + 3 * deviations**2 / (count or 1)
        variance = second / visitors
        if variance <= max((1e-12 * mean) ** 2, 1e-100):
            return None
        kurtosis = fourth / visitors / variance**2
        return OutcomeSummary(
            visitors,
            mean,
            math.sqrt(second / (visitors - 1)),
            math.sqrt(max(kurtosis - 1, 0) / visitors) / 2,
            third / visitors / variance**1.5,
            *caps,
            cut / size,
        )

    def state(self) -> list[Sequence[float]]:
        """Strict JSON, for a run's evidence, from which `from_state` resumes exactly."""
        return [[self.zeros], *([key, *self.bins[key]] for key in sorted(self.bins))]

    @classmethod
    def from_state(cls, state: Sequence[Sequence[float]]) -> Self:
        (zeros,), *bins = state
        return cls(zeros, {int(key): (count, mean, spread) for key, count, mean, spread in bins})


def _bin_of(value: float) -> int:
    """A bin includes its upper edge, so that a cap on small counts is a whole number."""
    fraction, exponent = math.frexp(abs(value))
    step = math.ceil((2 * fraction - 1) * _BINS_PER_DOUBLING)
    key = max((exponent - 1 - _LEAST_EXPONENT) * _BINS_PER_DOUBLING + step, 1)
    return key if value > 0 else -key


def _upper_edge(key: int) -> float:
    doublings, step = divmod(key, _BINS_PER_DOUBLING)
    return math.ldexp(1 + step / _BINS_PER_DOUBLING, doublings + _LEAST_EXPONENT)
