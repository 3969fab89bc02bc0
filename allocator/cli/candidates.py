"""`allocator candidates`."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated, Any

import typer

from allocator.cli.messages import (
    Fields,
    enum_text,
    estimate_text,
    payload_json,
    policy_text,
    print_listing,
    print_message,
    time_text,
)
from allocator.cli.output import JsonFlag, YesFlag, ask, note, progress
from allocator.cli.programs import print_program
from allocator.cli.quantities import number_option
from allocator.cli.remote import CandidateId, Limit, ProgramId, Remote, with_server
from allocator.cli.submit import INT32, submit

commands = typer.Typer(help="Queue candidates, follow them and act on them.", no_args_is_help=True)
commands.command()(submit)


class State(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DISCOVERED = "discovered"
    REJECTED = "rejected"
    WITHDRAWN = "withdrawn"


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="candidates")


@commands.command("list")
@with_server
def list_candidates(
    server: Remote,
    program_id: ProgramId,
    state: Annotated[State | None, typer.Option(help="Queued ones come in queue order.")] = None,
    limit: Limit = None,
    as_json: JsonFlag = False,
) -> None:
    """List candidates in the order of submission, or running ones with the likeliest first."""
    wanted = state and f"CANDIDATE_STATE_{state.name}"
    # The --json form keeps the API's order.
    ranked = state is State.RUNNING and not as_json
    most = None if ranked else limit
    listed: Iterable[Any] = server.listing(
        "ListCandidates", "candidates", most, program_id=program_id, state=wanted
    )
    if ranked:
        listed = sorted(listed, key=_chance, reverse=True)[:limit]

    def row(candidate: Any) -> list[object]:
        evidence, chance = candidate.evidence, _chance(candidate)
        estimate, arms = estimate_text(_freshest(evidence)), ""
        if evidence.HasField("provisional"):
            estimate = estimate and f"{estimate}, provisional"
            arms = " vs ".join(rate for rate, _ in _arms(evidence.provisional))
        return [
            candidate.candidate_id,
            _standing(candidate),
            candidate.priority,
            f"{evidence.visitors:,}" if candidate.HasField("evidence") else "",
            estimate,
            f"{chance:.1%}" if chance >= 0 else "",
            arms,
            candidate.owner,
            payload_json(candidate.payload, brief=True),
        ]

    evidence = ("Visitors", "Estimate", "Chance", "Rate vs control")
    headers = ("Candidate", "State", "Priority", *evidence, "Owner", "Payload")
    print_listing("candidates", listed, headers, row, as_json)


@commands.command()
@with_server
def get(
    server: Remote, program_id: ProgramId, candidate_id: CandidateId, as_json: JsonFlag = False
) -> None:
    """Show a candidate with its evidence so far."""
    candidate = server.call("GetCandidate", program_id=program_id, candidate_id=candidate_id)
    print_message(candidate, _describe, as_json)


# Without this setting, a negative priority would be taken for an option.
@commands.command(context_settings={"ignore_unknown_options": True})
@with_server
def reprioritise(
    server: Remote,
    program_id: ProgramId,
    candidate_id: CandidateId,
    priority: Annotated[int, typer.Argument(help="Higher ones go first.", **INT32)],
    as_json: JsonFlag = False,
) -> None:
    """Move a queued candidate."""
    candidate = server.call(
        "ReprioritiseCandidate", program_id=program_id, candidate_id=candidate_id, priority=priority
    )
    print_message(candidate, _describe, as_json)


@commands.command()
@with_server
def withdraw(
    server: Remote, program_id: ProgramId, candidate_id: CandidateId, as_json: JsonFlag = False
) -> None:
    """Take out a queued or running candidate, or stop a discovery's confirmation."""
    candidate = server.call("WithdrawCandidate", program_id=program_id, candidate_id=candidate_id)
    print_message(candidate, _describe, as_json)


@commands.command()
@with_server
def confirm(
    server: Remote,
    program_id: ProgramId,
    candidate_id: CandidateId,
    alpha: Annotated[float | None, number_option("The false positive rate. Default 0.05.")] = None,
    max_visitors: Annotated[float | None, number_option("Give up after this many.")] = None,
    traffic_share: Annotated[
        float | None, number_option("The test's share of new visitors. Default 0.5.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Test a discovery against the default on fresh visitors. `programs results` follows it."""
    candidate = server.call(
        "ConfirmCandidate",
        program_id=program_id,
        candidate_id=candidate_id,
        alpha=alpha,
        max_visitors=max_visitors,
        traffic_share=traffic_share,
    )
    print_message(candidate, _describe, as_json)


@commands.command()
@with_server
def promote(
    server: Remote,
    program_id: ProgramId,
    candidate_id: CandidateId,
    yes: YesFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a discovery's payload the default. Whatever has a control starts again against it."""
    ids = {"program_id": program_id, "candidate_id": candidate_id}
    if server.call("GetCandidate", **ids).against_earlier_default:
        note(
            f"warning: {candidate_id!r} was measured against an earlier default, and may be worse "
            "than the present one; `allocator candidates confirm` tries it against that"
        )
        ask("Promote it anyway?", yes)
    with progress("Solving"):
        program = server.call("PromoteCandidate", **ids)
    print_program(program, as_json)


@commands.command()
@with_server
def demote(
    server: Remote, program_id: ProgramId, candidate_id: CandidateId, as_json: JsonFlag = False
) -> None:
    """Undo the latest promotion, restoring the default that it replaced."""
    program = server.call("DemoteCandidate", program_id=program_id, candidate_id=candidate_id)
    print_program(program, as_json)


def _freshest(evidence: Any) -> Any:
    """The part of the evidence whose posterior takes in the most conversions."""
    return evidence.provisional if evidence.HasField("provisional") else evidence


def _chance(candidate: Any) -> float:
    """The chance that it meets the target, or -1 without evidence."""
    holder = _freshest(candidate.evidence)
    return float(holder.posterior.probability) if holder.HasField("posterior") else -1


def _arms(early: Any) -> list[tuple[str, str]]:
    """The candidate's rate and then the control's, each with the counts behind it."""
    both = (early.conversions, early.visitors), (early.control_conversions, early.control_visitors)
    return [
        (f"{converted / visitors:.1%}" if visitors else "-", f"{converted:,} of {visitors:,}")
        for converted, visitors in both
    ]


def _standing(candidate: Any) -> str:
    state = enum_text(candidate, "state")
    if candidate.queue_position:
        return f"{state}, place {candidate.queue_position:,}"
    if candidate.evidence.resting:
        return f"{state}, resting"
    if candidate.against_earlier_default:
        state += " against an earlier default"
    confirmation = enum_text(candidate, "confirmation").replace("running", "being confirmed")
    return f"{state}, {confirmation.replace('_', ' ')}" if confirmation else state


def _describe(candidate: Any) -> Fields:
    yield "candidate", candidate.candidate_id
    yield "state", _standing(candidate)
    yield "payload", payload_json(candidate.payload)
    yield "owner", candidate.owner
    yield "description", candidate.description
    yield "priority", candidate.priority
    yield "submitted", time_text(candidate.submit_time)
    if not candidate.HasField("evidence"):
        return
    evidence = candidate.evidence
    yield "visitors", f"{evidence.visitors:,}, of whom {evidence.unresolved_visitors:,} not counted"
    yield "observations", f"{evidence.observations:,}, with a total of {evidence.total:,.10g}"
    for threshold in filter(evidence.HasField, ("accept_at", "reject_past")):
        yield threshold.replace("_", " "), f"{getattr(evidence, threshold):,.10g}"
    if evidence.HasField("posterior"):
        yield "estimate", estimate_text(evidence)
        yield "meets the target", f"with probability {evidence.posterior.probability:.3g}"
    if evidence.HasField("provisional"):
        yield from _describe_provisional(evidence.provisional)
    if evidence.resting:
        yield "resting", "it takes no new visitors, as the conversions that arrived would end it"
    yield "policy", policy_text(evidence.policy)


def _describe_provisional(early: Any) -> Fields:
    for name, (rate, counts) in zip(("its rate", "control's rate"), _arms(early), strict=True):
        yield name, f"{rate} ({counts}), provisional"
    if early.HasField("posterior"):
        chance = f"meets the target with probability {early.posterior.probability:.3g}"
        yield "provisional estimate", f"{estimate_text(early)}; {chance}"
