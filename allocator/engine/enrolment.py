"""What to show each visitor: the same as before to one who returns, and else the kind's choice."""

from collections.abc import Sequence

from allocator.engine.assignments import Answer, Assignment, Reason, draw, visitor_key
from allocator.engine.batch import Batch
from allocator.engine.kind import Intake
from allocator.engine.kinds import kind_of
from allocator.engine.state import Phase, State

# The purpose of the draw that decides whether a visitor is inside the traffic share.
_TRAFFIC_SHARE = 0


def assign(batch: Batch, visitor_ids: Sequence[str]) -> list[Answer]:
    """An answer for each visitor, in order."""
    salt = batch.state.salt
    return assign_keys(batch, [visitor_key(salt, visitor_id) for visitor_id in visitor_ids])


def assign_keys(batch: Batch, visitors: Sequence[int | None]) -> list[Answer]:
    """The same for visitors whose ids have been hashed. None stands for an invalid id."""
    state, now_ms = batch.state, batch.now_ms
    answers: dict[int | None, Answer] = {None: ("", state.default(Reason.INVALID_VISITOR_ID))}
    distinct = dict.fromkeys(visitor for visitor in visitors if visitor is not None)

    if closed := _closed_because(state):
        answers |= dict.fromkeys(distinct, ("", state.default(closed)))
    elif distinct:
        latest = {each.visitor: each for each in batch.ledger.latest(distinct)}
        intake = kind_of(state.settings).intake(batch)
        for visitor in distinct:
            previous = latest.get(visitor)
            answer = previous and _answer_again(state, previous, now_ms)
            answers[visitor] = answer or _admit(batch, intake, visitor, previous)
        if enrolled := len(batch.changes.assigned):
            state.meter.visitors += enrolled
            state.counts.returning += len(batch.changes.replaced)
            state.tracking.count_visitors(state.counts, enrolled, now_ms)
    return [answers[visitor] for visitor in visitors]


def recall(state: State, previous: Assignment, now_ms: int) -> Answer | None:
    """The answer for a visitor whose latest assignment this is, if giving it changes nothing."""
    if closed := _closed_because(state):
        return "", state.default(closed)
    return _answer_again(state, previous, max(now_ms, state.clock.now_ms))


def _closed_because(state: State) -> Reason | None:
    if state.phase is Phase.ARCHIVED:
        return Reason.ARCHIVED
    if state.phase is Phase.PAUSED:
        return Reason.PAUSED
    return kind_of(state.settings).closed_because(state)


def _answer_again(state: State, previous: Assignment, now_ms: int) -> Answer | None:
    """The answer for a returning visitor, or None if they may be assigned anew."""
    run = state.runs.get(previous.run)
    if run and previous.arm in run.open_arms:
        return previous.assignment_id, run.contents[previous.arm]
    # Until the window ends, what they do may be the old candidate's doing. And no A/B test may
    # count one visitor in two arms.
    waiting = run or not state.has_ended(previous.deadline_ms, now_ms)
    if waiting or state.settings.new_visitors_only:
        return "", state.default(Reason.CANDIDATE_ENDED)
    return None


def _admit(batch: Batch, intake: Intake, visitor: int, previous: Assignment | None) -> Answer:
    state = batch.state
    share = state.settings.traffic_share
    if share < 1 and draw(visitor, _TRAFFIC_SHARE) >= share:
        return "", state.default(Reason.OUTSIDE_TRAFFIC_SHARE)
    assignment = intake.enrol(visitor, previous)
    if not isinstance(assignment, Assignment):
        state.meter.count_turned_away(visitor)
        return "", state.default(assignment)

    batch.changes.assigned.append(assignment)
    if previous:
        batch.changes.replaced.append(previous)
    return assignment.assignment_id, state.runs[assignment.run].contents[assignment.arm]
