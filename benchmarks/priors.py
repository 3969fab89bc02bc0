"""How well fitted priors hold false discoveries to alpha, how soon a wrong one is noticed,
and how long fits take.

Usage: python benchmarks/priors.py DATA_FOLDER [--only PART], where the folder holds batting.csv
and upworthy.csv.
"""

import argparse
import time
from collections import Counter
from functools import partial

import numpy as np
from public_data import add_data_argument
from scipy import stats

from allocator.files import parse_table, read_results, read_table
from allocator.files.history import pair_with_controls
from allocator.stats import Beta, BetaMixture, Problem, evaluate, solve
from allocator.stats.fitting import fit_counts, fit_rates, fit_shares
from allocator.stats.prior_check import check_prior

PAPER = Beta(56.871122947050054, 167.9297991125401)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def size(prior):
    return len(BetaMixture.of(prior).components)


def false_discoveries(prior, threshold, truths, horizon):
    problem = Problem(prior, threshold)
    thresholds = solve(problem, horizon=horizon, candidate_cost=0).thresholds
    return evaluate(problem, thresholds, truths).false_discovery_proportion


def batting(folder):
    table = read_table(folder / "batting.csv")
    players = read_results(table, successes="H", trials="AB", min_trials=201)
    priors = {
        "paper": PAPER,
        "rates": fit_rates(players.rates),
        "counts": fit_counts(players.trials, players.successes),
    }
    print(f"\nFalse discovery proportion on {len(players):,} batting averages")
    row("s", *(f"{name} ({size(prior)} Betas)" for name, prior in priors.items()))
    for threshold in np.arange(25, 33) / 100:
        found = (false_discoveries(p, threshold, players.rates, 5000) for p in priors.values())
        row(f"{threshold:.2f}", *(f"{each:.4f}" for each in found))


def upworthy(folder):
    table = read_table(folder / "upworthy.csv")
    headlines = read_results(table, successes="clicks", trials="impressions")
    n, total, rates = headlines.trials, headlines.successes, headlines.rates
    tests, test_of_row = np.unique(table.text("test_id"), return_inverse=True)
    rng = np.random.default_rng(0)
    halves = [(rng.permutation(len(tests)) % 2 == 0)[test_of_row] for _ in range(10)]
    thresholds = (0.015, 0.02, 0.03, 0.04)
    print(f"\nUpworthy: mean (worst) over {len(halves)} splits of the tests into halves")
    row("fit", "Betas", "log likelihood a row", *(f"FDP at {s}" for s in thresholds))
    # Observed rates serve as the truths and are wider than true ones, which flatters a fit to
    # the counts. A fit to the rates is judged on the very distribution that it describes.
    fits = {
        "counts, one Beta": lambda train: fit_counts(n[train], total[train], components=1),
        "counts, chosen": lambda train: fit_counts(n[train], total[train]),
        "rates, one Beta": lambda train: fit_rates(rates[train], components=1),
        "rates, chosen": lambda train: fit_rates(rates[train]),
    }
    for name, fit in fits.items():
        sizes, scores, found = set(), [], []
        for train in halves:
            prior = fit(train)
            sizes.add(size(prior))
            likelihood = sum(
                weight * stats.betabinom.pmf(total[~train], n[~train], beta.a, beta.b)
                for weight, beta in BetaMixture.of(prior).parts
            )
            scores.append(np.log(likelihood).mean())
            found.append([false_discoveries(prior, s, rates[~train], 20_000) for s in thresholds])
        cells = (f"{each.mean():.3f} ({each.max():.3f})" for each in np.transpose(found))
        row(name, sorted(sizes), f"{np.mean(scores):.4f}", *cells)

    train = halves[0]
    own, control = pair_with_controls(table, headlines, test="test_id")
    arms = np.array([n[own], total[own], n[control], total[control]])
    held_out = arms[:, ~train[own] & (total[own] + total[control] > 0)]
    print(f"\nUpworthy lifts: the share of {held_out.shape[1]:,} held-out candidates in each tail")
    row("fit", "Betas", "lowest 1%", "lowest 5%", "highest 5%", "highest 1%")
    for name, components in (("one Beta", 1), ("chosen", None)):
        prior = fit_shares(*arms[:, train[own]], components=components)
        ranks = predictive_ranks(prior, *held_out)
        tails = (ranks < 0.01, ranks < 0.05, ranks > 0.95, ranks > 0.99)
        row(name, size(prior), *(f"{tail.mean():.1%}" for tail in tails))


def predictive_ranks(prior, n, total, control_n, control_total):
    """Where each result falls among those that the prior predicts: uniform if it is right."""
    rng = np.random.default_rng(0)
    ranks = np.zeros(len(n))
    for _ in range(1000):
        shares = prior.sample(rng, len(n))
        seen = shares * n / (shares * n + (1 - shares) * control_n)
        drawn = rng.binomial(total + control_total, seen)
        ranks += ((drawn < total) + (drawn == total) / 2) / 1000
    return ranks


def warnings():
    """Searches with the paper's prior and thresholds, checked again and again as they go."""
    thresholds = solve(Problem(PAPER, 0.27), horizon=5000, candidate_cost=100).thresholds
    looks = np.geomspace(10, 2000, 12).astype(int)
    rng = np.random.default_rng(0)
    print(f"\nWarnings at alpha 0.01 in {len(looks)} looks at up to {looks[-1]:,} candidates")
    row("shift", "scale", "searches", "warned", "median candidates", "direction at the end")
    for shift, scale, searches in [(0, 1, 500), (-1, 1, 50), (1, 1, 50), (0, 0.5, 50), (0, 2, 50)]:
        truth = Beta.from_mean_sd(PAPER.mean + shift * PAPER.sd, scale * PAPER.sd)
        stopped = stop(thresholds, truth.sample(rng, searches * looks[-1]), rng)
        firsts, verdicts = [], Counter()
        for n, total in zip(*stopped.reshape(2, searches, -1), strict=True):
            misfits = [check_prior(PAPER, n[:look], total[:look]).misfit for look in looks]
            firsts += [look for look, misfit in zip(looks, misfits, strict=True) if misfit][:1]
            verdicts[str(misfits[-1])] += 1
        row(shift, scale, searches, len(firsts), np.median(firsts or np.nan), dict(verdicts))


def stop(thresholds, rates, rng):
    """Each candidate's n and total when it is decided."""
    n, total = counts = np.zeros((2, len(rates)))
    running = np.arange(len(rates))
    for accept, reject in zip(thresholds.accept_at, thresholds.reject_below, strict=True):
        n[running] += 1
        total[running] += rng.random(len(running)) < rates[running]
        running = running[(total[running] < accept) & (total[running] >= reject)]
    return counts


def timings():
    rng = np.random.default_rng(0)
    truth = BetaMixture((0.6, 0.3, 0.1), (Beta(20, 980), Beta(40, 760), Beta(30, 270)))
    rates = truth.sample(rng, 20_000)
    n = rng.integers(1000, 20_000, 20_000)
    total = rng.binomial(n, rates)
    control_total = rng.binomial(n, rates * rng.lognormal(0, 0.2, 20_000))
    lines = (f"v{index},{index % 977},{index % 977 + 1000}\n" for index in range(1_000_000))
    csv = ("id,clicks,views\n" + "".join(lines)).encode()
    tasks = {
        "fit 20,000 rows of counts": partial(fit_counts, n, total),
        "fit 20,000 rates": partial(fit_rates, rates),
        "fit 20,000 lifts": partial(fit_shares, n, total, n, control_total),
        "check 3 Betas against 20,000 rows": partial(check_prior, truth, n, total),
        "check 1 Beta against 2,000 rows": partial(check_prior, PAPER, n[:2000], total[:2000]),
        "read 1,000,000 rows of CSV": lambda: read_results(
            parse_table(csv, "rows.csv"), successes="clicks", trials="views"
        ),
    }
    print("\nProcessor time")
    for name, task in tasks.items():
        start = time.thread_time()
        task()
        row(name, f"{time.thread_time() - start:.3f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--only", choices=["batting", "upworthy", "warnings", "timings"])
    arguments = parser.parse_args()
    parts = {
        "batting": partial(batting, arguments.data),
        "upworthy": partial(upworthy, arguments.data),
        "warnings": warnings,
        "timings": timings,
    }
    for part in [arguments.only] if arguments.only else parts:
        parts[part]()
