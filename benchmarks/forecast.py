"""Check the planner's forecast against the real engine, and print a Markdown table.

    python benchmarks/forecast.py [CASE ...]

Each case is a seeded site whose candidates follow the prior, and whose router reports conversions
only. "Expected" adds up each decided candidate's exact chance of discovery, which is far less noisy
than the count. The first quarter is shown apart, since the forecast is for the long run.
"""

import argparse
import gc

import numpy as np
from live_traffic import header, mean_and_error, open_site, row

from allocator.planning.plans import plan
from allocator.planning.questions import Questions
from allocator.planning.throughput import WEEKS_PER_QUARTER
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import from_prior

COMMON = {"typical_rate": 0.25, "spread": 0.06, "above": 0.3, "outcome_window": "12h"}
LIFT = {"typical_rate": 0.25, "spread": 0.3, "lift": 0.1, "outcome_window": "12h"}
RARE = {"typical_rate": 0.03, "spread": 0.003, "above": 0.033}
# Answers, visitors and candidates a week, and quarters to run after the first.
CASES = {
    "ideas": (COMMON, 8000, 10, 10),
    "twice-the-ideas": (COMMON, 8000, 20, 8),
    "idle-traffic": (COMMON, 20_000, 2, 5),
    "traffic": (COMMON, 8000, 200, 6),
    "twice-the-traffic": (COMMON, 16_000, 200, 4),
    "waiting": (COMMON | {"outcome_window": "14d"}, 8000, 50, 6),
    "half-the-wait": (COMMON | {"outcome_window": "7d"}, 8000, 50, 6),
    "lift": (LIFT, 8000, 20, 6),
    "rare": (RARE, 100_000, 20, 4),
}


def check(name: str) -> None:
    answers, visitors, candidates, quarters = CASES[name]
    supply = {"visitors_per_week": visitors, "candidates_per_week": candidates}
    program = Questions.parse(answers | supply).program()
    forecast = plan(program).forecast
    traffic = Traffic(visitors, candidates, conversions_only=True)
    site, backend = open_site(program, from_prior(program.search, 0), traffic)

    expected, counted, decided, running = [], [], [], []
    for quarter in range(1, quarters + 2):
        first, found, samples = len(backend.log), 0, []
        while site.history.arrived < quarter * WEEKS_PER_QUARTER * visitors:
            found += len(site.step())
            samples.append(len(backend.state.runs))
        chances = [each.solution.performance.discovery_probability for each in backend.policies]
        expected.append(sum(chances[ruling.policy_number - 1] for ruling in backend.log[first:]))
        counted.append(found)
        decided.append(len(backend.log) - first)
        running.append(np.mean(samples))
    # Little's law, which unlike an average of finished runs does not leave out the longest.
    days = 7 * WEEKS_PER_QUARTER * sum(running[1:]) / sum(decided[1:])
    row(
        name,
        forecast.bottleneck,
        f"{forecast.discoveries_per_quarter:.1f}",
        mean_and_error(expected[1:], ".1f"),
        f"{forecast.discoveries_per_quarter / np.mean(expected[1:]) - 1:+.0%}",
        mean_and_error(counted[1:], ".0f"),
        counted[0],
        f"{forecast.days_per_candidate:.1f}, {days:.1f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; unset, all")
    chosen = parser.parse_args().cases
    if unknown := set(chosen) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    # Millions of assignments pass through memory, and none is part of a cycle.
    gc.set_threshold(100_000)
    columns = ("forecast", "expected", "error", "counted", "first quarter")
    header("case", "limit", *columns, "days: forecast, engine")
    for case in chosen or CASES:
        check(case)
