"""Priors in searches for a lift: how soon a hopeful one is exposed, and how well one is learnt.

Usage: python benchmarks/lift_priors.py DATA_FOLDER [--only PART] [--runs N], where the folder
holds upworthy.csv. Searches are simulated conversion by conversion, with instant outcomes, on a
site with 20,000 visitors a day and a 4% baseline. The target is a lift of 5%.
"""

import argparse
import time
from functools import cache, partial
from pathlib import Path

import numba
import numpy as np

from allocator.files import read_results, read_table
from allocator.files.history import pair_with_controls
from allocator.stats import Beta, BetaMixture, Problem, solve_for_supply
from allocator.stats.fitting import fit_shares
from allocator.stats.learning import at_odds, learn_lift_prior, reachable_threshold, refit_prior
from allocator.stats.prior_check import check_prior

CONVERSIONS_A_DAY = 800
VISITORS_A_DAY = 20_000
CANDIDATES_A_DAY = 40
TARGET = 0.05


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def lifts(typical, spread):
    """A prior on the even share, for lifts of about that mean and standard deviation."""
    ratio = (1 + typical) / (1 + (spread / (1 + typical)) ** 2 / 2)
    return Beta.from_mean_sd(ratio / (1 + ratio), spread / (2 + typical) ** 2)


def problem(prior, m):
    return Problem(at_odds(prior, 1 / m), (1 + TARGET) / (1 + TARGET + m))


@numba.njit
def advance(rng, day, until, supply, m, ratios, state, slots, accept, reject, policy):
    """Run the search up to a day. Candidates have controls of their own if m is 1."""
    n, total, verdict, policy_of = state
    started = (policy_of >= 0).sum()
    while day < until:
        for slot in range(len(slots)):
            if slots[slot] < 0 and started < min(len(slots) + supply * day, len(ratios)):
                slots[slot], policy_of[started] = started, policy
                started += 1
        running = slots[slots >= 0]
        if not len(running):
            day += 1 / supply
            continue
        # Each step is a visitor who would convert at the highest rate of any arm.
        control = len(running) if m == 1 else m
        top = max(ratios[running].max(), 1.0)
        changed = False
        for _ in range(20):
            day += 1 / (CONVERSIONS_A_DAY * top)
            arm = int(rng.random() * (len(running) + control))
            own = arm < len(running)
            if rng.random() * top >= (ratios[running[arm]] if own else 1.0):
                continue
            first = arm % len(running)
            for each in running[first : first + 1] if own or m == 1 else running:
                n[each] += 1
                total[each] += own
                if total[each] >= accept[policy_of[each]][n[each] - 1]:
                    verdict[each] = 1
                elif total[each] < reject[policy_of[each]][n[each] - 1]:
                    verdict[each] = -1
                if verdict[each]:
                    slots[slots == each] = -1
                    changed = True
            if changed:
                break
    return day


class Search:
    """Candidates in a queue, each keeping the thresholds that held when it started."""

    def __init__(self, seed, truth, running, m, supply):
        self.rng = np.random.default_rng(seed)
        shares = truth.sample(self.rng, 20_000)
        self.ratios, self.m, self.supply, self.day = shares / (1 - shares), m, supply, 0.0
        self.state = np.zeros((4, len(shares)), dtype=np.int64)
        self.state[3] = -1
        self.slots = np.full(running, -1)
        self.accept, self.reject = numba.typed.List(), numba.typed.List()

    def adopt(self, thresholds):
        self.accept.append(thresholds.accept_at)
        self.reject.append(thresholds.reject_below)

    def run_until(self, day):
        site = self.supply, self.m, self.ratios, self.state, self.slots
        policies = self.accept, self.reject, len(self.accept) - 1
        self.day = advance(self.rng, self.day, day, *site, *policies)

    def results(self):
        pairs, repeats = np.unique(self.state[0] + 1j * self.state[1], return_counts=True)
        return pairs.real, pairs.imag, repeats

    def discoveries(self):
        """How many there have been, and how many of them were false."""
        found = self.ratios[self.state[2] == 1]
        return np.array([len(found), (found < 1 + TARGET).sum()])


@cache
def paced(prior, m, available):
    return solve_for_supply(problem(prior, m), available).thresholds


def warnings(runs):
    """Searches with 32 running, checked whenever a tenth more time has passed."""
    print(f"\nFalse discoveries before the warning, for true lifts of 0 +/- 2%, in {5 * runs} runs")
    row("prior", "m", "check", "warned", "median day", "false", "refitted target")
    checks = {"defaults": {}, "neutral, alpha 0.05": {"neutral": 0.5, "alpha": 0.05}}
    for stated, m in [((0.2, 0.15), 1), ((0.2, 0.15), 6), ((0.05, 0.15), 6)]:
        prior = lifts(*stated)
        for name, options in checks.items():
            found = []
            for seed in range(5 * runs):
                search = Search(seed, lifts(0, 0.02), 32, m, CANDIDATES_A_DAY)
                search.adopt(paced(prior, m, supply_at(32, m)))
                if warned(search, prior, np.geomspace(0.3, 60, 56), options):
                    refit = refit_prior(prior, *search.results(), 1 / m, neutral=0.5)
                    share = reachable_threshold(refit)
                    found.append((search.day, search.discoveries()[1], share / (1 - share) - 1))
            days, false, reach = np.reshape(found, (-1, 3)).T
            cells = f"{np.median(days):.1f}", f"{false.mean():.1f}", f"{np.median(reach):+.1%}"
            row(stated, m, name, len(days), *cells)


def false_alarms(runs):
    print("\nSearches ever warned at alpha 0.05 under a right prior, in 20 looks over 60 days")
    row("prior", "running", "m", "warned")
    for stated, running, m in [
        ((0.2, 0.15), 32, 1),
        ((0.2, 0.15), 32, 6),
        ((0, 0.15), 64, 8),
        ((0, 0.05), 64, 8),
        ((0, 0.15), 128, 8),
    ]:
        prior, count = lifts(*stated), 0
        for seed in range(25 * runs):
            search = Search(seed, prior, running, m, CANDIDATES_A_DAY)
            search.adopt(paced(prior, m, supply_at(running, m)))
            options = {"neutral": 0.5, "alpha": 0.05}
            count += warned(search, prior, np.geomspace(0.3, 60, 20), options)
        row(stated, running, m, f"{count}/{25 * runs}")


def warned(search, prior, days, options):
    for day in days:
        search.run_until(day)
        if check_prior(prior, *search.results(), odds=1 / search.m, **options).misfit:
            return True
    return False


def supply_at(running, m):
    """The observations that each candidate can have."""
    share = 1 if m == 1 else running * (1 + m) / (running + m)
    return CONVERSIONS_A_DAY / CANDIDATES_A_DAY * share


def quarter(seed, truth, known):
    """Discoveries and false ones in the first 30 days and in the next 61, with 64 running."""
    search = Search(seed, truth, 64, 8, CANDIDATES_A_DAY)
    counts = []
    for day in sorted([*(4 / 3) ** np.arange(16), 30, 91]):
        prior = truth if known else learn_lift_prior(*search.results(), 1 / 8, target_lift=TARGET)
        search.adopt(paced(prior, 8, supply_at(64, 8)))
        search.run_until(day)
        if day in (30, 91):
            counts.append(search.discoveries())
    return np.array([counts[0], counts[1] - counts[0]])


def learning(folder, runs):
    table = read_table(folder / "upworthy.csv")
    headlines = read_results(table, successes="clicks", trials="impressions")
    n, total = headlines.trials, headlines.successes
    own, control = pair_with_controls(table, headlines, test="test_id")
    truths = {
        "0 +/- 15%": lifts(0, 0.15),
        "-2% +/- 2%": lifts(-0.02, 0.02),
        "-5% +/- 4%, 3% at +28%": BetaMixture((97, 3), (lifts(-0.05, 0.04), lifts(0.28, 0.01))),
        "Upworthy": fit_shares(n[own], total[own], n[control], total[control]),
    }
    print(f"\nThe first quarter, in {runs} runs; visitors a discovery are for days 31 to 91")
    row("true lifts", "prior", "visitors", "false then", "discoveries", "false in the quarter")
    for name, truth in truths.items():
        # Thresholds for a true prior with next to no winners cannot be solved.
        for known in (True, False) if truth.sf(1.05 / 2.05) > 0.02 else (False,):
            repeats = 5 * runs if known else runs
            counts = np.array([quarter(seed, truth, known) for seed in range(repeats)])
            found, false = counts[:, 1].mean(axis=0)
            error = counts[:, 1, 0].std(ddof=1) / np.sqrt(repeats)
            later = ["", ""]
            if found >= 1:
                visitors = f"{61 * VISITORS_A_DAY / found:,.0f} +/- {error / found:.0%}"
                later = [visitors, f"{false / found:.1%}"]
            in_all = (f"{each:.2f}" for each in counts.sum(axis=1).mean(axis=0))
            row(name, "true" if known else "learnt", *later, *in_all)


def timings():
    rng = np.random.default_rng(0)
    n = rng.permutation(np.arange(10, 5010))
    odds = 1 / rng.choice([1, 6, 8, 11], len(n))
    print("\nProcessor seconds for 5,000 distinct rows")
    row("true lifts", "learn", "check", "solve for the supply")
    for stated in [(0, 0.15), (-0.02, 0.02)]:
        shares = lifts(*stated).sample(rng, len(n))
        total = rng.binomial(n, shares * odds / (shares * odds + 1 - shares))
        learn = partial(learn_lift_prior, n, total, 1, odds, target_lift=TARGET)
        prior = learn()
        check = partial(check_prior, prior, n, total, odds=odds, neutral=0.5)
        pace = partial(solve_for_supply, problem(prior, 8), supply_at(64, 8))
        pace()
        row(stated, *(f"{seconds(task):.2f}" for task in (learn, check, pace)))


def seconds(task):
    start = time.process_time()
    task()
    return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=["warnings", "false-alarms", "learning", "timings"])
    parser.add_argument("--runs", type=int, default=8)
    arguments = parser.parse_args()
    parts = {
        "warnings": partial(warnings, arguments.runs),
        "false-alarms": partial(false_alarms, arguments.runs),
        "learning": partial(learning, arguments.folder, arguments.runs),
        "timings": timings,
    }
    for part in [arguments.only] if arguments.only else parts:
        parts[part]()
