"""Seeded simulations of A/B tests on spend, with each visitor fed to the service's own monitor.

python -m benchmarks.ab_spend [DATA_FOLDER] [--parts coverage,partners,refund]
"""

import argparse
import csv
from collections import defaultdict
from pathlib import Path

import numpy as np

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, Design
from benchmarks.ab_twin import OUTCOMES, draw_test
from benchmarks.public_data import add_data_argument

SPEND = {"goal_id": "spend", "event": "purchase", "aggregation": "sum"}
ORDERS = {"goal_id": "orders", "event": "purchase", "aggregation": "count"}
PARTNERS = [
    SPEND | {"covariate": "spent_before"},
    ORDERS,
    SPEND | {"goal_id": "order_value", "denominator": "orders"},
]


def read_customers(folder):
    """A row for each CDNOW customer: spend and orders after September 1997, and spend before."""
    customers = defaultdict(lambda: np.zeros(3))
    with (Path(folder) / "cdnow.csv").open() as file:
        for row in csv.DictReader(file):
            value, later = float(row["value"]), row["date"] > "1997-09-30"
            customers[row["customer_id"]] += (value, 1, 0) if later else (0, 0, value)
    return np.array(list(customers.values()))


def monitor_of(goals):
    """It has the default settings, and goes on taking visitors after a verdict."""
    settings = AbTest.parse({"variants": [{"candidate_id": "b"}], "goals": goals})
    return Monitor(settings, Design(), keep_watching=True)


def coverage(draw, mean, share, lift, runs, visitors):
    """The shares of tests whose intervals hold the truth throughout: the difference, and the lift.

    The monitor looks after every visitor. An interval only narrows unless the test starts afresh,
    so reading the results after each hundred shows nearly every miss.
    """
    rng, covered = np.random.default_rng(6), []
    for _ in range(runs):
        monitor, holds = monitor_of([SPEND]), np.array([True, True])
        in_variant, values = draw_test(rng, draw, visitors, share, lift)
        visits = zip(in_variant.astype(int).tolist(), values.tolist(), strict=True)
        for number, (arm, value) in enumerate(visits, start=1):
            monitor.observe(arm, (value,))
            if number % 100 == 0:
                [row] = monitor.results().comparisons
                holds &= (
                    _within(lift * mean, row.difference_low, row.difference_high),
                    _within(lift, row.lift_low, row.lift_high),
                )
        covered.append(holds)
    return np.mean(covered, axis=0)


def _within(value, low, high):
    return (low is None or low <= value) and (high is None or value <= high)


def equal_arms(customers, runs):
    """A/A tests on a random split of the customers, for spend with CUPED, orders and their ratio.

    It gives each goal's share of false positives, the variance that the monitor says CUPED
    removed, and the share by which the final differences really varied less than plain ones.
    """
    rng, rows = np.random.default_rng(7), []
    for _ in range(runs):
        monitor, visitors = monitor_of(PARTNERS), rng.permutation(customers).tolist()
        least = np.ones(len(PARTNERS))
        arms = rng.integers(2, size=len(visitors)).tolist()
        for number, (arm, (spend, orders, before)) in enumerate(zip(arms, visitors, strict=True)):
            monitor.observe(arm, (spend, orders, spend), (before,))
            if number % 200 == 0 or number == len(arms) - 1:
                results = monitor.results()
                least = np.minimum(least, [each.p_value or 1 for each in results.comparisons])
        plain = results.arms[1].goals[0].mean - results.arms[0].goals[0].mean
        spend = results.comparisons[0]
        rows.append([*(least <= 0.05), spend.variance_removed, spend.difference**2, plain**2])
    *false_positives, removed, adjusted, plain = np.mean(rows, axis=0)
    return false_positives, removed, 1 - adjusted / plain


def refund(runs, visitors=40_000):
    """The mean lift that a true +20% shows: as it is, and with one refund of 100,000 cut or not."""
    rng, lifts = np.random.default_rng(8), []

    def draw(rng, ratio):
        return (rng.random(ratio.size) < 0.1) * ratio * rng.lognormal(np.log(55), 0.8, ratio.size)

    for _ in range(runs):
        in_variant, values = draw_test(rng, draw, visitors, lift=0.2)
        refunded = values.copy()
        refunded[rng.choice(np.flatnonzero(in_variant))] = -100_000
        uncut = SPEND | {"goal_id": "uncut", "cap_percentile": 100}
        monitor = monitor_of([SPEND, SPEND | {"goal_id": "refunded"}, uncut])
        rows = np.c_[values, refunded, refunded].tolist()
        for arm, row in zip(in_variant.astype(int).tolist(), rows, strict=True):
            monitor.observe(arm, row)
        lifts.append([row.lift for row in monitor.results().comparisons])
    return np.mean(lifts, axis=0)


def main(folder, parts):
    customers = read_customers(folder) if folder else None
    if "coverage" in parts:
        print("orders, variant's share: coverage of the difference and the lift, at a lift of 100%")
        cases = {"log-normal": (*OUTCOMES["spend"], 50_000)}
        if folder:
            spend = customers[:, 0]
            cases["cdnow"] = lambda rng, x: x * rng.choice(spend, x.size), spend.mean(), 10_000
        for name, (draw, mean, visitors) in cases.items():
            for share, runs in ((0.5, 400), (0.05, 100)):
                rates = coverage(draw, mean, share, 1.0, runs, visitors)
                print(name, share, f"{runs} runs: {rates[0]:.1%} {rates[1]:.1%}", flush=True)
    if "partners" in parts and folder:
        false_positives, removed, really = equal_arms(customers, 150)
        print("false positives: spend, orders, ratio", *(f"{x:.1%}" for x in false_positives))
        allowed = np.corrcoef(customers[:, 0], customers[:, 2])[0, 1] ** 2
        print(f"variance removed {removed:.1%}, between runs {really:.1%}, allowed {allowed:.1%}")
    if "refund" in parts:
        print("lift with no refund, with one, and uncut:", *(f"{x:+.1%}" for x in refund(20)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser, required=False)
    parser.add_argument("--parts", default="coverage,partners,refund")
    arguments = parser.parse_args()
    main(arguments.data, arguments.parts.split(","))
