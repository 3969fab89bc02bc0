"""Girshick's paired test, as in Bondarenko, "Sequential A/B testing".

Take visitors in pairs, one from each arm. Wald's test of two rates against the same rates
swapped depends only on the variant's lead in conversions, and its error rates only on the odds
ratio. The test picks the better arm. It has no verdict for a tie, so it does not bound false
positives when the arms are equal.

The paper's alpha is the chance of missing a better variant, which is 1 - power here. Its beta is
the chance of picking a worse one, which is alpha here, as for every other rule.
"""

import math
from dataclasses import dataclass

from allocator.errors import InvalidInput
from allocator.stats.checks import check_between, check_count, check_within

_MAX_BARRIER = 10**9
_MIN_LOG_ODDS_RATIO = 1e-6
_MIN_RATE = 1e-12


@dataclass(frozen=True)
class GirshickDesign:
    """The two barriers of Girshick's test, with the error rates and mean lengths that they achieve.

    The variant wins once it is `lead` conversions ahead, and loses once it is `deficit` behind.

    >>> design = design_girshick(baseline=0.1, lift=0.2)
    >>> design.winner(design.lead), design.winner(0), design.winner(-design.deficit)
    (1, None, -1)
    """

    lead: int
    deficit: int
    alpha: float
    power: float
    win_probability_if_equal: float
    expected_pairs_if_better: float
    expected_pairs_if_worse: float
    expected_pairs_if_equal: float

    def winner(self, lead: int) -> int | None:
        """Given the variant's lead, return 1 if it wins, -1 if it loses, or None to go on."""
        if lead >= self.lead:
            return 1
        return -1 if -lead >= self.deficit else None


def design_girshick(
    baseline: float, lift: float, *, alpha: float = 0.05, power: float = 0.8
) -> GirshickDesign:
    """Choose the barriers of Girshick's test, by rounding Wald's outwards.

    Args:
        baseline: The control's rate.
        lift: The relative change to detect. A negative one means that lower is better.
        alpha: The chance of picking the variant when the two rates are swapped, so it is worse.
        power: The chance of picking the variant when it is better by that lift.

    Returns:
        The barriers, with the error rates and mean lengths that they really have.

    >>> design = design_girshick(baseline=0.1, lift=0.2)
    >>> design.lead, design.deficit
    (14, 8)
    """
    check_within("baseline", baseline, _MIN_RATE, 1 - _MIN_RATE)
    check_between("lift", lift, -1, 1 / baseline - 1)
    check_within("alpha", alpha, 1e-15, 0.5)
    check_between("power", power, alpha, 1)
    control, variant = baseline, baseline * (1 + lift)
    if lift < 0:
        control, variant = 1 - control, 1 - variant
    check_between("baseline x (1 + lift)", variant, 0, 1)
    step = _log_odds(variant) - _log_odds(control)
    if step < _MIN_LOG_ODDS_RATIO:
        raise InvalidInput(f"lift is too near 0 to detect (got {lift})", field="lift")
    lead = math.ceil(math.log(power / alpha) / step)
    deficit = math.ceil(math.log((1 - alpha) / (1 - power)) / step)
    wins, pairs = zip(
        evaluate_girshick(lead, deficit, control, variant),
        evaluate_girshick(lead, deficit, variant, control),
        evaluate_girshick(lead, deficit, control, control),
        strict=True,
    )
    return GirshickDesign(lead, deficit, wins[1], wins[0], wins[2], *pairs)


def evaluate_girshick(
    lead: int, deficit: int, control_rate: float, variant_rate: float
) -> tuple[float, float]:
    """Return the chance of picking the variant, and the mean number of pairs, at the true rates.

    The test ends when the variant is `lead` conversions ahead or `deficit` behind.

    >>> evaluate_girshick(lead=10, deficit=10, control_rate=0.5, variant_rate=0.5)
    (0.5, 200.0)
    """
    check_count("lead", lead, _MAX_BARRIER)
    check_count("deficit", deficit, _MAX_BARRIER)
    check_between("control_rate", control_rate, 0, 1)
    check_between("variant_rate", variant_rate, 0, 1)
    step = _log_odds(variant_rate) - _log_odds(control_rate)
    width = lead + deficit
    if abs(step) * width < 1e-7:
        return deficit / width, lead * deficit / (2 * control_rate * (1 - variant_rate))
    # The gambler's ruin, arranged so that no exponent is positive.
    wins = math.expm1(-abs(step) * deficit) / math.expm1(-abs(step) * width)
    if step < 0:
        wins *= math.exp(step * lead)
    return wins, (wins * width - deficit) / (variant_rate - control_rate)


def _log_odds(rate: float) -> float:
    return math.log(rate) - math.log1p(-rate)
