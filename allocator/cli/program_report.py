"""A server's program, as `allocator programs get` prints it."""

from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.messages import (
    Fields,
    enum_text,
    payload_json,
    policy_text,
    print_message,
    settings_of,
    time_text,
)

if TYPE_CHECKING:
    from allocator.engine.settings import Program

_STATES = ("queued", "running", "discovered", "rejected", "withdrawn")


def print_program(program: Any, as_json: bool) -> None:
    print_message(program, _describe, as_json)


def kind_text(program: Any) -> str:
    return "search" if program.HasField("search") else "A/B test"


def _describe(program: Any) -> Fields:
    status, settings = program.status, settings_of(program)
    yield "program", program.program_id
    yield "description", program.description
    yield "kind", kind_text(program)
    yield "state", enum_text(program, "state")
    yield "created", time_text(program.create_time)
    yield "outcome window", units.duration(settings.outcome_window)
    yield "traffic share", units.share(settings.traffic_share, exact=True)
    yield "default payload", payload_json(program.default_payload)
    yield "promoted", status.promoted_candidate_id
    if status.promoted_candidate_id or status.default_share:
        share = f"{units.share(status.default_share)} of new visitors"
        yield "default shown to", f"{share}, any control groups included"
    yield "goal", status.winner
    if program.HasField("search"):
        yield from _describe_search(program, settings)
    else:
        yield "variants", ", ".join(variant.candidate_id for variant in program.ab_test.variants)
        yield "goals", ", ".join(goal.goal_id for goal in program.ab_test.goals)
        yield "rule", program.ab_test.WhichOneof("rule") or "msprt"
    yield "visitors", f"{status.visitors:,}, of whom {status.unresolved_visitors:,} unresolved"
    yield "voided", units.count(status.voided_visitors, "visitor") if status.voided_visitors else ""
    yield "outcomes", units.count(status.outcomes)
    yield "candidates", ", ".join(f"{getattr(status, state):,} {state}" for state in _STATES)
    yield "resting", f"{status.resting:,} of those running" if status.resting else ""
    if status.HasField("queue_days") and status.queued + status.running:
        left = f"{status.queued:,} queued and {status.running:,} running"
        yield "work left", f"{units.days(status.queue_days)}, for the {left}"
    for warning in status.warnings:
        yield "warning", warning.message


def _describe_search(program: Any, settings: "Program") -> Fields:
    search, status, metric = program.search, program.status, settings.metrics[0]
    stated = search.HasField("prior")
    yield "prior", prior_text(search.prior) if stated else "learned from its results"
    if status.HasField("baseline"):
        stated = search.HasField("baseline")
        source = "as stated" if stated else "measured"
        yield "baseline", f"{metric.show(status.baseline, exact=stated)}, {source}"
    if status.max_running:
        source = "as stated" if search.max_running else "chosen to suit the traffic"
        yield "places", f"{status.max_running:,}, {source}"
    yield "policy", policy_text(status.policy, metric)


def prior_text(prior: Any) -> str:
    """A prior in a few words. `--json` has its parameters in full."""
    form = prior.WhichOneof("form")
    stated = getattr(prior, form)
    if form == "rate":
        typical, spread = (units.rate(each, exact=True) for each in (stated.typical, stated.spread))
        return f"rates of {typical} ± {spread}"
    if form == "lift":
        spread = units.share(stated.spread, exact=True)
        return f"lifts of {units.lift(stated.typical, exact=True)} ± {spread}"
    if form == "normal":
        return f"means of {units.estimate(stated.mean)} ± {units.estimate(stated.sd)}"
    if form == "beta":
        return f"a Beta with a = {units.estimate(stated.a)} and b = {units.estimate(stated.b)}"
    return f"a mixture of {units.count(len(stated.components), 'Beta')}"
