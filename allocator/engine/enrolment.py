"""What to show each visitor: the same as before to one who returns, and else the kind's choice."""

from collections.abc import Mapping, Sequence
from itertools import repeat

from allocator.engine.assignments import Answer, Assignment, Reason, draw, visitor_key
from allocator.engine.attributes import NO_ATTRIBUTES, AttributeFaults, Attributes, as_covariate
from allocator.engine.batch import Batch
from allocator.engine.exclusion import belonging_elsewhere
from allocator.engine.kinds import kind_of
from allocator.engine.state import Phase, State

Visit = tuple[int, str, Attributes]
"""A visitor's key, their id and their attributes."""

# The purpose of the draw that decides whether a visitor is inside the traffic share.
_TRAFFIC_SHARE = 0


def assign(
    batch: Batch, visitor_ids: Sequence[str], attributes: Sequence[Attributes] = ()
) -> list[Answer]:
    """An answer for each visitor, in order. `attributes` has an item for each of them, or none."""
    state, now_ms = batch.state, batch.now_ms
    visitors = [visitor_key(state.salt, visitor_id) for visitor_id in visitor_ids]
    answers: dict[int | None, Answer] = {None: ("", state.default(Reason.INVALID_VISITOR_ID))}
    distinct = dict.fromkeys([visitor for visitor in visitors if visitor is not None])

    if closed := _closed_because(state):
        answers |= dict.fromkeys(distinct, ("", state.default(closed)))
    elif distinct:
        latest = {each.visitor: each for each in batch.ledger.latest(distinct)}
        for visitor, previous in latest.items():
            if answer := _answer_again(state, previous, now_ms):
                answers[visitor] = answer
                del distinct[visitor]
        newcomers, covariates = list(distinct), state.settings.kind.covariates
        admitted: Mapping[int, Attributes] = {}
        if state.settings.audience or state.settings.exclusion_group or covariates:
            asking = zip(visitors, visitor_ids, attributes or repeat(NO_ATTRIBUTES), strict=False)
            visits = [(key, name, said) for key, name, said in asking if key in distinct]
            admitted, refusals = _screen(batch, visits, latest)
            answers |= {key: ("", state.default(reason)) for key, reason in refusals.items()}
            newcomers = list(admitted)
        for visitor, each in zip(newcomers, enrol(batch, newcomers, latest), strict=True):
            if isinstance(each, Assignment):
                if covariates:
                    each.covariates = [as_covariate(admitted[visitor].get(n)) for n in covariates]
                content = state.runs[each.run].content_of(each.arm)
                assert content
                answers[visitor] = each.assignment_id, content
            else:
                answers[visitor] = "", state.default(each)
    return [answers[visitor] for visitor in visitors]


def _screen(
    batch: Batch, visits: Sequence[Visit], latest: Mapping[int, Assignment]
) -> tuple[dict[int, Attributes], dict[int, Reason]]:
    """The attributes of the visitors who may be enrolled, and why each of the others may not.

    A visitor who comes twice in the batch is admitted if either visit is in the audience.
    """
    state, admitted, visitor_ids = batch.state, {}, {}
    audience, faults = state.settings.audience, AttributeFaults()
    for visitor, visitor_id, attributes in visits:
        if visitor in admitted:
            continue
        if audience is None or audience.admits(visitor_id, attributes, faults):
            admitted[visitor], visitor_ids[visitor] = attributes, visitor_id
    state.tracking.attribute_faults += faults
    refusals = {key: Reason.NOT_IN_AUDIENCE for key, _, _ in visits if key not in admitted}
    if admitted and state.settings.exclusion_group:
        for visitor in belonging_elsewhere(batch, visitor_ids, latest):
            refusals[visitor] = Reason.EXCLUDED_BY_GROUP
            del admitted[visitor]
    return admitted, refusals


def recall(
    state: State, visit: Visit, previous: Assignment | None, now_ms: int, faults: AttributeFaults
) -> Answer | None:
    """The answer for a visitor whose latest assignment this is, if giving it changes nothing."""
    if closed := _closed_because(state):
        return "", state.default(closed)
    if previous and (answer := _answer_again(state, previous, max(now_ms, state.clock.now_ms))):
        return answer
    if (audience := state.settings.audience) and not audience.admits(*visit[1:], faults):
        return "", state.default(Reason.NOT_IN_AUDIENCE)
    return None


def _closed_because(state: State) -> Reason | None:
    if state.phase is Phase.ARCHIVED:
        return Reason.ARCHIVED
    if state.phase is Phase.PAUSED:
        return Reason.PAUSED
    return kind_of(state.settings).closed_because(state)


def _answer_again(state: State, previous: Assignment, now_ms: int) -> Answer | None:
    """The answer for a returning visitor, or None if they may be assigned anew."""
    run = state.runs.get(previous.run)
    # Until the window ends, what they do may be the doing of what they were shown.
    is_bound = state.settings.new_visitors_only or not state.has_ended(previous.deadline_ms, now_ms)
    if run and (is_bound or run.keeps_visitors) and (content := run.content_of(previous.arm)):
        return previous.assignment_id, content
    # No A/B test may count one visitor in two arms.
    if is_bound or (run and run.takes_visitors_once):
        return "", state.default(Reason.CANDIDATE_ENDED)
    return None


def enrol(
    batch: Batch, visitors: Sequence[int], latest: Mapping[int, Assignment]
) -> Sequence[Assignment | Reason]:
    """Each visitor's new assignment, or why they get none. Those in `latest` are returning."""
    state, changes, inside = batch.state, batch.changes, visitors
    if (share := state.settings.traffic_share) < 1:
        inside = [visitor for visitor in visitors if draw(visitor, _TRAFFIC_SHARE) < share]
    placed = kind_of(state.settings).intake(batch).enrol(inside, latest) if inside else []
    assigned = [each for each in placed if isinstance(each, Assignment)]
    if len(assigned) < len(inside):
        for visitor, each in zip(inside, placed, strict=True):
            if not isinstance(each, Assignment):
                state.meter.count_turned_away(visitor)
    if assigned:
        changes.assigned += assigned
        changes.replaced += (
            [latest[a.visitor] for a in assigned if a.visitor in latest] if latest else ()
        )
        state.meter.visitors += len(assigned)
        state.meter.enrolled += len(assigned)
        state.counts.returning += len(changes.replaced)
        state.tracking.count_visitors(state.counts, len(assigned), batch.now_ms)
    if len(inside) == len(visitors):
        return placed
    found = dict(zip(inside, placed, strict=True))
    return [found.get(visitor, Reason.OUTSIDE_TRAFFIC_SHARE) for visitor in visitors]
