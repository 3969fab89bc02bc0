"""What the control's rate means for Miller's test: what to count, and whether it saves time.

Both rules are from "Simple Sequential A/B Testing", under "Varying p".
"""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

from allocator import units
from allocator.errors import InvalidInput
from allocator.stats.ab.miller import MillerDesign, design_miller
from allocator.stats.checks import check_between

BREAK_EVEN = 0.36
"""By Miller's rule of thumb, his test saves time when 1.5 x rate + lift is below this."""


@dataclass(frozen=True)
class MillerSaving:
    """Miller's test beside a z-test with the same error rates, when the lift is real."""

    rule_of_thumb: float
    """1.5 x rate + lift, for whatever the test counts. He derived it for alpha 5% and power 80%."""
    saves_time: bool
    """Whether that is below `BREAK_EVEN`."""
    expected_visitors: float
    fixed_visitors: float
    """With the one before it: Miller's mean length and the z-test's size, over both arms."""


def design_miller_at(
    baseline: float,
    lift: float,
    *,
    alpha: float = 0.05,
    power: float = 0.8,
    two_sided: bool = False,
) -> tuple[MillerDesign, MillerSaving]:
    """Design Miller's test for a control that converts at `baseline`. A negative lift is a fall.

    Above a baseline of 50% it counts failures, which are rarer and so say more.

    >>> design, saving = design_miller_at(baseline=0.9, lift=0.02)
    >>> design.counts_failures, design.max_conversions < 1000, saving.saves_time
    (True, True, True)
    """
    check_between("baseline", baseline, 0, 1)
    rates = baseline, baseline * (1 + lift)
    if not 0 < rates[1] < 1:
        raise InvalidInput(
            f"a lift of {units.lift(lift, exact=True)} is impossible at a rate of "
            f"{units.rate(baseline, exact=True)}; choose a smaller lift",
            field="lift",
        )
    counts_failures = baseline > 0.5
    low, high = sorted(1 - rate if counts_failures else rate for rate in rates)
    rise = high / low - 1
    design = design_miller(rise, alpha=alpha, power=power, two_sided=two_sided)
    normal = NormalDist()
    root = -normal.inv_cdf(alpha / 2 if two_sided else alpha) * math.sqrt(2 * low * (1 - low))
    root += normal.inv_cdf(power) * math.sqrt(low * (1 - low) + high * (1 - high))
    saving = MillerSaving(
        rule_of_thumb=1.5 * low + rise,
        saves_time=1.5 * low + rise < BREAK_EVEN,
        expected_visitors=2 * design.expected_conversions_if_better / (low + high),
        fixed_visitors=2 * (root / (high - low)) ** 2,
    )
    return replace(design, counts_failures=counts_failures), saving
