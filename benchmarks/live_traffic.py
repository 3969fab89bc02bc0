"""Run the real engine on simulated sites, and print Markdown tables.

    python benchmarks/live_traffic.py DATA_FOLDER [PART ...]

DATA_FOLDER holds batting.csv. Every figure is seeded, and followed by its standard error.

Counting discoveries is noisy: a hundred of them give 10%. But routing cannot change the outcomes
of a candidate, so its chance of discovery under its thresholds is known exactly. The "expected"
columns add up those chances in place of the verdicts, and so are far more precise. Candidates
that share a control err together, so their errors are taken across independent runs.
"""

import argparse
import gc
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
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
from allocator.simulation.site import Discovery, Ruling, Site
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

LIFTS = {"prior": {"lift": {"spread": 0.15}}, "target": {"lift": 0.05}}
BASELINE = 0.04
WEEKLY_VISITORS, WEEKLY_IDEAS = 140_000, 280
FIRST_MONTH_WEEKS = 4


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
        (None, None, 1_000_000),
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
            running or f"automatic: {backend.policies[-1].conditions.places}",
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
                policy.search.target.phrase(),
                f"{policy.solution.performance.false_discovery_proportion:.2%}",
                f"{found.false_discovery_proportion:.2%} ± "
                f"{found.false_discovery_proportion_se:.2%}",
                f"{len(site.history.discoveries):,}",
            )


def ordinary_traffic(median_hours: float = 0.05, slow_hours: float = 4, **changes: Any) -> Traffic:
    """The ordinary site, whose delays have this median and this 90th percentile."""
    weekly = changes.get("visitors_per_week", WEEKLY_VISITORS)
    median = max(round(weekly * median_hours / 168), 1)
    spread = weekly * slow_hours / 168 / median
    usual = Traffic(weekly, WEEKLY_IDEAS, median, delay_spread=spread, conversions_only=True)
    return replace(usual, **changes)


def lift_runs(
    search: dict[str, Any],
    traffic: Traffic,
    runs: int,
    weeks: int,
    lifts: dict[str, float] = LIFTS["prior"]["lift"],
    skipped_weeks: int = FIRST_MONTH_WEEKS,
) -> Iterator[tuple[list[Discovery], int]]:
    """Each run's discoveries after the skipped weeks, and how many took visitors at once."""
    truth = program_of(LIFTS | {"prior": {"lift": lifts}, "baseline": BASELINE}).search
    for seed in range(runs):
        site, backend = open_site(program_of(search, "1d"), from_prior(truth, seed), traffic, seed)
        send(site, skipped_weeks * traffic.visitors_per_week)
        skipped = len(site.history.discoveries)
        send(site, (skipped_weeks + weeks) * traffic.visitors_per_week)
        yield site.history.discoveries[skipped:], backend.policies[-1].conditions.places


def lift_header() -> None:
    header("site", "visitors a discovery", "false", "median days", "taking visitors", "discoveries")


def lift_row(name: str, search: dict[str, Any], traffic: Traffic, runs=4, weeks=20) -> None:
    found, places = zip(*lift_runs(search, traffic, runs, weeks), strict=True)
    counts = np.array([len(each) for each in found])
    false = np.array([sum(one.truth.lift < 0.05 for one in each) for each in found])
    visitors = weeks * traffic.visitors_per_week / counts.mean()
    share = false.sum() / counts.sum()
    relative_error = counts.std(ddof=1) / counts.mean() / math.sqrt(runs)
    share_error = (false - share * counts).std(ddof=1) / counts.mean() / math.sqrt(runs)
    row(
        name,
        f"{visitors:,.0f} ± {visitors * relative_error:,.0f}",
        f"{share:.1%} ± {share_error:.1%}",
        f"{np.median([one.days for each in found for one in each]):.0f}",
        f"{np.median(places):.0f}",
        f"{counts.sum():,}",
    )


def ordinary(_: Path) -> None:
    """Only the prior and the target are stated."""
    lift_header()
    lift_row("ordinary", LIFTS, ordinary_traffic(), runs=10)
    lift_row("half convert within 3.6 hours, 90% within 18", LIFTS, ordinary_traffic(3.6, 18), 10)


def hostile(_: Path) -> None:
    """The baseline swings threefold each week, and one arm converts six times sooner."""
    lift_header()
    slow = ordinary_traffic(3.6, 18, drift=3)
    for name, own, control in (("candidates", 1 / 6, 1), ("the control", 1, 1 / 6)):
        lags = {"in_flight": slow.in_flight * own, "control_in_flight": slow.in_flight * control}
        traffic = replace(slow, **{field: round(lag) for field, lag in lags.items()})
        lift_row(f"swinging, {name} sooner", LIFTS, traffic)


def learned(_: Path) -> None:
    """Only the target is stated."""
    search, traffic = {"target": LIFTS["target"]}, ordinary_traffic()
    lift_header()
    lift_row("no prior stated", search, traffic)
    hopeless = lift_runs(search, traffic, 6, 13, {"typical": -0.02, "spread": 0.02}, 0)
    false = [sum(one.truth.lift < 0.05 for one in found) for found, _ in hopeless]
    header("true lifts", "false discoveries in the first quarter", "by run")
    row("-2% ± 2%", mean_and_error(false, ".2f"), ", ".join(map(str, false)))


def small(_: Path) -> None:
    lift_header()
    traffic = ordinary_traffic(visitors_per_week=14_000, candidates_per_week=5)
    lift_row("2,000 visitors a day, 5 ideas a week", LIFTS, traffic, runs=8, weeks=156)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (ordinary, hostile, learned, small, delay, supply, drift)
    }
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
