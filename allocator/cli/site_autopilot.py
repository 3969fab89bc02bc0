"""An autopilot on a simulated site, for `simulate`, `replay` and the demo."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.output import note, print_fields, print_json, print_table, progress
from allocator.cli.site_options import SiteOptions
from allocator.cli.site_report import interruptible, traffic_in_words

if TYPE_CHECKING:
    from allocator.engine.settings import Program
    from allocator.planning.autopilot import GainForecast
    from allocator.simulation.autopilot import AutopilotSite
    from allocator.simulation.site import Backend
    from allocator.simulation.traffic import Traffic
    from allocator.simulation.truths import Truth

Interval = tuple[float | None, float | None, float | None]
"""A reported lift with its two ends, or three Nones while there is not enough data."""

_METHODS = {"engine": "through the engine", "server": "through a server, over gRPC"}
_STEP_WAVES = 8
_STEP_VISITORS = 1000


def unattended(program: "Program", **changes: object) -> "Program":
    """The program as it can run on a site that has no admin, and reports only its first goal."""
    stated = program.to_dict()
    autopilot = stated["autopilot"]
    for name in ("require_approval", "pinned", "guardrails"):
        if autopilot.pop(name, None):
            note(f"note: the simulated site runs it without `{name}`")
    return program.parse(stated | {"autopilot": changes | autopilot})


def run_autopilot(
    program: "Program",
    rows: Sequence["Truth"],
    traffic: "Traffic",
    backend: "Backend",
    options: SiteOptions,
) -> "AutopilotSite":
    from allocator.simulation.autopilot import AutopilotSite
    from allocator.simulation.truths import shuffled

    truths, baseline = shuffled(rows, options.seed), rows[0].control
    site = AutopilotSite(
        program, truths, baseline, traffic, backend, options.seed, traffic.outcome_sd
    )
    wanted = options.autopilot_visitors(traffic)
    last = min(wanted, options.max_visitors)
    with interruptible() as stop, progress("Sending synthetic visitors", last) as set_done:
        while not (site.arrived and (site.arrived >= last or stop.is_set())):
            site.step(min(max(_STEP_VISITORS, _STEP_WAVES * site.wave), int(last) - site.arrived))
            set_done(site.arrived)
    if site.arrived < wanted:
        cause = "interrupted" if stop.is_set() else "reached --max-visitors"
        note(f"note: {cause} after {units.days(site.days)}")
    return site


def forecast_like(
    site: "AutopilotSite", rows: Sequence["Truth"], sd: float | None
) -> "GainForecast":
    """What other sites would gain in the same days, with other draws from the same rows."""
    from allocator import limits
    from allocator.planning.autopilot import Prospects, forecast_gain

    traffic = site.traffic
    weekly = traffic.candidates_per_week
    prospects = Prospects(
        visitors_per_week=traffic.visitors_per_week,
        candidates_per_week=weekly,
        candidates_once=None if weekly else traffic.candidates_once or limits.QUEUED_CANDIDATES,
        typical_rate=site.baseline,
        observation_sd=sd,
        days=site.days,
    )
    with progress("Forecasting"):
        return forecast_gain(site.program, prospects, [row.lift or 0 for row in rows])


def summary(site: "AutopilotSite", reported: Interval) -> dict[str, Any]:
    promotions = [
        {
            "candidate_id": each.ruling.candidate_id,
            "label": each.truth.label,
            "days": each.days,
            "true_lift": each.truth.lift,
            "is_right": each.is_right,
            "summary": each.ruling.summary,
        }
        for each in site.promotions
    ]
    return {
        "visitors": site.arrived,
        "days": site.days,
        "candidates": len(site.tried),
        "true_lift": site.lift_of_served(0, site.arrived),
        **dict(zip(("lift", "lift_low", "lift_high"), reported, strict=True)),
        "promotions": promotions,
    }


def print_promotions(site: "AutopilotSite") -> None:
    rows = [
        [
            units.days(each.days),
            each.truth.label,
            units.lift(each.truth.lift),
            "yes" if each.is_right else "no",
        ]
        for each in site.promotions
    ]
    if rows:
        print_table(("after", "new champion", "true lift", "truly better"), rows)


def reported_text(reported: Interval) -> str:
    middle, low, high = map(units.lift, reported)
    return "not enough data" if reported[0] is None else f"{middle} ({low} to {high})"


def print_autopilot(
    site: "AutopilotSite",
    reported: Interval,
    forecast: "GainForecast | None",
    method: str,
    as_json: bool,
) -> None:
    found = summary(site, reported)
    if as_json:
        others = {"forecast": asdict(forecast)} if forecast else {}
        print_json({"method": method} | found | others | {"site": asdict(site.traffic)})
        return
    print_promotions(site)
    metric = site.program.metrics[0]
    fields = [
        ("method", f"one run of synthetic visitors {_METHODS[method]}"),
        ("site", traffic_in_words(site.traffic)),
        ("first default", f"a {metric.quantity} of {metric.show(site.baseline)}"),
        ("ran for", f"{units.days(site.days)} and {units.count(site.arrived, 'visitor')}"),
        ("candidates tried", units.count(len(site.tried))),
        ("promotions", units.count(len(site.promotions))),
        ("true gain", f"{units.lift(found['true_lift'])}, trials included"),
        ("gain as reported", reported_text(reported)),
    ]
    if forecast:
        ends = f"{units.lift(forecast.lift_low)} to {units.lift(forecast.lift_high)}"
        average = f"{units.lift(forecast.lift)} on average over other draws from the file"
        fields.append(("gain to expect", f"{average}; eight in ten get {ends}"))
    print_fields(fields)
