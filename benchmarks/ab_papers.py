"""Our designs beside the published tables, and our q-values beside scipy's.

python -m benchmarks.ab_papers
"""

import numpy as np
from scipy.stats import false_discovery_control

from allocator.stats.ab.corrections import Correction, q_values
from allocator.stats.ab.fixed_horizon import design_fixed_horizon
from allocator.stats.ab.girshick import design_girshick
from allocator.stats.ab.miller import design_miller, evaluate_miller

# Miller's tables: alpha, power, lift, N, d*, and the mean length at the lift and at twice it.
MILLER = [
    (0.05, 0.8, 0.5, 170, 26, 120, 78),
    (0.05, 0.8, 0.2, 808, 56, 569, 336),
    (0.05, 0.8, 0.1, 2922, 106, 2055, 1166),
    (0.05, 0.6, 0.5, 100, 20, 82, 59),
    (0.05, 0.6, 0.2, 475, 43, 384, 256),
    (0.05, 0.6, 0.1, 1732, 82, 1398, 897),
    (0.01, 0.8, 0.5, 262, 42, 198, 126),
    (0.01, 0.8, 0.2, 1272, 92, 956, 552),
    (0.01, 0.8, 0.1, 4644, 176, 3491, 1936),
]

# Bondarenko's Table I, for a control at 10% and variants at 12% to 24%.
FIXED_SIZES = [3532, 1570, 884, 566, 393, 289, 221, 175, 142, 117, 99, 84, 73]
SIMULATED_PAIRS = [337, 175, 105, 70, 47, 36, 35, 31, 19, 18, 15, 14, 14]


def print_miller():
    print("alpha, power, lift: ours (published) N, d*, mean length at the lift and at twice it")
    for alpha, power, lift, *published in MILLER:
        design = design_miller(lift, alpha=alpha, power=power)
        barriers = design.max_conversions, design.lead
        lengths = (round(evaluate_miller(*barriers, each)[2], 1) for each in (lift, 2 * lift))
        pairs = zip((*barriers, *lengths), published, strict=True)
        print(alpha, power, lift, *(f"{ours:,} ({theirs:,})" for ours, theirs in pairs), sep=" | ")


def print_bondarenko(runs=20_000):
    print("rate: fixed size (published), barriers, exact mean pairs, simulated, published, its z")
    rng = np.random.default_rng(6)
    for points, size, published in zip(range(2, 15), FIXED_SIZES, SIMULATED_PAIRS, strict=True):
        lift, rate = points / 10, (10 + points) / 100
        # The paper's alpha of 0.05 and beta of 0.2, in this library's terms.
        design = design_girshick(0.1, lift, alpha=0.2, power=0.95)
        exact, lengths = design.expected_pairs_if_better, _girshick_lengths(rng, design, rate, runs)
        print(
            rate,
            f"{design_fixed_horizon(0.1, lift).visitors_per_arm:,} ({size:,})",
            f"+{design.lead}, -{design.deficit}",
            f"{exact:.1f}",
            f"{lengths.mean():.1f}",
            published,
            # The paper's figures are means of 1,000 runs.
            f"{(published - exact) / (lengths.std() / 1000**0.5):+.1f}",
            sep=" | ",
        )


def _girshick_lengths(rng, design, rate, runs):
    leads, lengths = np.zeros(runs, int), np.zeros(runs, int)
    while (running := np.flatnonzero((leads < design.lead) & (-leads < design.deficit))).size:
        leads[running] += rng.binomial(1, rate, running.size) - rng.binomial(1, 0.1, running.size)
        lengths[running] += 1
    return lengths


def print_q_values(families=2000):
    rng = np.random.default_rng(7)
    p_values = [rng.random(rng.integers(1, 401)) ** 6 for _ in range(families)]
    methods = {Correction.BENJAMINI_HOCHBERG: "bh", Correction.BENJAMINI_YEKUTIELI: "by"}
    for correction, method in methods.items():
        ratios = np.concatenate(
            [
                q_values(family.tolist(), correction)
                / false_discovery_control(family, method=method)
                for family in p_values
            ]
        )
        print(f"{correction}: greatest relative difference from scipy {abs(ratios - 1).max():.1e}")


if __name__ == "__main__":
    print_miller()
    print_bondarenko()
    print_q_values()
