"""A plan, as `allocator plan` prints it."""

import re
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.output import print_fields, print_line

if TYPE_CHECKING:
    from allocator.engine.settings import Program
    from allocator.planning.autopilot import GainForecast
    from allocator.planning.plans import Plan


def plan_document(found: "Plan") -> dict[str, Any]:
    """The `Plan` message as proto JSON."""
    document = asdict(found)
    if found.forecast:
        document["forecast"]["bottleneck"] = f"BOTTLENECK_{found.forecast.bottleneck.name}"
        if found.forecast.batch is None:
            del document["forecast"]["batch"]
    else:
        del document["forecast"]
    return document


def print_plan(found: "Plan", program: "Program") -> None:
    search, forecast, unit = program.search, found.forecast, found.unit
    assert search
    winners = f"{units.share(search.problem.probability(0, 0))} of candidates"
    meet = "meet" if search.prior else "are assumed to meet"
    fields = [("Target", f"{search.goal}, which {winners} {meet}")]
    if forecast and (batch := forecast.batch):
        fields += [
            ("Chance of holding a winner", units.chance(batch.winner_chance)),
            ("Chance of a discovery", units.chance(batch.discovery_chance)),
            ("Discoveries", f"{units.estimate(batch.discoveries)} on average"),
            ("The first comes after", f"{units.days(batch.days_to_first_discovery)} (median)"),
        ]
    elif forecast:
        fields += [
            ("Discoveries", f"{units.estimate(forecast.discoveries_per_quarter)} a quarter"),
            ("A discovery runs", f"{units.days(forecast.days_to_discovery)} (median)"),
        ]
    if forecast:
        fields.append(("A candidate runs", f"{units.days(forecast.days_per_candidate)} on average"))
    control = f", with {units.share(found.control_share)} of visitors on the control"
    candidates = units.estimate(found.candidates_per_discovery, "candidate")
    discovery, candidate = (
        f"{units.estimate(each)} {unit}"
        for each in (found.visitors_per_discovery, found.visitors_per_candidate)
    )
    fields += [
        ("Running at once", f"up to {found.running:,}{control * search.has_control}"),
        ("A discovery takes", f"{discovery} and {candidates}"),
        ("A candidate takes", f"{candidate} on average{_most(found, program)}"),
        ("Candidate cost", f"{units.estimate(found.candidate_cost)} {unit}"),
        ("False discoveries", f"{units.share(found.false_discovery_proportion)} of discoveries"),
        ("Winners found", f"{units.share(found.power)} of the candidates that meet the target"),
    ]
    print_fields(fields)
    _print_paragraphs(forecast.advice if forecast else "", found.assumptions)


def print_gain_forecast(found: "GainForecast", program: "Program") -> None:
    ends = f"{units.lift(found.lift_low)} to {units.lift(found.lift_high)}"
    first = found.days_to_first_promotion
    print_fields(
        [
            ("Period", units.days(found.days)),
            ("Gain", f"{units.lift(found.lift)} over today's default, trials included"),
            ("Eight sites in ten get", ends),
            (
                f"Extra {program.metrics[0].total_name}",
                units.estimate(found.extra_conversions, signed=True),
            ),
            ("Lift by the end", units.lift(found.final_lift)),
            ("Candidates tried", units.estimate(found.candidates_tried)),
            ("Promotions", f"{units.estimate(found.promotions)} on average"),
            (
                "The first comes",
                f"after {units.days(first)} (median)" if first else "later, if at all",
            ),
        ]
    )
    _print_paragraphs(found.assumptions)


def _print_paragraphs(*paragraphs: str) -> None:
    for paragraph in filter(None, paragraphs):
        print_line()
        for sentence in re.split(r"(?<=\.) ", paragraph):
            print_line(sentence)


def _most(found: "Plan", program: "Program") -> str:
    """Where the horizon counts conversions, the visitors that they take are a matter of chance."""
    assert program.search
    observer = program.search.observer
    if observer.shares_control:
        return ""
    return f", and at most {units.count(found.horizon * observer.visitors_per_observation)}"
