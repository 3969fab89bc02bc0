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
    shared_assigned: float = 0.0
    """The visitors that shared controls were due, less half of all who were drawn with them."""
    shared_resolved: float = 0.0
    """The same for the resolved visitors that shared controls got."""

    def __add__(self, other: "Split") -> "Split":
        return Split(
            list(map(add, self.assigned, other.assigned)),
            list(map(add, self.reported, other.reported)),
            self.resolved + other.resolved,
            self.silence_reports + other.silence_reports,
            self.shared_assigned + other.shared_assigned,
            self.shared_resolved + other.shared_resolved,
        )

    def is_mismatched(self, weights: Sequence[float], arms: Sequence[int]) -> bool:
        """Test each of `arms` against the control, validly however often it is done.

        A variant that loses reports looks worse than it is, so reports are tested too. But where
        routers report conversions alone, an uneven split of reports is just the variant's effect.
        """
        tests = [(self.assigned, self.shared_assigned / max(sum(self.assigned), 1))]
        silent = self.resolved - sum(self.reported) + self.silence_reports
        if 4 * self.silence_reports >= silent > 0:
            tests.append((self.reported, self.shared_resolved / self.resolved))
        shares = {arm: weights[arm] / (weights[arm] + weights[0]) for arm in arms}
        p_values = [
            sample_ratio_p_value(count[arm], count[0], shares[arm] - shift)
            for count, shift in tests
            for arm in arms
            if 0 < shares[arm] - shift < 1
        ]
        return any(len(p_values) * p_value < MISMATCH_P_VALUE for p_value in p_values)
