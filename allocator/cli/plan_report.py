"""A plan, as `allocator plan` prints it."""

import re
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from allocator.cli.output import print_fields, print_line

if TYPE_CHECKING:
    from allocator.engine.settings import Program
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
    from allocator.planning.forecast import chance_in_words, in_words, rounded

    search, forecast, unit = program.search, found.forecast, found.unit
    assert search
    winners = f"{rounded(100 * search.problem.probability(0, 0))}% of candidates"
    fields = [("Target", f"{search.target.phrase(search.lower_is_better)}, which {winners} meet")]
    if forecast and (batch := forecast.batch):
        fields += [
            ("Chance of holding a winner", chance_in_words(batch.winner_chance)),
            ("Chance of a discovery", chance_in_words(batch.discovery_chance)),
            ("Discoveries", f"{rounded(batch.discoveries)} on average"),
            ("The first comes after", f"{in_words(batch.days_to_first_discovery)} (median)"),
        ]
    elif forecast:
        fields += [
            ("Discoveries", f"{rounded(forecast.discoveries_per_quarter)} a quarter"),
            ("A discovery runs", f"{in_words(forecast.days_to_discovery)} (median)"),
        ]
    if forecast:
        fields.append(("A candidate runs", f"{in_words(forecast.days_per_candidate)} on average"))
    control = f", with {found.control_share:.0%} of visitors on the control"
    candidates = f"{rounded(found.candidates_per_discovery)} candidates"
    fields += [
        ("Running at once", f"up to {found.running:,}{control * search.has_control}"),
        ("A discovery takes", f"{rounded(found.visitors_per_discovery)} {unit} and {candidates}"),
        (
            "A candidate takes",
            f"{rounded(found.visitors_per_candidate)} {unit} on average{_most(found, program)}",
        ),
        ("Candidate cost", f"{rounded(found.candidate_cost)} {unit}"),
        ("False discoveries", f"{found.false_discovery_proportion:.1%}"),
        ("Winners found", f"{found.power:.1%}"),
    ]
    print_fields(fields)
    for paragraph in filter(None, (forecast.advice if forecast else "", found.assumptions)):
        print_line()
        for sentence in re.split(r"(?<=\.) ", paragraph):
            print_line(sentence)


def _most(found: "Plan", program: "Program") -> str:
    """Where the horizon counts conversions, the visitors that they take are a matter of chance."""
    assert program.search
    observer = program.search.observer
    if observer.shares_control:
        return ""
    return f", and at most {found.horizon * observer.visitors_per_observation:,.0f}"
