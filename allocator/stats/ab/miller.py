"""Miller's test, from "Simple Sequential A/B Testing".

With visitors split evenly, each conversion comes from the variant with chance
(1 + lift) / (2 + lift), so the variant's lead is a random walk. The variant wins if its lead
reaches d* within N conversions. The design is the least (N, d*) whose chance of that is below
alpha at no lift, and above the power at the stated lift.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

from allocator import units
from allocator.errors import InvalidInput
from allocator.stats.checks import check_between, check_count, check_within

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

# Reached at a lift of about 0.4%. It bounds the time and memory of a design.
MAX_CONVERSIONS = 2_000_000

# N moves in steps of two, so at small sizes a lead can serve although the next one does not.
_LEADS_RECHECKED = 4


@dataclass(frozen=True)
class MillerDesign:
    """The limits of Miller's test, with the error rates and mean lengths that they achieve.

    `max_conversions` is his N, counted over both arms, and `lead` is his d*.

    >>> design = design_miller(lift=0.5)
    >>> design.winner(design.lead, 100), design.winner(0, 100), design.winner(0, 1000)
    (1, None, 0)
    """

    max_conversions: int
    lead: int
    two_sided: bool
    alpha: float
    power: float
    expected_conversions_if_better: float
    expected_conversions_if_equal: float
    counts_failures: bool = False
    """Whether "conversions" are the visitors who did not convert, as above a baseline of 50%."""

    def winner(self, lead: int, conversions: int) -> int | None:
        """Judge the variant's lead after so many conversions in both arms.

        The result is 1 if it wins, -1 if the control does, 0 if neither does, or None to go on.
        """
        if lead >= self.lead:
            return 1
        if self.two_sided and -lead >= self.lead:
            return -1
        return 0 if conversions >= self.max_conversions else None


def design_miller(
    lift: float, *, alpha: float = 0.05, power: float = 0.8, two_sided: bool = False
) -> MillerDesign:
    """Choose the limits of Miller's test. They do not depend on the baseline.

    Args:
        lift: The relative rise to detect, such as 0.1 for 10%.
        alpha: The most that the chance of a winner may be when the arms are equal.
        power: The least that the variant's chance of winning may be at that lift.
        two_sided: Whether the control can win too.

    Returns:
        The smallest design that meets both bounds, with the error rates that it really has.

    >>> design = design_miller(lift=0.5)
    >>> design.max_conversions, design.lead
    (170, 26)
    """
    check_between("lift", lift, 0)
    check_within("alpha", alpha, 1e-15, 0.5)
    check_between("power", power, alpha, 1)
    side_alpha = alpha / 2 if two_sided else alpha
    # A fair walk reaches d within about (d / z)^2 steps with chance alpha.
    z = -NormalDist().inv_cdf(side_alpha / 2)

    def least_conversions(lead: int) -> int | None:
        steps = int(1.1 * (lead / z) ** 2) + 2 * lead + 20
        allowed = _first_passage(lead, steps, 0.0).cumsum().searchsorted(side_alpha)
        needed = _first_passage(lead, steps, lift).cumsum().searchsorted(power, "right")
        return lead + 2 * int(needed) if needed < allowed else None

    largest = int(z * math.sqrt(MAX_CONVERSIONS))
    bound = 1
    while least_conversions(bound) is None:
        if bound == largest:
            raise InvalidInput(
                f"a lift of {units.lift(lift)} needs more than {MAX_CONVERSIONS:,} conversions; "
                "raise the lift or alpha, or lower the power",
                field="lift",
            )
        bound = min(2 * bound, largest)
    found = bisect_left(
        range(bound), True, bound // 2 + 1, key=lambda d: bool(least_conversions(d))
    )
    conversions, lead = next(
        (conversions, lead)
        for lead in range(max(1, found - _LEADS_RECHECKED), found + 1)
        if (conversions := least_conversions(lead))
    )
    tie_wins, tie_losses, tie_length = evaluate_miller(conversions, lead, 0, two_sided=two_sided)
    wins, _, length = evaluate_miller(conversions, lead, lift, two_sided=two_sided)
    return MillerDesign(
        conversions, lead, two_sided, tie_wins + tie_losses, wins, length, tie_length
    )


def evaluate_miller(
    max_conversions: int, lead: int, lift: float, *, two_sided: bool = False
) -> tuple[float, float, float]:
    """Compute how a test with these limits behaves when the variant's true lift is `lift`.

    The result is the chance that the variant wins, the chance that the control wins, and the mean
    number of conversions that the test takes.

    >>> [round(each, 2) for each in evaluate_miller(max_conversions=170, lead=26, lift=0.5)]
    [0.81, 0.0, 120.49]
    """
    check_count("max_conversions", max_conversions, 2 * MAX_CONVERSIONS)
    check_count("lead", lead, max_conversions)
    check_between("lift", lift, -1)
    wins = _first_passage(lead, max_conversions, lift)
    losses = 0 * wins
    if two_sided:
        losses = _first_passage(lead, max_conversions, 1 / (1 + lift) - 1)
        # Feller's method of images removes the paths that met the other barrier first. A path's
        # chance under the lift depends on its end alone, so the fair walk's shares carry over.
        fair = _log_first_passage(lead, max_conversions)
        share = 1 + 0 * wins
        for image, far in enumerate(range(3 * lead, max_conversions + 1, 2 * lead), start=1):
            skipped = image * lead
            crossed = math.e ** (_log_first_passage(far, max_conversions) - fair[skipped:])
            share[skipped:] += (-1) ** image * crossed
            if crossed.max() < 1e-17:
                break
        wins, losses = wins * share, losses * share
    ends = wins + losses
    # Each entry is two steps after the last, so this sums the steps saved by stopping early.
    saved = 2 * ends.cumsum()[:-1].sum() + (max_conversions - lead) % 2 * ends.sum()
    return float(wins.sum()), float(losses.sum()), float(max_conversions - saved)


def _first_passage(lead: int, steps: int, lift: float) -> NDArray[np.float64]:
    """The chance of first reaching the lead at step lead, lead + 2, and so on up to `steps`."""
    import numpy as np

    log_fair = _log_first_passage(lead, steps)
    log_down = -math.log1p(lift / 2)
    log_up = math.log1p(lift) + log_down
    return np.exp(log_fair + lead * log_up + np.arange(log_fair.size) * (log_up + log_down))


def _log_first_passage(lead: int, steps: int) -> NDArray[np.float64]:
    """For a fair walk: the logarithm of (d / n) C(n, (n + d) / 2) / 2^n, term from term."""
    # Imported here, so that a monitor which only applies a design does not load numpy.
    import numpy as np

    k = np.arange((steps - lead) // 2, dtype=np.float64)
    n = lead + 2 * k
    ratios = n * (n + 1) / (4 * (k + 1) * (k + lead + 1))
    return np.concatenate(([0.0], np.log(ratios).cumsum())) - lead * math.log(2)
