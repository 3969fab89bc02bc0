"""`allocator demo`."""

import sys
from collections.abc import Callable
from dataclasses import replace
from threading import Event
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator import units
from allocator.cli import site_autopilot
from allocator.cli.output import JsonFlag, note, print_json, print_line, print_table, progress
from allocator.cli.site_report import describe, interruptible, print_discoveries
from allocator.cli.site_server import Host, ServerBackend, temporary_server
from allocator.errors import AllocatorError

if TYPE_CHECKING:
    from allocator.simulation.autopilot import AutopilotSite
    from allocator.simulation.showcase import Exhibit, Yield
    from allocator.simulation.site import Site

_LISTED = 6
_WAVES_PER_STEP = 5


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
        temporary_server(virtual_time=True, listen=listen, http_listen=web) as host,
    ):
        sites: list[Site | AutopilotSite] = []
        summaries, clock = [], _SharedClock(host)
        for exhibit in exhibits(seed):
            backend = ServerBackend(replace(host, pass_time=clock.hand()), exhibit.program)
            site = Site(exhibit.program, exhibit.truths, exhibit.traffic, backend, seed)
            site.wave = exhibit.wave
            sites.append(site)
            _run(site, exhibit, stop)
            yields = _compare(site, seed) if exhibit.compared else []
            summaries.append(_summary(site, yields))
            if not as_json:
                _print_site(site, yields)
        flown, summary = _show_autopilot(replace(host, pass_time=clock.hand()), seed, stop, as_json)
        sites.append(flown)
        summaries.append(summary)

        places = {"address": host.remote.address, "dashboard": host.http_url}
        if as_json:
            shown = {"synthetic": True, "programs": summaries}
            print_json(shown | (places if keep_running else {}))
        elif keep_running:
            if host.http_url:
                print_line(f"Dashboard: {host.http_url}")
            print_line(f"gRPC:      {host.remote.address}")
            print_line("Visitors keep coming, and a day passes in 25 s. Ctrl-C deletes it all.")
        else:
            print_line("To watch it live on the dashboard: allocator demo --keep-running")
        if keep_running:
            _keep_running(sites, stop)


class _SharedClock:
    """The server has one clock, and each site counts time from its own first visitor."""

    def __init__(self, host: Host) -> None:
        self._host, self._now_ms = host, 0

    def hand(self) -> Callable[[int], None]:
        """A `pass_time` for one site, which moves the clock on by as much as that site has."""
        last_ms = 0

        def pass_time(elapsed_ms: int) -> None:
            nonlocal last_ms
            self._now_ms += elapsed_ms - last_ms
            last_ms = elapsed_ms
            self._host.pass_time(self._now_ms)

        return pass_time


def _run(site: "Site", exhibit: "Exhibit", stop: Event) -> None:
    history, done = site.history, 0.0
    with progress(f"Sending synthetic visitors to {site.program.program_id}", 1) as show:
        while done < 1 and not stop.is_set():
            site.step(_WAVES_PER_STEP * site.wave)
            found = len(history.discoveries)
            show(done := max(found / exhibit.discoveries, history.arrived / exhibit.visitors))


def _show_autopilot(
    host: Host, seed: int, stop: Event, as_json: bool
) -> tuple["AutopilotSite", dict[str, Any]]:
    from allocator.simulation.autopilot import AutopilotSite
    from allocator.simulation.showcase import BASELINE, VISITORS_PER_SECOND, autopilot_exhibit

    exhibit = autopilot_exhibit(seed)
    program, backend = exhibit.program, ServerBackend(host, exhibit.program)
    site = AutopilotSite(program, exhibit.truths, BASELINE, exhibit.traffic, backend, seed)
    site.wave = exhibit.wave
    with progress(f"Sending synthetic visitors to {program.program_id}", exhibit.visitors) as show:
        while not (site.arrived and (site.arrived >= exhibit.visitors or stop.is_set())):
            site.step(_WAVES_PER_STEP * site.wave)
            show(site.arrived)
    reported, truth = backend.gain(), site.lift_of_served(0, site.arrived)
    found = {"program_id": program.program_id} | site_autopilot.summary(site, reported)
    if not as_json:
        print_line(f"{program.program_id}. {program.description}")
        print_line("To be quick, it has bolder ideas and a larger holdout than a real site would.")
        print_line(
            f"Visitors: {site.arrived:,}. Candidates tried: {len(site.tried):,}. "
            f"Promotions: {len(site.promotions):,}."
        )
        site_autopilot.print_promotions(site)
        print_line(
            f"Against its holdout it measured a gain of {site_autopilot.reported_text(reported)}, "
            f"trials included. The true gain was {units.lift(truth)}."
        )
        print_line()
    # From now on the other sites set the pace. Its outcomes have no delay, so none is left behind.
    site.wave, backend.host = VISITORS_PER_SECOND, Host(host.remote)
    return site, found


def _compare(site: "Site", seed: int) -> list["Yield"]:
    """The search, charged for every visitor so far, and classic tests of the ideas it started."""
    from allocator.simulation.showcase import Yield, classic_tests

    history = site.history
    true = sum(describe(site, each)["meets_target"] for each in history.discoveries)
    own = Yield("This search", history.arrived, true, len(history.discoveries) - true)
    return [own, *classic_tests(seed, history.submitted - site.queued)]


def _keep_running(sites: list["Site | AutopilotSite"], stop: Event) -> None:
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


def _print_site(site: "Site", yields: list["Yield"]) -> None:
    from allocator.simulation.showcase import SETTING

    program, history = site.program, site.history
    print_line(f"{program.program_id}. {program.description}")
    if yields:
        print_line(SETTING)
    found = history.discoveries
    print_line(
        f"Visitors: {history.arrived:,}. Candidates decided: {history.decided:,}. "
        f"Discoveries: {len(found):,}{', ending with these' if found[_LISTED:] else ''}."
    )
    if found:
        print_discoveries(site, found[-_LISTED:], "")
        print_line(f'The log on "{found[-1].truth.label}": {found[-1].ruling.summary}')
    if yields:
        _print_yields(yields, history.submitted - site.queued)
    print_line()


def _print_yields(yields: list["Yield"], ideas: int) -> None:
    from allocator.simulation.showcase import DAILY_VISITORS

    print_line()
    print_line(f"The same {ideas:,} ideas, had each been given a classic A/B test:")
    rows = [
        [
            each.method,
            *map(units.estimate, (each.visitors, each.visitors / DAILY_VISITORS)),
            *map(units.count, (each.true_winners, each.false_winners)),
            units.estimate(each.visitors_per_winner),
        ]
        for each in yields
    ]
    headers = ("", "visitors", "days", "true winners", "false ones", "visitors a true winner")
    print_table(headers, rows)
    own, textbook = (each.visitors_per_winner for each in yields[:2])
    if own and textbook:
        print_line(
            f"The search needed {units.estimate(own)} visitors for each true winner, where A/B "
            f"tests sized for the same target need {units.estimate(textbook)}."
        )
        print_line("It does so by dropping most ideas early, good ones too.")
        print_line("The tests' rows are expected values, one-sided at 5% with 80% power.")


def _summary(site: "Site", yields: list["Yield"]) -> dict[str, Any]:
    summary = {
        "program_id": site.program.program_id,
        "visitors": site.history.arrived,
        "candidates": site.history.decided,
        "discovered": [describe(site, each) for each in site.history.discoveries],
    }
    methods = [
        each._asdict() | {"visitors_per_winner": each.visitors_per_winner} for each in yields
    ]
    return summary | ({"comparison": methods} if methods else {})
