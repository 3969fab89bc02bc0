"""Check the forecast of an autopilot's gain against the real engine, and print a Markdown table.

    python benchmarks/gain_forecast.py [SITE ...] [--runs N]

Each run is 90 days of a drifting site that reports conversions only, with a window of a day and
its own draw of ideas. No constant of the forecast was fitted on these sites.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
from autopilot import ORDINARY, ideas, mean, normal

from allocator.engine.settings import Program
from allocator.planning.autopilot import Prospects, forecast_gain
from allocator.simulation.autopilot import AutopilotSite
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.truths import Truth

USUAL = {"visitors_per_week": 140_000, "typical_rate": 0.04, "spread": 0.15}
SMALL = USUAL | {"visitors_per_week": 14_000}
SPEND = {"metric": {"event": "purchase", "aggregation": "sum"}}
# What the team would answer, and the autopilot's settings.
SITES = {
    "ordinary": (USUAL | {"candidates_per_week": 20}, {}),
    "small": (SMALL | {"candidates_per_week": 5}, {}),
    "one-batch": (SMALL | {"typical_rate": 0.2, "candidates_once": 200}, {}),
    "bad-ideas": (
        SMALL | {"typical_lift": -0.14, "spread": 0.03, "candidates_per_week": 20},
        {},
    ),
    "fall": (SMALL | {"typical_rate": 0.1, "candidates_once": 20}, {"lower_is_better": True}),
    "spend": (
        SMALL | {"typical_rate": 2, "observation_sd": 7, "candidates_per_week": 5},
        SPEND,
    ),
}


def run(program: Program, site: Prospects, seed: int) -> AutopilotSite:
    traffic = replace(
        ORDINARY,
        visitors_per_week=site.visitors_per_week,
        candidates_per_week=site.candidates_per_week,
        candidates_once=site.candidates_once,
        in_flight=round(ORDINARY.in_flight * site.visitors_per_week / ORDINARY.visitors_per_week),
    )
    lifts, baseline = ideas(normal(site.typical_lift, site.spread), seed), site.typical_rate
    truths = (Truth("", baseline * (1 + lift), baseline) for lift in lifts.tolist())
    backend = MemoryBackend(program, seed)
    flown = AutopilotSite(program, truths, baseline, traffic, backend, seed, site.observation_sd)
    flown.wave = max(flown.wave, 200)
    while flown.days < 90:
        flown.step(2000)
    return flown


def check(name: str, runs: int) -> None:
    answers, settings = SITES[name]
    program = Program.parse({"outcome_window": "1 day", "autopilot": settings})
    site, start = Prospects.parse(answers), time.process_time()
    found = forecast_gain(program, site)
    seconds = time.process_time() - start
    flown = [run(program, site, seed) for seed in range(runs)]
    gains = [each.lift_of_served(0, each.arrived) for each in flown]
    within = sum(found.lift_low <= gain <= found.lift_high for gain in gains)
    cells = [
        name,
        f"{found.lift:+.1%} ({found.lift_low:+.1%} to {found.lift_high:+.1%})",
        mean(gains),
        f"{within} of {runs}",
        f"{found.promotions:.1f} / {np.mean([len(each.promotions) for each in flown]):.1f}",
        f"{seconds:.1f} s",
    ]
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", default=list(SITES), help=", ".join(SITES))
    parser.add_argument("--runs", type=int, default=20)
    arguments = parser.parse_args()
    print("| site | forecast | engine | in the range | promotions, forecast / engine | time |")
    for each in arguments.sites:
        check(each, arguments.runs)
