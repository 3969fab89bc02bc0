"""A server's program, as `allocator programs get` prints it."""

from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.messages import (
    Fields,
    enum_text,
    outcomes_text,
    payload_json,
    policy_text,
    print_message,
    settings_of,
    time_text,
)
from allocator.cli.output import command_line, print_line

if TYPE_CHECKING:
    from allocator.engine.autopilot.settings import Autopilot
    from allocator.engine.metrics import Metric
    from allocator.engine.settings import Program

_STATES = ("queued", "running", "discovered", "rejected", "withdrawn")
_NEXT_COMMANDS = {
    "submit": ("candidates submit", "FILE"),
    "resume": ("programs resume",),
    "refit": ("programs fit-prior", "--apply"),
    "promote": ("candidates promote", "{candidate}"),
    "confirm": ("candidates confirm", "{candidate}"),
}


def print_program(program: Any, as_json: bool) -> None:
    briefing = program.status.briefing
    if briefing.sentence and not as_json:
        print_line(briefing.sentence)
        if command := _NEXT_COMMANDS.get(enum_text(briefing, "next_step")):
            name, *rest = (each.format(candidate=briefing.candidate_id) for each in command)
            print_line(command_line(name, program.program_id, *rest))
        print_line()
    print_message(program, _describe, as_json)


def kind_text(program: Any) -> str:
    kind = str(program.WhichOneof("kind"))
    return "A/B test" if kind == "ab_test" else kind


def _describe(program: Any) -> Fields:
    status, settings = program.status, settings_of(program)
    yield "program", program.program_id
    yield "description", program.description
    yield "kind", kind_text(program)
    yield "state", enum_text(program, "state")
    yield "created", time_text(program.create_time)
    yield "outcome window", units.duration(settings.outcome_window)
    yield "traffic share", units.share(settings.traffic_share, exact=True)
    yield from _describe_audience(settings)
    yield "default payload", payload_json(program.default_payload)
    yield "champion" if settings.autopilot else "promoted", status.promoted_candidate_id
    if status.promoted_candidate_id or status.default_share:
        share = f"{units.share(status.default_share)} of new visitors"
        yield "default shown to", f"{share}, any control groups included"
    yield "goal", status.winner
    if program.HasField("search"):
        yield from _describe_search(program, settings)
    elif settings.autopilot:
        yield from _describe_autopilot(settings.autopilot)
    else:
        yield from _describe_test(program.ab_test, settings)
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


def _describe_audience(settings: "Program") -> Fields:
    from allocator.service.audience_text import rules_in_words

    if audience := settings.audience:
        for index, rule in enumerate(rules_in_words(audience)):
            yield "or" if index else "audience", rule
        if listed := len(audience.excluded_visitor_ids):
            yield "left out", units.count(listed, "listed visitor")
    yield "exclusion group", settings.exclusion_group or ""
    yield "previews open", settings.preview_url or ""


def _metric_text(metric: "Metric") -> str:
    """Where routers report each visitor's outcome themselves, there is nothing to say."""
    aggregation = metric.aggregation.removeprefix("AGGREGATION_").lower()
    link = "" if aggregation == "any" else " of"
    return f'{aggregation}{link} "{metric.event}"' if metric.event else ""


def _describe_test(test: Any, settings: "Program") -> Fields:
    yield "variants", ", ".join(variant.candidate_id for variant in test.variants)
    goals = []
    for goal, metric in zip(test.goals, settings.metrics, strict=False):
        parts = (
            _metric_text(metric),
            goal.denominator and f"per {goal.denominator}",
            goal.covariate and f"adjusted for {goal.covariate}",
        )
        details = ", ".join(filter(None, parts))
        goals.append(f"{goal.goal_id} ({details})" if details else goal.goal_id)
    yield "goals", ", ".join(goals)
    yield "rule", test.WhichOneof("rule") or "msprt"


def _describe_autopilot(autopilot: "Autopilot") -> Fields:
    yield "metric", _metric_text(autopilot.metrics[""])
    yield "guardrails", ", ".join(each.goal_id for each in autopilot.guardrails)
    yield "holdout", f"{units.share(autopilot.holdout_share, exact=True)} of visitors"
    if autopilot.max_unproven_share < 1:
        most = units.share(autopilot.max_unproven_share, exact=True)
        yield "unproven candidates", f"get at most {most} of visitors"
    if autopilot.pinned:
        yield "promotions", "none, while the champion is pinned"
    else:
        yield "promotions", "wait for approval" if autopilot.require_approval else "automatic"


def _describe_search(program: Any, settings: "Program") -> Fields:
    search, status, metric = program.search, program.status, settings.metrics[0]
    yield "metric", _metric_text(metric)
    if status.policy.HasField("learned"):
        yield "each outcome", outcomes_text(status.policy.learned)
    stated = search.HasField("prior")
    yield "prior", prior_text(search.prior) if stated else "learned from its results"
    if status.HasField("baseline"):
        stated = search.HasField("baseline")
        source = "as stated" if stated else "measured"
        yield "baseline", f"{metric.show(status.baseline, exact=stated)}, {source}"
    if status.max_running:
        source = "as stated" if search.max_running else "chosen to suit the traffic"
        yield "running at once", f"up to {units.count(status.max_running, 'candidate')}, {source}"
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
