"""The paper's method with nothing added: the twin that `optimal.py` is tested and timed against."""

import numpy as np
from scipy import special

from allocator.errors import InvalidInput
from allocator.stats.priors import Beta
from allocator.stats.problem import Problem
from allocator.stats.thresholds import Thresholds


def solve_by_bisection(
    problem: Problem, horizon: int, candidate_cost: float = 0.0
) -> tuple[float, Thresholds]:
    """The least expected cost of a discovery under one Beta prior, and its thresholds."""
    upward = problem.upward()
    if not isinstance(upward.prior, Beta):
        raise InvalidInput("plain bisection takes a single Beta prior", field="prior")
    a, b = upward.prior.a, upward.prior.b

    accept_at = np.empty(horizon, dtype=np.int32)
    least = 1
    for n in range(1, horizon + 1):
        while least <= n and (
            special.betainc(a + least, b + n - least, upward.threshold) >= upward.alpha
        ):
            least += 1
        accept_at[n - 1] = least
    if least > horizon:
        raise InvalidInput(f"no total is accepted within {horizon} observations", field="horizon")
    reject_below = accept_at.copy()

    def worth_its_cost(value: float) -> bool:
        saving = np.where(np.arange(horizon + 1) >= accept_at[-1], value, 0.0)
        for n in range(horizon - 1, 0, -1):
            success = (a + np.arange(n + 1)) / (a + b + n)
            saving = np.maximum(0, success * saving[1:] + (1 - success) * saving[:-1] - 1)
            saving[accept_at[n - 1] :] = value
            reject_below[n - 1] = np.count_nonzero(saving == 0)
        return bool((a * saving[1] + b * saving[0]) / (a + b) - 1 >= candidate_cost)

    low, high = 0.0, 1.0
    while not worth_its_cost(high):
        low, high = high, 2 * high
    while high - low > 1e-10 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if worth_its_cost(middle) else (middle, high)
    worth_its_cost(high)
    return high, Thresholds(accept_at, reject_below, problem.below)
