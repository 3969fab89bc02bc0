"""`allocator simulate`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from allocator import limits, units
from allocator.cli.file_options import load_program
from allocator.cli.output import note, print_fields, print_json, progress
from allocator.cli.site_autopilot import forecast_like, print_autopilot, run_autopilot, unattended
from allocator.cli.site_options import SiteOptions, with_site_options
from allocator.cli.site_report import (
    interruptible,
    print_exact,
    print_run,
    run_site,
    traffic_in_words,
)
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.engine.settings import Program
    from allocator.simulation.batches import BatchEstimate, BatchRun
    from allocator.simulation.traffic import Traffic
    from allocator.simulation.truths import Truth


def register(app: typer.Typer) -> None:
    app.command()(simulate)


@with_site_options
def simulate(
    options: SiteOptions,
    candidates_once: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=limits.QUEUED_CANDIDATES,
            help="Submit this many at the start, and no more. Unset: the program's supply.",
            rich_help_panel="The site",
        ),
    ] = None,
    batches: Annotated[
        int, typer.Option(min=1, help="With --candidates-once: how many times to run the site.")
    ] = 100,
) -> None:
    """What a search would cost or an autopilot earn, taking each row's rate as a candidate's.

    For a search the answer is exact, but for a delay, drift, limited candidates, counts or sums.
    """
    from allocator.simulation.batches import estimate_batches
    from allocator.simulation.estimates import evaluate_exactly
    from allocator.simulation.memory_backend import MemoryBackend
    from allocator.simulation.site import Site
    from allocator.simulation.truths import shuffled

    if not (candidates_once or options.ideal or options.candidates_per_week):
        search = load_program(options.program).search
        candidates_once = search.supply.candidates_once if search and search.supply else None
    program, rows, traffic = options.load(candidates_once)
    if program.autopilot:
        _simulate_autopilot(unattended(program), rows, traffic, options)
        return
    if options.is_exact_for(program) and not candidates_once:
        with progress("Solving"):
            exact = evaluate_exactly(program, rows)
        print_exact(exact, options)
        return
    with progress("Solving"):
        program, seed = traffic.adapt(program), options.seed
    if candidates_once:
        runs = _run_batches(program, rows, traffic, options, batches)
        _print_batches(estimate_batches(runs), traffic, options)
        return
    site = Site(program, shuffled(rows, seed), traffic, MemoryBackend(program, seed), seed)
    run_site(site, options)
    print_run(site, "engine", options)


def _simulate_autopilot(
    program: "Program", rows: list["Truth"], traffic: "Traffic", options: SiteOptions
) -> None:
    from allocator.engine.autopilot.standings import gain_so_far
    from allocator.simulation.memory_backend import MemoryBackend

    backend = MemoryBackend(traffic.adapt(program), options.seed)
    site = run_autopilot(program, rows, traffic, backend, options)
    gain = gain_so_far(backend.state)
    reported = gain.lift, gain.lift_low, gain.lift_high
    forecast = forecast_like(site, rows, traffic.outcome_sd)
    print_autopilot(site, reported, forecast, "engine", options.as_json)


def _run_batches(
    program: "Program", rows: list["Truth"], traffic: "Traffic", options: SiteOptions, wanted: int
) -> list["BatchRun"]:
    from allocator.simulation.batches import run_batch
    from allocator.simulation.truths import shuffled

    runs: list[BatchRun] = []
    spent = 0
    with interruptible() as stop, progress("Running batches", 1) as set_done:
        # A batch that has begun may go past the limit, since dropping it would drop the slow ones.
        while len(runs) < wanted and spent < options.max_visitors and not (runs and stop.is_set()):
            seed = (options.seed << 32) + len(runs)
            run = run_batch(program, shuffled(rows, seed), traffic, seed, options.max_visitors)
            if run is None:
                raise InvalidInput(
                    f"one batch needs more than {options.max_visitors:,.0f} visitors; raise "
                    "--max-visitors"
                )
            runs.append(run)
            spent += run.visitors
            set_done(max(len(runs) / wanted, spent / options.max_visitors))
    if len(runs) < wanted:
        cause = "interrupted" if stop.is_set() else "reached --max-visitors"
        note(f"note: {cause} after {len(runs):,} of {wanted:,} batches")
    return runs


def _print_batches(found: "BatchEstimate", traffic: "Traffic", options: SiteOptions) -> None:
    if options.as_json:
        print_json({"method": "engine"} | asdict(found) | {"site": asdict(traffic)})
        return
    days = found.days_to_first_discovery
    first = "none was found" if days is None else f"{units.days(days)} (median)"
    holding = units.chance(found.winner_chance), units.share(found.winner_chance_se)
    finding = units.chance(found.discovery_chance), units.share(found.discovery_chance_se)
    print_fields(
        [
            ("method", f"{found.batches:,} batches through the engine; ± is one standard error"),
            ("site", traffic_in_words(traffic)),
            ("chance of holding a winner", " ± ".join(holding)),
            ("chance of a discovery", " ± ".join(finding)),
            ("the first comes after", first),
        ]
    )
