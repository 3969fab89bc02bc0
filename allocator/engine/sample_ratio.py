"""Whether an experiment's arms get their intended shares of visitors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import add

from allocator.stats.ab.sample_ratio import MISMATCH_P_VALUE, sample_ratio_p_value


@dataclass(slots=True)
class Split:
    """Visitors by arm, in one run or in several. The field names are a stored format."""

    assigned: list[int] = field(default_factory=lambda: [0, 0])
    reported: list[int] = field(default_factory=lambda: [0, 0])
    resolved: int = 0
    silence_reports: int = 0

    def __add__(self, other: "Split") -> "Split":
        return Split(
            list(map(add, self.assigned, other.assigned)),
            list(map(add, self.reported, other.reported)),
            self.resolved + other.resolved,
            self.silence_reports + other.silence_reports,
        )

    def is_mismatched(self, weights: Sequence[float], arms: Sequence[int]) -> bool:
        """Test each of `arms` against the control, validly however often it is done.

        A variant that loses reports looks worse than it is, so reports are tested too. But where
        routers report conversions alone, an uneven split of reports is just the variant's effect.
        """
        counts = [self.assigned]
        silent = self.resolved - sum(self.reported) + self.silence_reports
        if 4 * self.silence_reports >= silent > 0:
            counts.append(self.reported)
        p_values = [
            sample_ratio_p_value(count[arm], count[0], weights[arm] / (weights[arm] + weights[0]))
            for count in counts
            for arm in arms
        ]
        return any(len(p_values) * p_value < MISMATCH_P_VALUE for p_value in p_values)
