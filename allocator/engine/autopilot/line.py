"""Who is champion, and what a finding does to that."""

from dataclasses import dataclass, field

from allocator.engine.autopilot.periods import FIRST_DEFAULT_ARM, Test
from allocator.engine.autopilot.proofs import Finding
from allocator.stats.autopilot.betting import level_of_test


@dataclass(slots=True)
class Line:
    """The line of champions, and the tests for their place. The field names are a stored format."""

    promoted: list[str] = field(default_factory=list)
    """The candidates whose promotions are in force, the champion last."""
    champion: int = FIRST_DEFAULT_ARM
    test: Test | None = None
    tests: int = 0
    wins: int = 0
    closed: int = 0
    """The tests up to this number have been won, or were against an earlier champion."""

    def challenge(self, arm: int | None, alpha: float) -> None:
        """Test this arm from the next period on. A new challenger starts with no evidence."""
        if arm is None:
            self.test = None
        elif not self.test or self.test.arm != arm:
            self.tests += 1
            self.test = Test(self.tests, arm, level_of_test(self.tests, self.wins, alpha))

    def is_open(self, finding: Finding) -> bool:
        """Whether this test still counts. One that was given up can be won by its last visitors."""
        return finding.test > self.closed

    def count_win(self, finding: Finding) -> None:
        self.wins += 1
        self.closed = finding.test
        if self.test and self.test.arm == finding.arm:
            self.closed, self.test = self.tests, None

    def crown(self, arm: int, candidate_id: str) -> None:
        """Make this arm the champion. If it was one before, those who came after it are dropped."""
        self.champion, self.closed, self.test = arm, self.tests, None
        if candidate_id and candidate_id not in self.promoted:
            self.promoted.append(candidate_id)
        else:
            del self.promoted[self.promoted.index(candidate_id) + 1 if candidate_id else 0 :]
