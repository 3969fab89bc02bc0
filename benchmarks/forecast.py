"""Check the planner's forecast against the real engine, and print Markdown tables.

    python benchmarks/forecast.py [SITE ...]

Each site is seeded, its candidates follow the prior, and its router reports conversions only. No
constant of the planner was fitted on these sites. Standard errors are taken across independent
runs, since candidates that share a control err together.

With weekly ideas the first quarter is left out, since the forecast is for the long run. "Expected"
adds up each decided candidate's exact chance of discovery, which is far less noisy than the count.
A single batch is run to its first discovery, or its last rejection.
"""

import argparse
import gc
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
from live_traffic import header, mean_and_error, open_site, row, send

from allocator.engine.settings import Program
from allocator.planning.plans import plan
from allocator.planning.questions import Questions
from allocator.planning.throughput import WEEKS_PER_QUARTER
from allocator.simulation.batches import BatchRun, estimate_batches, run_batch
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import from_prior

RUNS = 3

ORDINARY = {"typical_rate": 0.04, "spread": 0.15, "lift": 0.05, "outcome_window": "1d"}
LIFT = {"typical_rate": 0.25, "spread": 0.25, "lift": 0.1, "outcome_window": "2d"}
FALL = {"typical_rate": 0.15, "spread": 0.2, "lift": 0.05, "lower_is_better": True}
RATE = {"typical_rate": 0.25, "spread": 0.06, "above": 0.3, "outcome_window": "12h"}
FAST = {"delay": "3m", "delay_p90": "4h"}
SLOW = {"delay": "8h", "delay_p90": "30h"}
# Answers, visitors and candidates a week, and the quarters of each run after its first.
WEEKLY = {
    "ordinary": (ORDINARY | FAST, 140_000, 280, 1),
    "slow-conversions": (LIFT | SLOW, 12_000, 150, 2),
    "small-site": (ORDINARY | FAST, 14_000, 5, 6),
    "fall": (FALL | FAST | {"outcome_window": "3d"}, 10_000, 30, 2),
    "rate-few-ideas": (RATE, 8000, 10, 4),
    "rate-many-ideas": (RATE, 8000, 200, 2),
    "rate-long-window": (RATE | {"outcome_window": "14d"}, 8000, 50, 3),
}
# Answers, visitors a week, candidates, and the batches to run.
ONCE = {
    "ordinary-once": (ORDINARY | FAST, 140_000, 20, 100),
    "small-site-once": (LIFT | SLOW | {"outcome_window": "7d"}, 1000, 12, 400),
    "rate-once": (RATE | {"outcome_window": "1d"}, 3000, 10, 400),
}


class WeeklyRun(NamedTuple):
    expected: float
    counted: float
    days_to_discovery: float
    places: int


def program_of(name: str) -> Program:
    answers, visitors, candidates, *_ = (WEEKLY | ONCE)[name]
    ideas = "candidates_per_week" if name in WEEKLY else "candidates_once"
    return Questions.parse(answers | {"visitors_per_week": visitors, ideas: candidates}).program()


def traffic_of(program: Program) -> Traffic:
    supply = program.search.supply
    delays: dict[str, Any] = {}
    if supply.delay:
        median, slow = (
            supply.visitors_per_week * (each / timedelta(weeks=1))
            for each in (supply.delay, supply.delay_p90)
        )
        delays = {"in_flight": round(median), "delay_spread": slow / round(median)}
    return Traffic(
        supply.visitors_per_week,
        supply.candidates_per_week or None,
        candidates_once=supply.candidates_once,
        conversions_only=True,
        **delays,
    )


def run_weekly(name: str, seed: int) -> WeeklyRun:
    program, (_, visitors, _, quarters) = program_of(name), WEEKLY[name]
    site, backend = open_site(program, from_prior(program.search, seed), traffic_of(program), seed)
    send(site, WEEKS_PER_QUARTER * visitors)
    decided, discovered = len(backend.log), len(site.history.discoveries)
    send(site, (1 + quarters) * WEEKS_PER_QUARTER * visitors)
    chances = [each.solution.performance.discovery_probability for each in backend.policies]
    days = [each.days for each in site.history.discoveries[discovered:]]
    return WeeklyRun(
        sum(chances[ruling.policy_number - 1] for ruling in backend.log[decided:]) / quarters,
        len(days) / quarters,
        float(np.median(days)),
        backend.policies[-1].conditions.places,
    )


def run_once(name: str) -> list[BatchRun]:
    program = program_of(name)
    traffic = traffic_of(program)
    return [
        run_batch(program, from_prior(program.search, seed), traffic, seed, np.inf)
        for seed in range(ONCE[name][-1])
    ]


def compared(forecast: float, samples: list[float]) -> tuple[str, str, str]:
    error = forecast / np.mean(samples) - 1
    return f"{forecast:.1f}", mean_and_error(samples, ".1f"), f"{error:+.0%}"


def check_weekly(name: str) -> None:
    found = plan(program_of(name))
    runs = [run_weekly(name, seed) for seed in range(RUNS)]
    expected, counted, days, places = map(list, zip(*runs, strict=True))
    row(
        name,
        *compared(found.forecast.discoveries_per_quarter, expected),
        mean_and_error(counted, ".1f"),
        *compared(found.forecast.days_to_discovery, days),
        f"{found.running}; {', '.join(map(str, sorted(set(places))))}",
    )


def check_once(name: str) -> None:
    batch, runs = plan(program_of(name)).forecast.batch, run_once(name)
    seen = estimate_batches(runs)
    days = [run.days_to_first_discovery for run in runs if run.days_to_first_discovery]
    resampled = np.random.default_rng(0).choice(days, (1000, len(days)))
    row(
        name,
        f"{batch.winner_chance:.0%}",
        f"{seen.winner_chance:.0%} ± {seen.winner_chance_se:.0%}",
        f"{batch.discovery_chance:.0%}",
        f"{seen.discovery_chance:.0%} ± {seen.discovery_chance_se:.0%}",
        f"{batch.days_to_first_discovery:.1f}",
        f"{seen.days_to_first_discovery:.1f} ± {np.median(resampled, axis=1).std():.1f}",
        f"{batch.days_to_first_discovery / seen.days_to_first_discovery - 1:+.0%}",
    )


def main() -> None:
    sites = [*WEEKLY, *ONCE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", help=f"any of {', '.join(sites)}; unset, all")
    chosen = parser.parse_args().sites or sites
    if unknown := set(chosen) - set(sites):
        parser.error(f"no such site: {', '.join(sorted(unknown))}")
    # Millions of assignments pass through memory, and none is part of a cycle.
    gc.set_threshold(100_000)
    if weekly := [name for name in chosen if name in WEEKLY]:
        discoveries = "discoveries a quarter", "expected", "error", "counted"
        header("site", *discoveries, "days", "engine", "error", "running: forecast; engine")
        for name in weekly:
            check_weekly(name)
    if once := [name for name in chosen if name in ONCE]:
        chances = "holds a winner", "engine", "a discovery", "engine"
        header("site", *chances, "days to the first", "engine", "error")
        for name in once:
            check_once(name)


if __name__ == "__main__":
    main()
