"""The mathematics of searches and A/B tests, usable as a library.

State a `Problem`, `solve` it for a policy's `Thresholds`, and `evaluate` them on true means.
Importing this package does not import numba: kernels compile, or load from a cache, on first use.

>>> problem = Problem(Beta.from_mean_sd(0.25, 0.03), threshold=0.27)
>>> solution = solve(problem, horizon=500, candidate_cost=0)
>>> solution.thresholds.decide(n=100, total=50)
1
"""

from allocator.stats.evaluation import Performance, evaluate
from allocator.stats.outlook import Outlook
from allocator.stats.policies import (
    BayesianSequential,
    EarlyStopping,
    FixedSample,
    Heuristic,
    Msprt,
    Optimal,
    Policy,
)
from allocator.stats.priors import Beta, BetaMixture, Normal, Prior
from allocator.stats.problem import Problem
from allocator.stats.solution import Solution
from allocator.stats.solve import solve, solve_for_supply
from allocator.stats.thresholds import Thresholds

__all__ = [
    "BayesianSequential",
    "Beta",
    "BetaMixture",
    "EarlyStopping",
    "FixedSample",
    "Heuristic",
    "Msprt",
    "Normal",
    "Optimal",
    "Outlook",
    "Performance",
    "Policy",
    "Prior",
    "Problem",
    "Solution",
    "Thresholds",
    "evaluate",
    "solve",
    "solve_for_supply",
]
