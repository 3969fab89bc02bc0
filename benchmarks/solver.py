"""Time the solver, and print a Markdown table.

    python benchmarks/solver.py [DATA_FOLDER]

With a folder that holds batting.csv and upworthy.csv, evaluation on their rates is timed too.
"""

import argparse
import csv
import os
import resource
import tempfile
import threading
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from public_data import add_data_argument

from allocator import stats
from allocator.stats import Beta, BetaMixture, Normal, Problem, evaluate, solve, solve_for_supply
from allocator.stats.bisection import solve_by_bisection

PAPER = Problem(Beta(56.871122947050054, 167.9297991125401), 0.27)
RARE = Problem(Beta.from_mean_sd(0.03, 0.003), 0.033)
NUMERIC = Problem(Normal(0, 1, 5), 1)
MIXTURE = Problem(BetaMixture((0.2, 0.7, 0.1), (Beta(20, 80), Beta(150, 420), Beta(5, 25))), 0.27)


def seconds(work: Callable[[], object], repeat: int = 3, number: int = 1) -> float:
    return min(timeit.repeat(work, repeat=repeat, number=number)) / number


def row(case: str, duration: float, remark: str = "") -> None:
    unit, scale = ("s", 1) if duration >= 1 else ("ms", 1e3) if duration >= 1e-4 else ("µs", 1e6)
    print(f"| {case} | {duration * scale:.3g} {unit} | {remark} |", flush=True)


def in_new_process(work: Callable[[], float]) -> float:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work).result()


def compile_kernels() -> float:
    start = time.perf_counter()
    for problem in (PAPER, NUMERIC):
        solution = solve(problem, stats.Msprt(), horizon=500)
        evaluate(problem, solution.thresholds, [problem.threshold])
    return time.perf_counter() - start


def peak_megabytes(horizon: int) -> float:
    solve(RARE, horizon=horizon, candidate_cost=0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def longest_stall(work: Callable[[], object]) -> float:
    """The longest that this thread waits for the GIL while another does the work."""
    thread = threading.Thread(target=work)
    thread.start()
    longest = 0.0
    while thread.is_alive():
        start = time.perf_counter()
        time.sleep(0.001)
        longest = max(longest, time.perf_counter() - start - 0.001)
    return longest


def read_rates(path: Path, successes: str, trials: str) -> list[float]:
    with path.open(encoding="utf-8") as file:
        counts = [(int(line[successes]), int(line[trials])) for line in csv.DictReader(file)]
    return [total / n for total, n in counts if n > 200]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser, required=False)
    data = parser.parse_args().data
    print("| case | time | remark |\n| --- | --- | --- |")

    # A child's peak memory starts from its parent's, so children run before this process grows.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        row("Compiling every kernel", in_new_process(compile_kernels), "once; then cached")
        peaks = {size: in_new_process(partial(peak_megabytes, size)) for size in (10**6, 10**7)}
    del os.environ["NUMBA_CACHE_DIR"]
    compile_kernels()

    plain = seconds(partial(solve_by_bisection, PAPER, 5000), repeat=1)
    fast = seconds(partial(solve, PAPER, horizon=5000, candidate_cost=0), repeat=20)
    row("The paper's case, horizon 5,000, by plain numpy bisection", plain)
    row("The same by `solve`", fast, f"{plain / fast:.0f} times faster")
    for case, problem in (("Three Betas", MIXTURE), ("Normal", NUMERIC)):
        work = partial(solve, problem, horizon=5000, candidate_cost=0)
        row(f"{case}, horizon 5,000", seconds(work))
    for horizon, peak in peaks.items():
        work = partial(solve, RARE, horizon=horizon, candidate_cost=0)
        remark = f"process peak {peak:.0f} MB; stored in {len(work().to_bytes()) / 1e3:.0f} kB"
        row(
            f"3% rate, horizon {horizon:,}", seconds(work, repeat=10**7 // horizon // 5 + 1), remark
        )
    million = partial(solve, RARE, horizon=10**6, candidate_cost=0)
    row("Longest wait of another thread, at horizon 1,000,000", longest_stall(million))
    remark = f"chooses horizon {solve(RARE).thresholds.horizon:,}"
    row("3% rate, horizon and cost unset", seconds(partial(solve, RARE)), remark)
    row("3% rate, paced to 5,000 a candidate", seconds(partial(solve_for_supply, RARE, 5000)))

    paper = solve(PAPER, horizon=5000, candidate_cost=0)
    row("`Thresholds.decide`", seconds(lambda: paper.thresholds.decide(1000, 290), number=10**5))
    row("`Outlook.remaining`", seconds(lambda: paper.outlook.remaining(1000, 290), number=10**5))
    if data:
        for name, rates, problem, thresholds in (
            ("batting", read_rates(data / "batting.csv", "H", "AB"), PAPER, paper.thresholds),
            (
                "Upworthy",
                read_rates(data / "upworthy.csv", "clicks", "impressions"),
                RARE,
                million().thresholds,
            ),
        ):
            case = f"`evaluate` on {len(rates):,} {name} rates, horizon {thresholds.horizon:,}"
            row(case, seconds(partial(evaluate, problem, thresholds, rates)))


if __name__ == "__main__":
    main()
