"""What a search looks for."""

from dataclasses import dataclass

from allocator import limits
from allocator.errors import InvalidInput
from allocator.stats.checks import check_between
from allocator.stats.priors import Normal, Prior

# Smaller tail probabilities are lost when subtracted from 1.
_MIN_ALPHA = 1e-9


@dataclass(frozen=True, slots=True)
class Problem:
    """The task of finding candidates whose true mean passes a threshold, in few observations.

    Args:
        prior: How candidates' true means are spread.
        threshold: The true mean that a candidate must reach, such as 0.03 for a rate of 3%.
        alpha: A candidate is a discovery once its chance of missing the target is under this.
        below: Whether the target is a mean below the threshold, and not one above it.

    Raises:
        InvalidInput: If the prior alone would make every candidate a discovery.

    >>> from allocator.stats import Beta
    >>> problem = Problem(Beta.from_mean_sd(0.25, 0.03), threshold=0.27)
    >>> round(problem.probability(n=200, total=70), 2)
    0.9
    """

    prior: Prior
    threshold: float
    alpha: float = 0.05
    below: bool = False

    def __post_init__(self) -> None:
        check_between("alpha", self.alpha, _MIN_ALPHA, 1)
        if not self.binary:
            largest = limits.OUTCOME_MAGNITUDE
            check_between("threshold", self.threshold, -largest, largest)
        elif not 0 < self.threshold < 1 or 1 - self.threshold == 1:
            raise InvalidInput(
                f"the threshold is a rate, so it must be between 0 and 1 (got {self.threshold}); "
                "write 3% as 0.03",
                field="threshold",
            )
        miss = self.prior.sf(self.threshold) if self.below else self.prior.cdf(self.threshold)
        if not miss >= self.alpha:
            side, move = ("below", "lower") if self.below else ("above", "raise")
            raise InvalidInput(
                f"every candidate is a discovery before any data: the prior puts {1 - miss:.1%} "
                f"of them {side} {self.threshold:g}; {move} the threshold, lower alpha "
                f"({self.alpha:g}) or widen the prior",
                field="threshold",
            )

    @property
    def binary(self) -> bool:
        """Whether outcomes are 0 or 1."""
        return not isinstance(self.prior, Normal)

    def probability(self, n: int, total: float) -> float:
        """Return the chance of meeting the target, after `n` observations that sum to `total`."""
        posterior = self.prior.update(n, total)
        return posterior.cdf(self.threshold) if self.below else posterior.sf(self.threshold)

    def upward(self) -> "Problem":
        """Return the same problem with its target above, by mirroring the outcomes if need be."""
        if not self.below:
            return self
        threshold = 1 - self.threshold if self.binary else -self.threshold
        return Problem(self.prior.mirrored(), threshold, self.alpha)
