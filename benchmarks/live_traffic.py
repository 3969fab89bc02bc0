"""Run the real engine on simulated sites, and print Markdown tables.

    python benchmarks/live_traffic.py DATA_FOLDER [delay] [supply] [drift] [sooner]

DATA_FOLDER holds batting.csv. Every figure is seeded, and followed by its standard error.

Counting discoveries is noisy: a hundred of them give 10%. But routing cannot change the outcomes
of a candidate, so its chance of discovery under its thresholds is known exactly. The "expected"
columns add up those chances in place of the verdicts, and so are far more precise.
"""

import argparse
import gc
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from public_data import add_data_argument

from allocator import stats
from allocator.engine.meter import HOUR_MS
from allocator.engine.settings import Program
from allocator.files import read_results, read_table
from allocator.simulation.estimates import estimate
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.site import Ruling, Site
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth, from_prior, shuffled

PAPER = {
    "prior": {"beta": {"a": 56.871122947050054, "b": 167.9297991125401}},
    "target": {"above": 0.27},
    "horizon": 5000,
}
RARE = {"prior": {"rate": {"typical": 0.03, "spread": 0.003}}, "target": {"above": 0.033}}
SUPPLY = {"candidates_per_week": 20, "visitors_per_week": 100_000}
YEARS = 2


class RecordingBackend(MemoryBackend):
    def __init__(self, program: Program, seed: int) -> None:
        super().__init__(program, seed)
        self.log: list[Ruling] = []

    def read_log(self) -> list[Ruling]:
        rulings = super().read_log()
        self.log += rulings
        return rulings


def program_of(search: dict[str, Any], window: str = "4h") -> Program:
    return Program.parse({"outcome_window": window, "search": search})


def open_site(
    program: Program, truths: Iterator[Truth], traffic: Traffic, seed: int = 0
) -> tuple[Site, RecordingBackend]:
    program = traffic.adapt(program)
    backend = RecordingBackend(program, seed)
    return Site(program, truths, traffic, backend, seed), backend


def send(site: Site, visitors: int) -> None:
    while site.history.arrived < visitors:
        site.step()


def mean_and_error(samples: Sequence[float], form: str) -> str:
    return f"{np.mean(samples):{form}} ± {np.std(samples, ddof=1) / math.sqrt(len(samples)):{form}}"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def delay(data: Path) -> None:
    table = read_table(data / "batting.csv")
    means = read_results(table, successes="H", trials="AB", min_trials=201).rates
    rows = [Truth("", mean) for mean in means.tolist()]
    header("running", "candidate cost", "expected", "counted", "candidates", "solves")
    for running, cost, visitors in (
        (1, 0, 500_000),
        (32, 0, 300_000),
        (1, None, 1_000_000),
        (8, None, 1_000_000),
        (32, None, 3_000_000),
        (128, None, 1_000_000),
    ):
        program = program_of(PAPER | {"max_running": running, "candidate_cost": cost})
        site, backend = open_site(program, shuffled(rows, 0), Traffic(in_flight=1000))
        send(site, visitors)
        exact = [
            stats.evaluate(policy.search.problem, policy.solution.thresholds, means)
            for policy in backend.policies
        ]
        # For each candidate after the warm-up: its visitors, and its chance of discovery.
        spent = np.array(
            [
                (
                    found.observations_per_candidate + ruling.visitors - ruling.observations,
                    found.discovery_probability,
                )
                for ruling in backend.log[len(backend.log) // 10 :]
                for found in [exact[ruling.policy_number - 1]]
            ]
        )
        # Visitors who are turned away while a candidate at its horizon waits have arrived too.
        spent[:, 0] /= 1 - site.history.idle / site.history.arrived
        blocks = [block[:, 0].sum() / block[:, 1].sum() for block in np.array_split(spent, 20)]
        counted = estimate(site)
        error = counted.visitors_per_discovery_se
        final_cost = backend.policies[-1].solution.candidate_cost
        row(
            running,
            f"automatic: {final_cost:,.0f}" if cost is None else cost,
            mean_and_error(blocks, ",.0f"),
            f"{counted.visitors_per_discovery:,.0f} ± {error:,.0f}" if error else "too few",
            f"{1 / spent[:, 1].mean():.1f}",
            len(backend.policies),
        )


def supply(_: Path) -> None:
    problem = program_of(RARE).search.problem
    candidates, visitors = SUPPLY.values()

    def ceiling(cost: float | None) -> float:
        """Discoveries a year, were no visitor ever stranded or idle for want of a candidate."""
        found = stats.solve(problem, candidate_cost=cost).performance
        weekly = min(candidates, visitors / found.observations_per_candidate)
        return 52 * weekly * found.discovery_probability

    best = max(np.geomspace(100, 100_000, 121).round().tolist(), key=ceiling)
    header("fixed cost", "most discoveries a year")
    for cost in (0, 100, 1000, best, 10_000, 100_000):
        row(f"{cost:,.0f}", f"{ceiling(cost):.1f}")

    header("supply", "expected", "counted", "idle visitors", "queue: mean, most", "solves a year")
    traffic = Traffic(visitors, candidates, in_flight=50, conversions_only=True)
    for name, settings in (("declared", {"supply": SUPPLY}), ("measured", {})):
        program = program_of(RARE | settings, "1h")
        expected, queues, counted, idle, solves = [], [], 0, 0, 0
        for seed in range(YEARS):
            site, backend = open_site(program, from_prior(program.search, seed), traffic, seed)
            for week in range(1, 53):
                # The queue is at its shortest just before the week's candidates come.
                send(site, week * visitors - 500)
                queues.append(site.queued)
            chances = [each.solution.performance.discovery_probability for each in backend.policies]
            expected.append(sum(chances[ruling.policy_number - 1] for ruling in backend.log))
            counted += len(site.history.discoveries)
            idle += site.history.idle
            solves += len(backend.policies)
        row(
            name,
            ", ".join(f"{year:.1f}" for year in expected),
            f"{counted / YEARS:.0f} ± {math.sqrt(counted) / YEARS:.0f}",
            f"{idle / (YEARS * 52 * visitors):.1%}",
            f"{np.mean(queues):.0f}, {max(queues)}",
            f"{solves / YEARS:.1f}",
        )


def drift(_: Path) -> None:
    """The same candidates, whose lifts follow the prior, under a lift and an absolute target."""
    lift = {"target": {"lift": 0.05}}
    cases = {
        "binary": (
            lift | {"prior": {"lift": {"spread": 0.2}}, "baseline": 0.2},
            {"prior": {"rate": {"typical": 0.2, "spread": 0.04}}, "target": {"above": 0.21}},
        ),
        "numeric": (
            lift | {"prior": {"lift": {"spread": 0.2, "observation_sd": 15}}, "baseline": 10},
            {
                "prior": {"normal": {"mean": 10, "sd": 2, "observation_sd": 15}},
                "target": {"above": 10.5},
            },
        ),
    }
    traffic = Traffic(in_flight=1000, drift=3, drift_period_ms=24 * HOUR_MS)
    header("metric", "target", "steady (exact)", "swinging", "discoveries")
    for metric, searches in cases.items():
        for search, visitors in zip(searches, (3_000_000, 500_000), strict=True):
            truths = from_prior(program_of(searches[0]).search, 0)
            site, backend = open_site(program_of(search), truths, traffic)
            send(site, visitors)
            found, policy = estimate(site), backend.policies[-1]
            row(
                metric,
                policy.search.target,
                f"{policy.solution.performance.false_discovery_proportion:.2%}",
                f"{found.false_discovery_proportion:.2%} ± "
                f"{found.false_discovery_proportion_se:.2%}",
                f"{len(site.history.discoveries):,}",
            )


def sooner(_: Path) -> None:
    """Every candidate equals its control, so each discovery is false."""
    program = program_of(
        {
            "prior": {"lift": {"spread": 0.3}},
            "target": {"lift": 0},
            "baseline": 0.2,
            "candidate_cost": 200,
            "horizon": 100,
        }
    )
    header("conversions are reported", "candidates discovered", "with instant outcomes (exact)")
    for name, own, control in (
        ("at once for the candidate, late for the control", 0, 2000),
        ("late for the candidate, at once for the control", 2000, 0),
    ):
        traffic = Traffic(in_flight=own, control_in_flight=control, conversions_only=True)
        site, backend = open_site(program, shuffled([Truth("", 0.2, 0.2)], 0), traffic)
        send(site, 1_000_000)
        thresholds = backend.policies[0].solution.thresholds
        exact = stats.evaluate(program.search.problem, thresholds, [0.5]).discovery_probability
        decided = site.history.decided
        share = len(site.history.discoveries) / decided
        error = math.sqrt(share * (1 - share) / decided)
        row(name, f"{share:.2%} ± {error:.2%} of {decided:,}", f"{exact:.2%}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (delay, supply, drift, sooner)}
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; unset, all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    # Millions of assignments pass through memory, and none is part of a cycle.
    gc.set_threshold(100_000)
    for name in arguments.parts or parts:
        parts[name](arguments.data)
