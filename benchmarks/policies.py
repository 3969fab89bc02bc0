"""Set `allocator compare` beside the results that Schmit, Shah and Johari published.

    python benchmarks/policies.py DATA_FOLDER

DATA_FOLDER holds batting.csv and baseball_published.csv. Each published figure is a simulation, so
it is compared with exact values in its own standard errors (z). "Their way" changes our thresholds
to do what the authors' code does, and evaluates those exactly too.
"""

import argparse
import csv
import math
import time
from pathlib import Path

import numpy as np
from live_traffic import header, row
from public_data import add_data_argument
from scipy.stats import binom

from allocator import stats
from allocator.analysis.comparison import compare, contestants, moment_prior
from allocator.files import read_results, read_table

HORIZON = 5000
PUBLISHED_NAMES = {
    "optimal": "optimal",
    "heuristic": "heuristic",
    "bayesian_sequential": "bayesian",
    "early_stopping": "fixed-early",
    "fixed_sample": "fixed",
}


def their_looks() -> list[int]:
    """Steps back from the horizon grow by one, up to a fortieth of the count."""
    looks, step = [HORIZON], 0
    while looks[-1] > 1:
        step = min(1 + looks[-1] // 40, step + 1)
        looks.append(looks[-1] - step)
    return looks[::-1]


def only_at(looks: list[int], accept: np.ndarray, reject: np.ndarray) -> stats.Thresholds:
    counts = np.arange(1, len(accept) + 1)
    looking = np.isin(counts, looks)
    return stats.Thresholds(np.where(looking, accept, counts + 1), np.where(looking, reject, 0))


def optimal_at(looks: list[int], problem: stats.Problem, accept: np.ndarray) -> stats.Thresholds:
    """Backward induction over these looks alone, taking the posterior mean as the rate between
    two of them, for the cost of a discovery that the thresholds themselves achieve."""
    prior, cost = problem.prior, math.inf
    trial = stats.solve(problem, horizon=HORIZON, candidate_cost=0).expected_cost
    while abs(cost - trial) > 1e-4 * trial:
        cost, reject = trial, accept.copy()
        saving = cost * (np.arange(HORIZON + 1) >= accept[-1])
        for n, later in zip(looks[-2::-1], looks[:0:-1], strict=True):
            step, top = later - n, min(accept[n - 1], n + 1)
            totals = np.arange(max(top - 150, 0), top)
            gained = np.arange(step + 1)
            chances = binom.pmf(gained, step, (prior.a + totals[:, None]) / (prior.a + prior.b + n))
            going_on = (chances * saving[totals[:, None] + gained]).sum(axis=1) - step
            saving = cost * (np.arange(n + 1) >= top)
            saving[totals] = np.maximum(going_on, 0)
            reject[n - 1] = top - np.count_nonzero(going_on > 0)
        thresholds = only_at(looks, accept, reject)
        trial = stats.evaluate(problem, thresholds).observations_per_discovery
    return thresholds


def their_way(name: str, problem: stats.Problem) -> stats.Thresholds:
    policy, horizon = contestants(HORIZON)[name]
    ours = stats.solve(problem, policy, horizon=horizon, candidate_cost=0).thresholds
    counts = np.arange(1, horizon + 1)
    longer = stats.EarlyStopping(2 * HORIZON)
    accept = stats.solve(problem, longer, candidate_cost=0).thresholds.accept_at
    if name == "optimal":
        return optimal_at(their_looks(), problem, accept[:horizon])
    if name == "bayesian_sequential":
        return only_at(list(range(10, horizon + 1, 10)), ours.accept_at, ours.reject_below)
    if name == "heuristic":
        # The observed rate on the acceptance threshold, where the paper has the posterior mode.
        ahead = counts + policy.lookahead
        reject = binom.ppf(policy.beta, counts, accept[ahead - 1] / ahead).astype(int) + 1
        reject[-1] = ours.accept_at[-1]
        return stats.Thresholds(ours.accept_at, np.minimum(reject, ours.accept_at))
    if name == "early_stopping":
        # They accept above the threshold, not at it, and take it from the next count.
        late = np.minimum(accept[1 : horizon + 1] + 1, counts + 1)
        late[-1] = horizon + 1
        return stats.Thresholds(late, np.where(counts < horizon, 0, late))
    return ours


def z_score(found: stats.Performance, published: dict[str, str]) -> float:
    error = found.observations_per_discovery_sd / math.sqrt(int(published["discoveries"]))
    return (float(published["visitors_per_discovery"]) - found.observations_per_discovery) / error


def main(data: Path) -> None:
    table = read_table(data / "batting.csv")
    truths = read_results(table, successes="H", trials="AB", min_trials=201).rates
    with (data / "baseball_published.csv").open() as file:
        published = {(line["policy"], float(line["s"])): line for line in csv.DictReader(file)}
    problems = [stats.Problem(moment_prior(truths), s) for s in sorted({s for _, s in published})]

    started = time.process_time()
    ours = {
        (entry.policy, entry.threshold): entry.performance
        for problem in problems
        for entry in compare(problem, truths, contestants(HORIZON))
    }
    print(f"{len(ours)} evaluations took {time.process_time() - started:.1f} s of CPU.")
    print(f"The authors' optimal policy looks at {len(their_looks())} counts.")

    headers = ["s", "ours", "published", "z", "their way", "z"]
    headers += [f"{measure}: ours, published, their way" for measure in ("false", "power")]
    for name, their_name in PUBLISHED_NAMES.items():
        print(f"\n{name}")
        header(*headers)
        for problem in problems:
            line, own = published[their_name, problem.threshold], ours[name, problem.threshold]
            alike = stats.evaluate(problem, their_way(name, problem), truths)
            row(
                f"{problem.threshold:.2f}",
                f"{own.observations_per_discovery:,.0f}",
                f"{float(line['visitors_per_discovery']):,.0f}",
                f"{z_score(own, line):+.1f}",
                f"{alike.observations_per_discovery:,.0f}",
                f"{z_score(alike, line):+.1f}",
                f"{own.false_discovery_proportion:.1%}, {float(line['fdp']):.1%}, "
                f"{alike.false_discovery_proportion:.1%}",
                f"{own.power:.1%}, {float(line['power']):.1%}, {alike.power:.1%}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    main(parser.parse_args().data)
