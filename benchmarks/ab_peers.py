"""Our results beside tea-tasting's, for one look, and GrowthBook's, for a sequential test.

pip install tea-tasting==1.14.0
python -m venv peer && peer/bin/pip install gbstats==0.8.0
python -m benchmarks.ab_peers DATA_FOLDER peer/bin/python
"""

import argparse
import json
import subprocess
from pathlib import Path

import numpy as np

from allocator.analysis.ab_evidence import Request
from allocator.analysis.ab_records import read_summaries
from allocator.analysis.ab_tests import analyze
from allocator.files import csv_line, parse_table, read_table
from allocator.stats.ab.intervals import always_valid_intervals, scaled_look
from allocator.stats.ab.msprt import half_width
from allocator.stats.ab.samples import Estimates, Sample, as_ratios, without_covariate
from benchmarks.ab_spend import read_customers
from benchmarks.public_data import add_data_argument

ALPHA = 0.05
SPLITS = 20

# gbstats needs numpy 1, so it runs in an interpreter of its own. It is given raw sums.
GBSTATS = """
import json, sys
from gbstats.frequentist.tests import SequentialConfig, SequentialTwoSidedTTest
from gbstats.models.statistics import (
    RatioStatistic, RegressionAdjustedStatistic, SampleMeanStatistic, compute_theta
)

def mean(n, total, squares):
    return SampleMeanStatistic(n=n, sum=total, sum_squares=squares)

for kind, arms in json.load(sys.stdin):
    found = [mean(*arm[:3]) for arm in arms]
    if kind != "mean":
        parts = [(arm[0], y, mean(arm[0], *arm[3:5]), arm[5]) for y, arm in zip(found, arms)]
    if kind == "ratio":
        found = [RatioStatistic(*each) for each in parts]
    if kind == "cuped":
        theta = compute_theta(*(RegressionAdjustedStatistic(*each, 0) for each in parts))
        found = [RegressionAdjustedStatistic(*each, theta) for each in parts]
    test = SequentialTwoSidedTTest(*found, SequentialConfig(difference_type="absolute"))
    print(*test.compute_result().ci, test.variance, test.rho)
"""


def splits(customers):
    """Random halves of the customers, as columns, in which the variant spends a tenth more."""
    rng, (spend, orders, before) = np.random.default_rng(11), customers.T
    for _ in range(SPLITS):
        variant = rng.integers(2, size=len(customers))
        spent = spend * (1 + 0.1 * variant)
        yield {"variant": variant, "spend": spent, "orders": orders, "before": before}


def against_tea_tasting(customers):
    import pyarrow as pa
    import tea_tasting as tt

    cases = {
        "mean": (tt.Mean("spend"), "spend", None),
        "ratio": (tt.RatioOfMeans("spend", "orders"), "spend/orders", None),
        "cuped": (tt.Mean("spend", "before"), "spend", "before"),
    }
    gaps = {name: [] for name in cases}
    for columns in splits(customers):
        rows = zip(*(each.tolist() for each in columns.values()), strict=True)
        text = "".join(map(csv_line, [columns, *rows])).encode()
        for name, (metric, goal, covariate) in cases.items():
            theirs = metric.analyze(pa.table(columns), 0, 1, "variant")
            request = Request(goal_ids=[goal], unit="row", covariate=covariate, cap_percentile=100)
            ours = analyze(parse_table(text, "split"), request).tests[0].results.comparisons[0]
            width = theirs.effect_size_ci_upper - theirs.effect_size_ci_lower
            lifts = theirs.rel_effect_size_ci_lower, theirs.rel_effect_size_ci_upper
            gaps[name].append(
                [
                    abs(ours.difference - theirs.effect_size) / width,
                    abs((ours.difference_high - ours.difference_low) / width - 1),
                    abs(ours.p_value - theirs.pvalue),
                    max(abs(np.subtract((ours.lift_low, ours.lift_high), lifts))),
                ]
            )
    print("tea-tasting; greatest gap in the difference (in widths), width, p-value and lift's ends")
    for name, rows in gaps.items():
        print(f"{name}:", *(f"{gap:.1e}" for gap in np.max(rows, axis=0)))


def sequential_cases(folder, customers):
    """Each has a title, gbstats' kind of statistic, each arm's raw sums, and our estimates."""
    tests, _ = read_summaries(read_table(Path(folder) / "asos.csv"))
    for test in tests.values():
        for last in {(row.candidate_id, row.goal_id): row for row in test.summaries}.values():
            arms = last.control, last.variant
            sums = [(x.count, x.total, x.squared_deviations + x.total * x.mean) for x in arms]
            yield "asos means", "mean", sums, Estimates(*arms)
    kinds = ("ratio", "orders", as_ratios), ("cuped", "before", without_covariate)
    for columns in splits(customers):
        for kind, partner, estimate in kinds:
            sums, samples = [], (Sample(), Sample())
            for arm, sample in enumerate(samples):
                y, x = (columns[name][columns["variant"] == arm] for name in ("spend", partner))
                sums.append((len(y), y.sum(), y @ y, x.sum(), x @ x, x @ y))
                for pair in zip(y.tolist(), x.tolist(), strict=True):
                    sample.add_paired(*pair)
            yield f"cdnow {kind}", kind, sums, estimate(*samples)


def against_gbstats(cases, peer_python):
    request = json.dumps([(kind, sums) for _, kind, sums, _ in cases])
    reply = subprocess.run(
        [peer_python, "-c", GBSTATS], input=request, text=True, stdout=subprocess.PIPE, check=True
    )
    found = {}
    for (title, _, sums, estimates), line in zip(cases, reply.stdout.splitlines(), strict=True):
        low, high, variance, rho = map(float, line.split())
        # Their tuning parameter, as a mixing variance.
        mixing = rho**2 * variance * (sums[0][0] + sums[1][0])
        ours = scaled_look(estimates)
        bounds, _ = always_valid_intervals([ours], ALPHA)
        widths = [2 * half_width((0, each, mixing), ALPHA) for each in (variance, ours.variance)]
        ratios = np.array([*widths, bounds[1] - bounds[0]]) / (high - low)
        shift = abs(ours.difference - (low + high) / 2) / (high - low)
        agree = (bounds[0] * bounds[1] > 0) == (low * high > 0)
        found.setdefault(title, []).append([*ratios, shift, agree])
    print("gbstats; the least and greatest of our width over theirs")
    names = ("their variance and mixing", "our variance, their mixing", "each side's defaults")
    for title, rows in found.items():
        *ratios, shifts, agreements = np.transpose(rows)
        print(f"{title}: centres within {shifts.max():.0e} widths", end="; ")
        print(f"the same verdict in {agreements.sum():.0f} of {len(rows)}")
        for name, column in zip(names, ratios, strict=True):
            print(f"  {name}: {column.min():.6f} to {column.max():.6f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("peer_python")
    arguments = parser.parse_args()
    cdnow = read_customers(arguments.data)
    against_tea_tasting(cdnow)
    against_gbstats(list(sequential_cases(arguments.data, cdnow)), arguments.peer_python)
