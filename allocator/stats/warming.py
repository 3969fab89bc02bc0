"""`python -m allocator.stats.warming` fills numba's cache, so that no first solve compiles."""

from allocator.stats import Beta, Heuristic, Msprt, Normal, Optimal, Problem, evaluate, solve

if __name__ == "__main__":
    for problem in (Problem(Beta(57, 168), 0.27), Problem(Normal(0, 1, 5), 1)):
        for policy in (Optimal(), Heuristic(), Msprt()):
            solution = solve(problem, policy, horizon=500)
            evaluate(problem, solution.thresholds, [problem.threshold])
