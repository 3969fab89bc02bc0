"""Seeded simulations of the shrunken lift and of the default mixing, through the service's monitor.

python -m benchmarks.ab_lifts [shrinking|mixing]

Conversions are drawn for many visitors at a time, and the monitor looks at each running total.
"""

import sys

import numpy as np

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, Design, design_test
from allocator.stats.ab.looks import Moments

SETTINGS = AbTest.parse({"variants": [{"candidate_id": "b"}]})
TRUE_LIFTS = {
    "0 +- 5%": lambda rng: rng.normal(0, 0.05),
    "-2% +- 4%": lambda rng: rng.normal(-0.02, 0.04),
    "0 +- 15%": lambda rng: rng.normal(0, 0.15),
    "3% x Student's t with 3 degrees": lambda rng: 0.03 * rng.standard_t(3),
}
# With one scale, of 5% of the outcomes' sd.
ONE_SCALE = Design(lift_prior=None)


def run_test(rng, design, rate, lift, sizes):
    """The monitor after its verdict, or else after the last of these sizes of an arm."""
    monitor, steps = Monitor(SETTINGS, design), np.diff(sizes, prepend=0)
    totals = rng.binomial(steps, [[rate], [rate * max(1 + lift, 0)]]).cumsum(axis=1)
    for size, pair in zip(sizes.tolist(), totals.T.tolist(), strict=True):
        arms = (Moments(size, k, k / size, k * (1 - k / size), k) for k in pair)
        if monitor.observe_summaries({(1, 0): tuple(arms)}):
            break
    return monitor


def winners(rng, true_lift, past_tests, tests, looks=25):
    """Each winner's true, raw and shrunken lift, at a 10% rate and within 50,000 visitors.

    The prior is fitted to earlier tests with the same law, which were stopped in the same way.
    """
    sizes = np.linspace(0, 25_000, looks + 1, dtype=int)[1:]
    past = (run_test(rng, Design(), 0.1, true_lift(rng), sizes) for _ in range(past_tests))
    design = design_test(SETTINGS, [lift for each in past for lift in each.past_lifts()])
    found = []
    for _ in range(tests):
        results = run_test(rng, design, 0.1, lift := true_lift(rng), sizes).results()
        if results.arms[1].cause == "better":
            found.append((lift, results.comparisons[0].lift, results.comparisons[0].shrunk_lift))
    return found


def biases(true_lift, past_tests, histories, tests):
    """The number of winners, then their true lift and the bias of the raw and shrunken lifts.

    Those three are means with standard errors. Winners that share a history err together, so the
    errors are taken across histories.
    """
    rng = np.random.default_rng(9)
    found = [winners(rng, true_lift, past_tests, tests) for _ in range(histories)]
    counts = np.array(list(map(len, found)))
    true, raw, shrunk = np.transpose([np.reshape(each, (-1, 3)).sum(axis=0) for each in found])
    figures = []
    for sums in (true, raw - true, shrunk - true):
        mean = sums.sum() / counts.sum()
        figures.append((mean, (sums - mean * counts).std(ddof=1) * histories**0.5 / counts.sum()))
    return counts.sum(), figures


def length(design, rate, lift, runs, most):
    """The median visitors until a verdict, and the share of tests with one within `most`."""
    rng, sizes = np.random.default_rng(10), np.unique(np.geomspace(20, most / 2, 300).round())
    results = [run_test(rng, design, rate, lift, sizes.astype(int)).results() for _ in range(runs)]
    lengths = [2 * x.comparisons[0].observations if x.finished else np.inf for x in results]
    return np.median(lengths), np.mean(np.isfinite(lengths))


def main(parts):
    if "shrinking" in parts:
        print("true lifts, past tests: winners, their true lift, raw bias, shrunken bias")
        cases = [(name, law, past) for name, law in TRUE_LIFTS.items() for past in (200, 20, 0)]
        for name, law, past in [*cases, ("+5%", lambda rng: 0.05, 0)]:
            count, figures = biases(law, past, 20, 400)
            shown = ("{:+.2%} +- {:.2%}".format(*each) for each in figures)
            print(f"{name}, {past}: {count}", *shown, sep=" | ", flush=True)
    if "mixing" in parts:
        print("rate, lift: median visitors and share decided, by default and with one scale")
        cases = [(0.002, 0.1), (0.002, 0.2), (0.002, 1), (0.04, 0.1), (0.04, 0.5), (0.3, 0.1)]
        for rate, lift, most in [*((*case, 2e7) for case in cases), (0.2, 2.5, 80)]:
            found = (length(design, rate, lift, 300, most) for design in (Design(), ONE_SCALE))
            print(rate, lift, *("{:,.0f} ({:.0%})".format(*each) for each in found), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ("shrinking", "mixing"))
