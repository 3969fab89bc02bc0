"""q-values and false-coverage levels for a family of comparisons.

Johari, Koomen, Pekelis and Walsh, "Peeking at A/B Tests", section 7.1, with the harmonic sum
running to the size of the family as in Benjamini and Yekutieli; and Pekelis, Walsh and Johari,
"The New Stats Engine", section 3.5.
"""

from collections.abc import Sequence
from enum import StrEnum

from allocator.stats.checks import check_within


class Correction(StrEnum):
    """A way to allow for making several comparisons at once.

    Bonferroni's bounds the chance of any false positive. The other two bound the false discovery
    rate: Benjamini and Hochberg's for independent comparisons, and Benjamini and Yekutieli's for
    comparisons that depend on each other in any way.

    >>> q_values([0.01, 0.04], Correction.BONFERRONI)
    [0.02, 0.08]
    """

    BONFERRONI = "bonferroni"
    BENJAMINI_HOCHBERG = "benjamini_hochberg"
    BENJAMINI_YEKUTIELI = "benjamini_yekutieli"


def q_values(p_values: Sequence[float], correction: Correction) -> list[float]:
    """Turn a family's p-values into q-values, in the same order.

    A comparison's q-value is the least alpha at which the corrected procedure calls it significant.

    >>> q_values([0.01, 0.04], Correction.BENJAMINI_HOCHBERG)
    [0.02, 0.04]
    """
    for p_value in p_values:
        check_within("p_values", p_value, 0, 1)
    penalty = _penalty(len(p_values), correction)
    if correction == Correction.BONFERRONI:
        return [min(1.0, p_value * penalty) for p_value in p_values]
    result = [1.0] * len(p_values)
    least = 1.0
    ascending = sorted(range(len(p_values)), key=p_values.__getitem__)
    for rank in range(len(p_values), 0, -1):
        index = ascending[rank - 1]
        result[index] = least = min(least, p_values[index] * penalty / rank)
    return result


def interval_levels(family: Sequence[float], alpha: float, correction: Correction) -> list[float]:
    """Return the miss rate to allow each comparison's interval, given the `family` of q-values.

    False coverage is then at most `alpha` among the significant comparisons together with any one
    other, and an interval excludes zero exactly when its comparison is significant.

    >>> interval_levels([0.02, 0.3], 0.05, Correction.BENJAMINI_HOCHBERG)
    [0.025, 0.05]
    """
    penalty = _penalty(len(family), correction)
    if correction == Correction.BONFERRONI:
        return [alpha / penalty for _ in family]
    significant = sum(q_value <= alpha for q_value in family)
    return [alpha * (significant + (q_value > alpha)) / penalty for q_value in family]


def _penalty(size: int, correction: Correction) -> float:
    if Correction(correction) is Correction.BENJAMINI_YEKUTIELI:
        return size * sum(1 / rank for rank in range(1, size + 1))
    return size
