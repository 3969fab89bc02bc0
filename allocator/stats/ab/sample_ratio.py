"""A test that two arms get their intended shares of visitors, valid at every look.

The likelihood ratio of the split, mixed over a Beta distribution centred on the intended share,
is a martingale when the split is as intended. By Ville's inequality, the chance that its
reciprocal ever falls to p is at most p.
"""

import math

from allocator.stats.checks import check_between, check_within

# Below this, a split is reported as a mismatch.
MISMATCH_P_VALUE = 0.001

# The Beta's a + b. At an even split its sd is 0.05: real faults shift a share by a few points.
_CONCENTRATION = 100.0


def sample_ratio_p_value(first: int, second: int, expected_share: float) -> float:
    """Test whether visitors joined the first of two arms with the chance `expected_share`.

    `first` and `second` count each arm's visitors. The result is a p-value that is valid however
    often it is computed.

    >>> sample_ratio_p_value(5030, 4970, expected_share=0.5)
    1.0
    >>> sample_ratio_p_value(5300, 4700, expected_share=0.5) < MISMATCH_P_VALUE
    True
    """
    check_within("first", first, 0, 2**63)
    check_within("second", second, 0, 2**63)
    check_between("expected_share", expected_share, 0, 1)
    a, b = _CONCENTRATION * expected_share, _CONCENTRATION * (1 - expected_share)
    mixed = _log_beta(a + first, b + second) - _log_beta(a, b)
    intended = first * math.log(expected_share) + second * math.log1p(-expected_share)
    return math.exp(min(0.0, intended - mixed))


def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
