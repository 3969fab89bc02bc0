"""How an autopilot's default changes: by proof, by harm, or by an admin's hand."""

from dataclasses import replace

from allocator.engine.assignments import CANDIDATE_ARM
from allocator.engine.autopilot.host import Host
from allocator.engine.autopilot.member import Member
from allocator.engine.autopilot.periods import FIRST_DEFAULT_ARM
from allocator.engine.autopilot.proofs import Finding
from allocator.engine.autopilot.results import ReignCause
from allocator.engine.causes import Cause
from allocator.engine.decisions import Verdict
from allocator.engine.runs import Checkpoint, NewDefault, Reading


def act_on(host: Host, finding: Finding, reading: Reading) -> None:
    """Make the decision that a finding calls for, unless events have overtaken it."""
    line, member = host.memory.line, host.shown_at(finding.arm)
    concerns_champion = not finding.goal or finding.arm == line.champion
    if host.memory.archived or (host.settings.pinned and concerns_champion):
        return
    if finding.rival not in host.tallies or not (member or finding.arm == FIRST_DEFAULT_ARM):
        return
    if not finding.goal:
        if line.is_open(finding):
            _settle_test(host, finding, member, reading)
    # A later decision must cite the one just made, which has no sequence yet. So it waits its turn.
    elif member and all(each.run != member.number for each in reading.decisions):
        _log(host, finding, member, Cause.GUARDRAIL, reading, changes_default=concerns_champion)
        member.end()
        if concerns_champion:
            _change_default(host, host.arms_in_line()[-1], ReignCause.GUARDRAIL, reading)


def _settle_test(host: Host, finding: Finding, winner: Member | None, reading: Reading) -> None:
    """A return to an earlier default needs no approval, since that one was approved before."""
    line, returns = host.memory.line, finding.arm in host.arms_in_line()
    changes_default = returns or not host.settings.require_approval
    line.count_win(finding)
    host.memory.changed = True
    if winner:
        winner.tally.beat = line.champion
    subject = winner or host.member_at(line.champion)
    assert subject
    cause = Cause.BETTER if winner else Cause.FADED
    _log(host, finding, subject, cause, reading, changes_default=changes_default)
    if changes_default:
        _change_default(
            host, finding.arm, ReignCause.FADED if returns else ReignCause.PROVEN, reading
        )


def _log(
    host: Host,
    finding: Finding,
    subject: Member,
    cause: Cause,
    reading: Reading,
    *,
    changes_default: bool,
) -> None:
    proof = finding.proof(host.settings, host.id_at(finding.arm), host.id_at(finding.rival))
    verdict = Verdict.DISCOVERED if cause is Cause.BETTER else Verdict.REJECTED
    decision = subject.decide(verdict, cause)
    decision.proof = replace(proof, changed_default=changes_default)
    reading.decisions.append(decision)


def _change_default(host: Host, arm: int, cause: ReignCause, reading: Reading) -> None:
    line = host.memory.line
    stack = list(line.promoted)
    reading.checkpoints.append(crown(host, arm, cause, reading.time_ms))
    member = host.member_at(arm)
    payload = (member or host).contents[CANDIDATE_ARM].payload
    promoted = (line.promoted[-1], len(line.promoted)) if len(line.promoted) > len(stack) else None
    host.new_defaults.append(NewDefault(payload, promoted, stack[len(line.promoted) :][::-1]))


def crown(host: Host, arm: int, cause: ReignCause, time_ms: int) -> Checkpoint:
    """Make this arm the champion, and return the chronicle's entry."""
    line = host.memory.line
    if (old := host.shown_at(line.champion)) is not None:
        old.shield(False)
    if (new := host.member_at(arm)) is not None:
        new.shield(True)
        new.tally.beat = 0
    line.crown(arm, host.id_at(arm))
    host.memory.changed = True
    return host.chronicle(time_ms, cause)
