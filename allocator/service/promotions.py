"""Whether a discovery has been shown to beat the default that it would replace."""

from collections.abc import Iterator, Sequence

from sqlalchemy import Connection

from allocator.engine.candidates import CandidateState
from allocator.engine.warnings import ProgramWarning, WarningKind
from allocator.store import candidates, decisions
from allocator.store.candidates import Candidate
from allocator.store.programs import StoredProgram

_UNSEEN_SHARE = 0.01


def outdated(connection: Connection, program: StoredProgram, rows: Sequence[Candidate]) -> set[str]:
    """The ids of the discoveries among these that were measured against an earlier default.

    Two winners over one control need not beat each other, so promoting the second may do harm. A
    discovery that had no control is outdated once another has been promoted. For one that is
    promoted itself, the default in question is the one that it replaced.
    """
    found = [row for row in rows if row.state == CandidateState.DISCOVERED]
    if not found:
        return set()
    settings, ids = program.state.settings, [row.candidate_id for row in found]
    only = not settings.kind.has_control
    beaten = decisions.controls_beaten(connection, program.key, ids, confirmations_only=only)
    any_promoted = candidates.last_promoted(connection, program.key) is not None

    def is_outdated(row: Candidate) -> bool:
        rival = row.replaced_payload if row.promotion else settings.default_payload_text
        follows_a_winner = row.promotion > 1 if row.promotion else any_promoted
        own = beaten[row.candidate_id]
        return rival not in own and bool(own or follows_a_winner)

    return {row.candidate_id for row in found if is_outdated(row)}


def promotion_warnings(
    connection: Connection, program: StoredProgram, promoted: Candidate, default_share: float
) -> Iterator[ProgramWarning]:
    name = repr(promoted.candidate_id)
    if outdated(connection, program, [promoted]):
        yield ProgramWarning(
            WarningKind.PROMOTION_UNPROVEN,
            f"{name} is the default, but was never measured against the default that it replaced, "
            "and may be worse. To find out, undo the promotion and test it against that one.",
        )
    if default_share < _UNSEEN_SHARE:
        yield ProgramWarning(
            WarningKind.PROMOTION_UNSEEN,
            f"{name} is the default, but experiments take every new visitor, so nobody is shown "
            "it. Lower traffic_share, and all the other visitors will see it.",
        )
