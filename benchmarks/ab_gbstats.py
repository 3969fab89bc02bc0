"""Our mSPRT interval beside GrowthBook's, on the last counts of each real comparison.

python -m venv peer && peer/bin/pip install gbstats==0.8.0
python -m benchmarks.ab_gbstats DATA_FOLDER peer/bin/python
"""

import argparse
import json
import subprocess
from dataclasses import astuple
from pathlib import Path

import numpy as np

from allocator.analysis.ab_records import read_summaries
from allocator.files import read_table
from allocator.stats.ab.looks import two_sample_look
from allocator.stats.ab.msprt import half_width
from benchmarks.public_data import add_data_argument

ALPHA = 0.05

# gbstats needs numpy 1, so it runs in an interpreter of its own.
PEER = """
import json, sys
from gbstats.frequentist.tests import SequentialConfig, SequentialTwoSidedTTest
from gbstats.models.statistics import SampleMeanStatistic

for arms in json.load(sys.stdin):
    statistics = [
        SampleMeanStatistic(n=count, sum=total, sum_squares=deviations + total * mean)
        for count, total, mean, deviations, _ in arms
    ]
    test = SequentialTwoSidedTTest(*statistics, SequentialConfig(difference_type="absolute"))
    print(*test.compute_result().ci, test.variance, test.rho)
"""


def main(folder, peer_python):
    tests, _ = read_summaries(read_table(Path(folder) / "asos.csv"))
    pairs = [
        (last.control, last.variant)
        for test in tests.values()
        for last in {(row.candidate_id, row.goal_id): row for row in test.summaries}.values()
    ]
    request = json.dumps([[astuple(arm) for arm in pair] for pair in pairs])
    reply = subprocess.run(
        [peer_python, "-c", PEER], input=request, text=True, stdout=subprocess.PIPE, check=True
    )
    ratios, agreements = [], 0
    for pair, line in zip(pairs, reply.stdout.splitlines(), strict=True):
        low, high, variance, rho = map(float, line.split())
        # Their tuning parameter, as a mixing variance.
        mixing = rho**2 * variance * (pair[0].count + pair[1].count)
        ours = two_sample_look(*pair)
        looks = ((ours[0], variance, mixing), (ours[0], ours[1], mixing), ours)
        ratios.append([2 * half_width(look, ALPHA) / (high - low) for look in looks])
        agreements += (abs(ours[0]) > half_width(ours, ALPHA)) == (low > 0 or high < 0)
    print(f"{len(pairs)} comparisons; our width over theirs: least, median, greatest")
    names = ("their variance and mixing", "our variance, their mixing", "each side's defaults")
    for name, column in zip(names, np.transpose(ratios), strict=True):
        print(f"{name}:", *(f"{ratio:.12f}" for ratio in np.quantile(column, (0, 0.5, 1))))
    print(f"with the defaults, both exclude zero or neither does in {agreements}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("peer_python")
    arguments = parser.parse_args()
    main(arguments.data, arguments.peer_python)
