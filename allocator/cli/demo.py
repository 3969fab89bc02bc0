"""`allocator demo`."""

import sys
from threading import Event
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator.cli.output import JsonFlag, note, print_json, print_line, progress
from allocator.cli.site_report import describe, interruptible, print_discoveries
from allocator.cli.site_server import ServerBackend, temporary_server
from allocator.errors import AllocatorError

if TYPE_CHECKING:
    from allocator.simulation.site import Site

# No seed should come near this, but an A/B test may end without a winner.
_MOST_VISITORS = 100_000


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Go on until Ctrl-C, with the dashboard.")
    ] = False,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="For gRPC. Port 0 picks a free one.")
    ] = "127.0.0.1:0",
    http_listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="For the dashboard, with --keep-running.")
    ] = "127.0.0.1:0",
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Of the site's chances.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Start the service on a temporary database, and send it synthetic traffic."""
    note("Starting the service. Every candidate and visitor in this demo is synthetic.")
    from allocator.simulation.showcase import exhibits
    from allocator.simulation.site import Site

    web = http_listen if keep_running else "off"
    with (
        interruptible() as stop,
        temporary_server(virtual_time=False, listen=listen, http_listen=web) as host,
    ):
        sites = []
        for program, truths, traffic, discoveries in exhibits(seed):
            adapted = traffic.adapt(program)
            site = Site(adapted, truths, traffic, ServerBackend(host, adapted), seed)
            sites.append(site)
            _run_until(site, discoveries, stop)
            if not as_json:
                _print_site(site)
                print_line()

        places = {"address": host.remote.address, "dashboard": host.http_url}
        if as_json:
            programs = [_summary(site) for site in sites]
            print_json({"synthetic": True, "programs": programs} | (places if keep_running else {}))
        elif keep_running:
            if host.http_url:
                print_line(f"Dashboard: {host.http_url}")
            print_line(f"gRPC:      {host.remote.address}")
            print_line("Synthetic visitors keep arriving. Ctrl-C stops and deletes it all.")
        else:
            print_line("To watch it live on the dashboard: allocator demo --keep-running")
        if keep_running:
            _keep_running(sites, stop)


def _run_until(site: "Site", discoveries: int, stop: Event) -> None:
    history = site.history
    with progress(f"Sending synthetic visitors to {site.program.program_id}", discoveries) as show:
        while len(history.discoveries) < discoveries and history.arrived < _MOST_VISITORS:
            if stop.is_set():
                return
            site.step()
            show(len(history.discoveries))


def _keep_running(sites: list["Site"], stop: Event) -> None:
    from allocator.simulation.showcase import VISITORS_PER_SECOND

    sys.stdout.flush()
    while not stop.wait(1):
        for site in sites.copy():
            name = site.program.program_id
            try:
                for found in site.step(VISITORS_PER_SECOND):
                    note(f'{name}: "{found.truth.label}". {found.ruling.summary}')
            except AllocatorError as error:
                # Someone at the dashboard may have archived it.
                note(f"{name}: no more synthetic traffic: {error}")
                sites.remove(site)


def _print_site(site: "Site") -> None:
    program, history = site.program, site.history
    print_line(f"{program.program_id}. {program.description}")
    print_line(f"Visitors: {history.arrived:,}. Candidates decided: {history.decided:,}.")
    if history.discoveries:
        print_discoveries(site, history.discoveries, "")
        latest = history.discoveries[-1]
        print_line(f'The log on "{latest.truth.label}": {latest.ruling.summary}')


def _summary(site: "Site") -> dict[str, Any]:
    return {
        "program_id": site.program.program_id,
        "visitors": site.history.arrived,
        "candidates": site.history.decided,
        "discovered": [describe(site, each) for each in site.history.discoveries],
    }
