"""`allocator simulate`."""

import typer

from allocator.cli.site_options import SiteOptions, with_site_options
from allocator.cli.site_report import print_exact, print_run, run_site


def register(app: typer.Typer) -> None:
    app.command()(simulate)


@with_site_options
def simulate(options: SiteOptions) -> None:
    """What a search would cost, taking each row's rate as a candidate's truth.

    The answer is exact unless there is a delay, a limit on candidates or drift.
    """
    from allocator.simulation.estimates import evaluate_exactly
    from allocator.simulation.memory_backend import MemoryBackend
    from allocator.simulation.site import Site
    from allocator.simulation.truths import shuffled

    program, rows, traffic = options.load()
    if options.ideal:
        print_exact(evaluate_exactly(program, rows), options)
        return
    program, seed = traffic.adapt(program), options.seed
    site = Site(program, shuffled(rows, seed), traffic, MemoryBackend(program, seed), seed)
    run_site(site, options)
    print_run(site, "engine", options)
