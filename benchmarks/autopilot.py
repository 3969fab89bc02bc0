"""What an autopilot earns over 90 days of the ordinary site, beside Thompson sampling.

    python benchmarks/autopilot.py [gains] [equal] [fade] [slow] [spend] [peer] [--runs N]

The autopilot is the real engine, with no settings, so its holdout and its tests are paid for. The
Thompson samplers get the same ideas, and are spared both. `peer` needs mabwiser.
"""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from allocator.engine.autopilot.standings import gain_so_far
from allocator.engine.settings import Program
from allocator.simulation.autopilot import AutopilotSite
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth

DAILY, DAYS, BASELINE = 20_000, 90, 0.04
MINUTE = DAILY / 1440
# The baseline's weekly high is half as large again as its low.
ORDINARY = Traffic(
    visitors_per_week=7 * DAILY,
    candidates_per_week=20,
    in_flight=round(3 * MINUTE),
    delay_spread=80,
    conversions_only=True,
    drift=1.5,
)
PLAIN_PRIOR = 1, 1
# A rate of 4% with a spread of 15%, as a Beta.
TRUE_PRIOR = 42.6, 1023

Lifts = Callable[[np.random.Generator, int], np.ndarray]


def normal(mean: float, sd: float) -> Lifts:
    return lambda rng, count: np.maximum(rng.normal(mean, sd, count), -0.9)


def rare_winners(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.where(rng.random(count) < 0.03, 0.28, rng.normal(-0.05, 0.04, count))


def at_once(count: int) -> Traffic:
    return replace(ORDINARY, candidates_per_week=None, candidates_once=count)


CASES = {
    "0 ± 15%": (normal(0, 0.15), ORDINARY),
    "the same, 200 at the start": (normal(0, 0.15), at_once(200)),
    "the same, 20,000 at the start": (normal(0, 0.15), at_once(20_000)),
    "-5% ± 4%, 3 in 100 at +28%": (rare_winners, ORDINARY),
    "-14% ± 3%": (normal(-0.14, 0.03), ORDINARY),
}


class Result(NamedTuple):
    lift: float
    tried: int
    promotions: int
    wrong: int
    covered: bool
    """Whether the gain's interval held the truth at every one of its looks, four a day."""


def ideas(lifts: Lifts, seed: int) -> np.ndarray:
    return lifts(np.random.default_rng([seed, 7]), 20_000)


def new_site(
    lifts: np.ndarray, traffic: Traffic, seed: int, sd: float | None = None, **settings: object
) -> tuple[AutopilotSite, MemoryBackend]:
    program = Program.parse({"outcome_window": "1d", "autopilot": settings})
    backend, baseline = MemoryBackend(program, seed), 2.0 if sd else BASELINE
    truths = (Truth("", baseline * (1 + lift), baseline) for lift in lifts.tolist())
    return AutopilotSite(program, truths, baseline, traffic, backend, seed, sd), backend


def fly(site: AutopilotSite, backend: MemoryBackend, days: float = DAYS) -> Result:
    covered, uncounted = True, 0
    while site.days < days:
        site.step(DAILY // 4)
        gain = gain_so_far(backend.state)
        if not gain.visitors:
            # Spend counts only once its cap has been learned.
            uncounted = round(0.98 * backend.state.runs[1].progress.resolved)
        if gain.lift is not None:
            covered &= (
                gain.lift_low <= site.lift_of_served(uncounted, gain.visitors) <= gain.lift_high
            )
    wrong = sum(not each.is_right for each in site.promotions)
    return Result(site.lift, len(site.tried), len(site.promotions), wrong, covered)


def thompson_draws(rng: np.random.Generator, wins: np.ndarray, losses: np.ndarray, count: int):
    """How many of `count` draws from the arms' Beta posteriors each arm wins."""
    best = rng.beta(wins, losses, (count, len(wins))).argmax(axis=1)
    return np.bincount(best, minlength=len(wins))


def thompson(lifts: np.ndarray, traffic: Traffic, seed: int, prior: tuple[float, float]) -> float:
    """The lift that Beta-Bernoulli Thompson sampling earns, with the first default as one arm.

    It learns every four hours, and is told each outcome by then, which no real site could do.
    """
    rng, ratios = np.random.default_rng([seed, 8]), np.append(1, 1 + lifts)
    wins, losses = np.full(len(ratios), float(prior[0])), np.full(len(ratios), float(prior[1]))
    gained = usual = 0.0
    for step in range(6 * DAYS):
        arms = 1 + (traffic.candidates_once or int(traffic.candidates_per_week) * (step // 42 + 1))
        baseline = BASELINE * traffic.baseline_factor(step * 4 * 3_600_000)
        visitors = 20 * thompson_draws(rng, wins[:arms], losses[:arms], DAILY // 120)
        converted = rng.binomial(visitors, baseline * ratios[:arms])
        wins[:arms] += converted
        losses[:arms] += visitors - converted
        gained += baseline * visitors @ ratios[:arms]
        usual += baseline * visitors.sum()
    return gained / usual - 1


def mean(values) -> str:
    error = statistics.stdev(values) / len(values) ** 0.5
    return f"{statistics.mean(values):+.1%} ± {error:.1%}"


def show(name: str, results: list[Result], *others: list[float]) -> None:
    lifts, tried, promotions, wrong, covered = zip(*results, strict=True)
    cells = [name, mean(lifts), *(mean(each) for each in others), f"{statistics.mean(tried):.0f}"]
    cells += [f"{sum(wrong)} of {sum(promotions)}", f"{sum(covered)} of {len(covered)}"]
    print("|", " | ".join(cells), "|", flush=True)


def gains(runs: int) -> None:
    print("| lifts | autopilot | plain | told 0 ± 15% | tried | wrong promotions | covered |")
    for name, (lifts, traffic) in CASES.items():
        drawn = list(enumerate(ideas(lifts, seed) for seed in range(runs)))
        results = [fly(*new_site(each, traffic, seed)) for seed, each in drawn]
        # With 20,000 arms a sampler would give each 90 visitors, and learn nothing.
        priors = () if traffic.candidates_once == 20_000 else (PLAIN_PRIOR, TRUE_PRIOR)
        show(name, results, *([thompson(e, traffic, seed, p) for seed, e in drawn] for p in priors))


def equal(runs: int) -> None:
    """Arms that are all alike, and whose conversions come later than the first default's."""
    traffic = replace(ORDINARY, drift=3, in_flight=round(60 * MINUTE), control_in_flight=1)
    show("equal arms", [fly(*new_site(np.zeros(300), traffic, seed)) for seed in range(runs)])


def fade(runs: int) -> None:
    """A champion of +30%, among ideas of -5% ± 4%, falls to -10% after a month."""
    days_to_a_tenth, days_to_lose_place, results = [], [], []
    for seed in range(runs):
        lifts = np.append(0.3, ideas(normal(-0.05, 0.04), seed))
        site, backend = new_site(lifts, ORDINARY, seed)
        before = fly(site, backend, 30)
        assert site.champion == "synthetic-1"
        site.ratios["synthetic-1"], covered, [host] = (
            0.9,
            before.covered,
            backend.state.runs.values(),
        )
        last_high = last_reigning = 0
        for day in range(1, 61):
            result, seen = fly(site, backend, 30 + day), site.shown["synthetic-1"]
            covered &= result.covered
            # The day's last quarter stands for it.
            last_high = day if seen >= 0.1 * sum(site.shown.values()) else last_high
            last_reigning = (
                day if host.id_at(host.memory.line.champion) == "synthetic-1" else last_reigning
            )
        days_to_a_tenth.append(last_high + 1)
        days_to_lose_place.append(last_reigning + 1)
        results.append(result._replace(covered=covered))
    show("a champion fades", results)
    print(f"days until it stayed under a tenth of the traffic: {sorted(days_to_a_tenth)}")
    print(f"days until it lost its place, where 61 is never: {sorted(days_to_lose_place)}")


def slow(runs: int) -> None:
    traffic = replace(ORDINARY, in_flight=round(216 * MINUTE), delay_spread=4)
    sites = (new_site(ideas(normal(0, 0.15), seed), traffic, seed) for seed in range(runs))
    show("0 ± 15%, a median delay of 3.6 hours", [fly(*each) for each in sites])


def spend(runs: int) -> None:
    metric = {"event": "purchase", "aggregation": "sum"}
    for name, lifts in (("spend, 0 ± 15%", normal(0, 0.15)), ("spend, equal", normal(0, 0))):
        sites = (new_site(ideas(lifts, s), ORDINARY, s, 14, metric=metric) for s in range(runs))
        show(name, [fly(*each) for each in sites])


def peer(runs: int) -> None:
    """The plain sampler's shares, against mabwiser's from the same history."""
    from mabwiser.mab import MAB, LearningPolicy

    rng, draws, worst = np.random.default_rng(0), 20_000, 0.0
    for seed in range(runs):
        arms = rng.integers(20, size=20_000)
        rewards = rng.random(len(arms)) < BASELINE * (1 + ideas(normal(0, 0.15), seed)[arms])
        bandit = MAB(list(range(20)), LearningPolicy.ThompsonSampling(), seed=seed)
        bandit.fit(arms, rewards.astype(int))
        theirs = np.bincount(bandit.predict(np.zeros((draws, 1))), minlength=20)
        wins, losses = np.bincount(arms, rewards), np.bincount(arms, ~rewards)
        ours = thompson_draws(rng, 1 + wins, 1 + losses, draws)
        worst = max(worst, float((abs(ours - theirs) / np.sqrt(ours + theirs + 1)).max()))
    print(f"the largest of {20 * runs} differences in an arm's share: {worst:.1f} standard errors")


PARTS = {part.__name__: part for part in (gains, equal, fade, slow, spend, peer)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--runs", type=int, default=10)
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments.runs)
