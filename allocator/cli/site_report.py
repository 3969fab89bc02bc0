"""Running a simulated site from the command line, and saying what came of it."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.output import note, print_fields, print_json, print_table, progress
from allocator.cli.site_options import SiteOptions

if TYPE_CHECKING:
    from allocator.simulation.estimates import Estimate
    from allocator.simulation.site import Discovery, Site
    from allocator.simulation.traffic import Traffic

_METHODS = {
    "exact": "exact evaluation: instant outcomes, free candidates, a steady baseline",
    "engine": "synthetic visitors through the engine; ± is one standard error",
    "server": "synthetic visitors through a server, over gRPC; ± is one standard error",
}
_LISTED = 15
# The log is read once a step, which is costly beside a small wave.
_STEP_VISITORS = 250
_STEP_WAVES = 8


@contextmanager
def interruptible() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into an event, so that work stops between two calls."""
    stop = threading.Event()
    before = {
        number: signal.signal(number, lambda *_: stop.set())
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_site(site: "Site", options: SiteOptions) -> None:
    history, wanted = site.history, options.discoveries
    with interruptible() as stop, progress("Sending synthetic visitors", 1) as set_done:
        done = 0.0
        while done < 1 and not stop.is_set():
            site.step(max(_STEP_VISITORS, _STEP_WAVES * site.wave))
            done = max(len(history.discoveries) / wanted, history.arrived / options.max_visitors)
            set_done(done)
    if len(history.discoveries) < wanted:
        cause = "interrupted" if stop.is_set() else "reached --max-visitors"
        note(f"note: {cause} with {len(history.discoveries):,} of {wanted:,} discoveries")
    if 0 < len(history.discoveries) < 2 * (running := site.running):
        note(
            f"note: {running:,} candidates were still running, which is many beside the "
            "discoveries, so the cost of one is overstated; run for longer"
        )


def print_exact(found: "Estimate", options: SiteOptions) -> None:
    if options.as_json:
        print_json({"method": "exact"} | asdict(found))
    else:
        print_fields([("method", _METHODS["exact"]), *_figures(found)])


def print_run(site: "Site", method: str, options: SiteOptions) -> None:
    from allocator.engine.meter import WEEK_MS
    from allocator.simulation.estimates import estimate

    found, history, traffic = estimate(site), site.history, site.traffic
    weeks = history.arrived * traffic.ms_per_visitor / WEEK_MS
    if options.as_json:
        totals = {
            "discoveries": len(history.discoveries),
            "visitors": history.arrived,
            "idle_visitors": history.idle,
            "candidates": history.decided,
            "queued": site.queued,
            "weeks": weeks,
            "solves": history.policy_number,
            "site": asdict(traffic),
            "discovered": [describe(site, each) for each in history.discoveries],
        }
        print_json({"method": method} | asdict(found) | totals)
        return

    if history.discoveries:
        # A row can be drawn, and discovered, more than once.
        distinct = list({each.truth.label: each for each in history.discoveries}.values())
        title = f"The first {_LISTED} discoveries" if len(distinct) > _LISTED else "Discoveries"
        print_discoveries(site, distinct[:_LISTED], title)
    fields = [
        ("method", _METHODS[method]),
        ("site", _site_in_words(site)),
        ("discoveries", f"{len(history.discoveries):,}"),
        ("visitors", f"{history.arrived:,}, of whom {history.idle:,} entered no experiment"),
        ("candidates decided", f"{history.decided:,}"),
        *_figures(found),
    ]
    if traffic.candidates_per_week:
        fields += [
            ("discoveries a year", units.estimate(52 * len(history.discoveries) / weeks)),
            (f"queue after {units.days(7 * weeks)}", f"{site.queued:,}"),
        ]
    if not traffic.instant:
        fields.append(("sets of thresholds", f"{history.policy_number:,}"))
    print_fields(fields)


def describe(site: "Site", discovery: "Discovery") -> dict[str, Any]:
    search, truth, ruling = site.program.search, discovery.truth, discovery.ruling
    return {
        "candidate_id": ruling.candidate_id,
        "label": truth.label,
        "visitors": ruling.visitors,
        "true_mean": truth.mean,
        "true_lift": truth.lift,
        "meets_target": truth.meets_target(search) if search else truth.mean > truth.control,
        "summary": ruling.summary,
    }


def print_discoveries(site: "Site", discoveries: Sequence["Discovery"], title: str) -> None:
    rows, metric = [], site.program.metrics[0]
    for each in (describe(site, discovery) for discovery in discoveries):
        lift = each["true_lift"]
        truth = metric.show(each["true_mean"]) + ("" if lift is None else f" ({units.lift(lift)})")
        verdict = "yes" if each["meets_target"] else "no"
        rows.append([each["label"], f"{each['visitors']:,}", truth, verdict])
    print_table(["candidate", "visitors", f"true {metric.quantity}", "true winner"], rows, title)


def _figures(found: "Estimate") -> list[tuple[str, str]]:
    days = found.days_to_discovery

    def shown(name: str, show: Callable[[float], str]) -> str:
        value, error = getattr(found, name), getattr(found, f"{name}_se", 0)
        if value is None:
            return "not enough data"
        if error is None:
            return f"{show(value)}, from too few discoveries to state an error"
        return f"{show(value)} ± {show(error)}" if error else show(value)

    return [
        ("visitors per discovery", shown("visitors_per_discovery", units.estimate)),
        ("candidates per discovery", shown("candidates_per_discovery", units.estimate)),
        ("false discoveries", shown("false_discovery_proportion", units.share)),
        ("true winners discovered", shown("power", units.share)),
        *([("a discovery runs", f"{units.days(days)} (median)")] if days else []),
    ]


def _site_in_words(site: "Site") -> str:
    traffic = site.traffic
    if not traffic.instant:
        return traffic_in_words(traffic)
    copies = f", on {traffic.copies:,} copies of the site" if traffic.copies > 1 else ""
    batch = site.wave // traffic.copies
    pace = "each outcome reported before the next visitor"
    reporting = f"outcomes reported every {batch:,} visitors" if batch > 1 else pace
    return "; ".join([reporting + copies, *_departures(traffic)])


def traffic_in_words(traffic: "Traffic") -> str:
    visitors = units.count(traffic.visitors_per_week, "visitor")
    if once := traffic.candidates_once:
        supply = f"{visitors} a week, and {units.count(once, 'candidate')} once"
    else:
        weekly = traffic.candidates_per_week
        candidates = units.estimate(weekly, exact=True) if weekly else "unlimited"
        supply = f"{visitors} and {candidates} candidates a week"
    return "; ".join([supply, *_departures(traffic)])


def _departures(traffic: "Traffic") -> list[str]:
    """How the site's outcomes differ from those that the paper assumes."""
    parts = []
    if traffic.in_flight:
        parts.append(
            f"{traffic.in_flight:,} visitors in flight"
            if traffic.delay_spread == 1
            else _delays(traffic)
        )
    if traffic.conversions_only:
        parts.append("conversions only")
    if traffic.drift > 1:
        parts.append(f"the baseline swinging {traffic.drift:g}-fold")
    return parts


def _delays(traffic: "Traffic") -> str:
    minutes = traffic.in_flight * 7 * 1440 / traffic.visitors_per_week
    median, slow = (
        units.duration(timedelta(minutes=round(each) or round(each, 2)))
        for each in (minutes, minutes * traffic.delay_spread)
    )
    return f"half of the outcomes within {median}, 90% within {slow}"
