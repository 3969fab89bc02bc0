"""A server's candidates, as `allocator candidates` prints them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from allocator import units
from allocator.cli.candidate_names import CandidateNames
from allocator.cli.messages import (
    Fields,
    enum_text,
    estimate_text,
    payload_json,
    policy_text,
    print_listing,
    print_message,
    time_text,
    total_text,
)
from allocator.cli.remote import Remote

if TYPE_CHECKING:
    from allocator.engine.metrics import Metric
    from allocator.engine.settings import Program


def print_candidate(server: Remote, program_id: str, candidate: Any, as_json: bool) -> None:
    def describe(_: Any) -> Fields:
        ids = {"program_id": program_id, "candidate_id": candidate.candidate_id}
        latest = server.call("ListDecisions", **ids, page_size=1, newest_first=True).decisions
        summary = CandidateNames(server, program_id).summary(latest[0]) if latest else ""
        return _describe(candidate, server.settings(program_id), summary)

    print_message(candidate, describe, as_json)


def print_candidates(server: Remote, program_id: str, listed: Iterable[Any], as_json: bool) -> None:
    program = server.settings(program_id)
    metric = program.metrics[0]

    def row(candidate: Any) -> list[object]:
        evidence, chance = candidate.evidence, chance_of(candidate)
        estimate, arms = estimate_text(_freshest(evidence), metric), ""
        if evidence.HasField("provisional"):
            estimate = estimate and f"{estimate}, provisional"
            arms = " vs ".join(_means(evidence.provisional, metric))
        return [
            candidate.candidate_id,
            _standing(candidate, program),
            candidate.priority or "",
            _visitors(candidate, program, " with control")
            if candidate.HasField("evidence")
            else "",
            estimate,
            units.chance(chance) if chance >= 0 else "",
            arms,
            candidate.owner,
            payload_json(candidate.payload, brief=True),
        ]

    compared = f"{metric.quantity.capitalize()} vs control"
    evidence = ("Visitors", "Estimate", f"Chance of {_aim(program)}", compared)
    headers = ("Candidate", "State", "Priority", *evidence, "Owner", "Payload")
    print_listing("candidates", listed, headers, row, as_json)


def chance_of(candidate: Any) -> float:
    """The chance that it meets the target, or -1 without evidence."""
    holder = _freshest(candidate.evidence)
    return float(holder.posterior.probability) if holder.HasField("posterior") else -1


def _freshest(evidence: Any) -> Any:
    """The part of the evidence whose posterior takes in the most conversions."""
    return evidence.provisional if evidence.HasField("provisional") else evidence


def _visitors(candidate: Any, program: "Program", remark: str) -> str:
    """Those on whom its estimate rests. The remark follows a count that is not all its own."""
    evidence = candidate.evidence
    if evidence.HasField("provisional"):
        return units.count(evidence.provisional.visitors)
    left_out = 0 if enum_text(candidate, "state") == "running" else evidence.unresolved_visitors
    has_control = bool(program.search and program.search.has_control)
    return units.count(evidence.visitors - left_out) + remark * has_control


def _means(early: Any, metric: "Metric") -> list[str]:
    """The candidate's rate or mean so far, and then the control's."""
    both = (early.total, early.visitors), (early.control_total, early.control_visitors)
    return [
        metric.show(total / visitors) if visitors else units.UNKNOWN for total, visitors in both
    ]


def _standing(candidate: Any, program: "Program") -> str:
    state = enum_text(candidate, "state")
    if candidate.queue_position:
        return f"{state}, place {candidate.queue_position:,}"
    if candidate.evidence.resting:
        return f"{state}, {'retiring' if program.autopilot else 'resting'}"
    if candidate.against_earlier_default:
        state += " against an earlier default"
    confirmation = enum_text(candidate, "confirmation").replace("running", "being confirmed")
    return f"{state}, {confirmation.replace('_', ' ')}" if confirmation else state


def _describe(candidate: Any, program: "Program", decision: str) -> Fields:
    yield "candidate", candidate.candidate_id
    yield "state", _standing(candidate, program)
    yield "latest decision", decision
    yield "payload", payload_json(candidate.payload)
    yield "owner", candidate.owner
    yield "description", candidate.description
    yield "priority", candidate.priority
    yield "submitted", time_text(candidate.submit_time)
    if not candidate.HasField("evidence"):
        return
    evidence = candidate.evidence
    yield "visitors", _visitors(candidate, program, ", including its part of the control's")
    if program.autopilot:
        yield program.metrics[0].total_name, total_text(evidence.total)
        yield "estimate", _estimate_and_chance(evidence, program)
        return
    yield "observations", f"{evidence.observations:,}, with a total of {total_text(evidence.total)}"
    if evidence.policy.HasField("conversion_worth"):
        worth = program.metrics[0].show_total(evidence.policy.conversion_worth)
        yield "an observation is", worth
    for threshold in filter(evidence.HasField, ("accept_at", "reject_past")):
        yield threshold.replace("_", " "), total_text(getattr(evidence, threshold))
    yield "estimate", _estimate_and_chance(evidence, program)
    if evidence.HasField("provisional"):
        early, metric = evidence.provisional, program.metrics[0]
        arms = ("its", "control's"), _means(early, metric), (early.total, early.control_total)
        for whose, mean, total in zip(*arms, strict=True):
            yield f"{whose} {metric.quantity}", f"{mean}, from {metric.show_total(total)} so far"
        yield "provisional estimate", _estimate_and_chance(early, program)
    if evidence.resting:
        yield "resting", "it takes no new visitors, as the conversions that arrived would end it"
    yield "policy", policy_text(evidence.policy, program.metrics[0])


def _estimate_and_chance(holder: Any, program: "Program") -> str:
    if not holder.HasField("posterior"):
        return ""
    chance = units.chance(holder.posterior.probability)
    return f"{estimate_text(holder, program.metrics[0])}; its chance of {_aim(program)} is {chance}"


def _aim(program: "Program") -> str:
    return "being the best" if program.autopilot else "meeting the target"
