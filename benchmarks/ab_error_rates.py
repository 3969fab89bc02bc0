"""Seeded simulations of A/B tests with a look after every visitor.

python -m benchmarks.ab_error_rates [false-positives|coverage|discoveries|truncated|speed]
"""

import sys
import time
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, Design
from allocator.stats.ab.corrections import Correction
from allocator.stats.ab.fixed_horizon import z_p_value
from allocator.stats.ab.looks import Moments, two_sample_look
from benchmarks.ab_twin import OUTCOMES, binary, draw_test, look_after_every_visitor

ALPHA = 0.05
PARTS = ("false-positives", "coverage", "discoveries", "truncated", "speed")


def false_positives(outcome, share, runs, visitors):
    """A/A: the mSPRT, the same with a mixing sd of one outcome's sd, the mSPRT with the papers'
    variance, and a z-test at every look."""
    rng = np.random.default_rng(1)
    draw, _ = OUTCOMES[outcome]
    sd = draw(rng, np.ones(1_000_000)).std()
    rejections = []
    for _ in range(runs):
        looks = look_after_every_visitor(*draw_test(rng, draw, visitors, share))
        mistuned = replace(looks, mixing=sd**2, weight=1.0)
        papers = replace(looks, variance=np.maximum(looks.variance_apart, 1e-100))
        stops = [test.stop(ALPHA) < np.inf for test in (looks, mistuned, papers)]
        rejections.append([*stops, looks.z_test_ever_rejects(ALPHA)])
    return np.mean(rejections, axis=0)


def coverage(outcome, share, lift, runs, visitors):
    """The shares of tests whose intervals hold the true difference, and lift, at every look."""
    rng = np.random.default_rng(2)
    draw, mean = OUTCOMES[outcome]
    tests = (draw_test(rng, draw, visitors, share, lift) for _ in range(runs))
    covered = [look_after_every_visitor(*test).cover(ALPHA, lift * mean, lift) for test in tests]
    return np.mean(covered, axis=0)


def discoveries(correction, runs, visitors, lifts=(0, 0, 0, 0, 0.25, 0.25)):
    """The monitor itself on several variants, at a 30% rate: the false discovery rate, the chance
    of any false discovery, the false coverage rate of the discoveries, and the power."""
    rng = np.random.default_rng(3)
    variants = [{"candidate_id": f"v{arm}"} for arm in range(len(lifts))]
    differences = 0.3 * np.array([0, *lifts])
    goals = [{"goal_id": "conversion", "mixing_sd": differences.max()}]
    rule = {"correction": correction}
    settings = AbTest.parse({"variants": variants, "goals": goals, "msprt": rule})
    outcomes = []
    for _ in range(runs):
        monitor = Monitor(settings, Design())
        arms = rng.integers(differences.size, size=visitors)
        values = (rng.random(visitors) < 0.3 + differences[arms]).astype(float)
        ended = [
            conclusion
            for arm, value in zip(arms.tolist(), values.tolist(), strict=True)
            for conclusion in monitor.observe(arm, (value,))
        ]
        false = sum(differences[end.arm] == 0 for end in ended)
        missed = sum(
            not end.comparison.difference_low
            <= differences[end.arm]
            <= end.comparison.difference_high
            for end in ended
        )
        found = max(1, len(ended))
        power = (len(ended) - false) / np.count_nonzero(lifts)
        outcomes.append((false / found, false > 0, missed / found, power))
    return np.mean(outcomes, axis=0)


def truncated(runs, powers, rate=0.3, mixing_sd=0.03, limit=320_000):
    """With true differences drawn from the mixing distribution, for each average power: the
    mSPRT's cut-off and mean length, and the z-test's size and simulated power."""
    rng = np.random.default_rng(4)
    lifts = rng.normal(0, mixing_sd, runs) / rate
    stops = []
    for lift in lifts:
        in_variant, values = draw_test(rng, binary(rate), limit, lift=lift)
        for size in (limit // 32, limit):
            stop = look_after_every_visitor(in_variant[:size], values[:size], mixing_sd).stop(ALPHA)
            if stop < np.inf:
                break
        stops.append(stop)
    normal = NormalDist()
    for power in powers:
        cutoff = np.quantile(stops, power, method="inverted_cdf")
        # Over the differences, z is normal with variance 1 + mixing variance / V.
        widening = (normal.inv_cdf(ALPHA / 2) / normal.inv_cdf(power / 2)) ** 2 - 1
        per_arm = round(widening * 2 * rate * (1 - rate) / mixing_sd**2)
        reached = np.mean([_z_test_rejects(rng, per_arm, rate, lift) for lift in lifts])
        yield power, cutoff, np.minimum(stops, cutoff).mean(), 2 * per_arm, reached


def _z_test_rejects(rng, per_arm, rate, lift):
    means = rng.binomial(per_arm, [rate, rate * (1 + lift)]) / per_arm
    look = two_sample_look(*(Moments.from_summary(per_arm, m, m * (1 - m)) for m in means))
    return z_p_value(look) <= ALPHA


def microseconds_per_visitor(variants, goals, visitors=100_000):
    rng = np.random.default_rng(5)
    settings = {
        "variants": [{"candidate_id": f"v{arm}"} for arm in range(variants)],
        "goals": [{"goal_id": f"g{goal}"} for goal in range(goals)],
        "alpha": 1e-6,
    }
    arms = rng.integers(variants + 1, size=visitors).tolist()
    values = (rng.random((visitors, goals)) < 0.1).astype(float).tolist()
    monitor = Monitor(AbTest.parse(settings), Design())
    start = time.process_time()
    for arm, row in zip(arms, values, strict=True):
        monitor.observe(arm, row)
    return (time.process_time() - start) / visitors * 1e6


def main(parts):
    cases = [(outcome, share) for outcome in OUTCOMES for share in (0.5, 0.05)]
    if "false-positives" in parts:
        print("outcome, variant's share: mSPRT, mistuned, papers' variance, z-test")
        for case in cases:
            print(case, *(f"{rate:.1%}" for rate in false_positives(*case, 1000, 50_000)))
    if "coverage" in parts:
        print("outcome, variant's share: coverage of difference/lift, at lifts of 20%, 100%, 400%")
        for case in cases:
            lifts = (0.2, 1) if case[0] == "30% rate" else (0.2, 1, 4)
            rates = (coverage(*case, lift, 500, 50_000) for lift in lifts)
            print(case, *("{:.1%}/{:.1%}".format(*each) for each in rates))
    if "discoveries" in parts:
        print("correction: false discovery rate, any false discovery, false coverage rate, power")
        for correction in Correction:
            print(correction, *(f"{rate:.1%}" for rate in discoveries(correction, 500, 14_000)))
    if "truncated" in parts:
        print("power: mSPRT's cut-off, its mean length, z-test's size, its simulated power")
        for row in truncated(2000, (0.5, 0.6, 0.7, 0.8)):
            print("{:.0%}: {:,.0f} {:,.0f} {:,} {:.1%}".format(*row))
    if "speed" in parts:
        for size in ((1, 1), (4, 3), (20, 20)):
            print("variants, goals", size, f"{microseconds_per_visitor(*size):.1f} us a visitor")


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
