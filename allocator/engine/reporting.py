"""Recording outcomes, and reading them as evidence in assignment order.

Conversions arrive sooner than silence does, so counting outcomes as they arrive would manufacture
discoveries. A run's evidence is the longest prefix of its assignments in which each one has been
reported or has outlived its window. Where events add up, only the second will do. It is read one
assignment at a time, so a decision depends only on that sequence, and not on how reports were timed
or batched.
"""

import sys
from collections.abc import Sequence

from allocator import limits
from allocator.engine.assignments import Assignment, Outcome, Receipt, Result, locate, visitor_key
from allocator.engine.batch import Batch
from allocator.engine.runs import Progress, Reading, Run
from allocator.engine.silence import end_spell, judge_spell_if_due
from allocator.engine.state import State

Place = tuple[int, int]
"""A run's number and a position in it."""

_LONGEST_WINDOW_MS = 1000 * limits.WINDOW_SECONDS
_FIRST_PAGE = 16
_LARGEST_PAGE = 4096
# A backlog of silence is worked off over several batches, so that routers are not kept waiting.
_SILENCE_PER_BATCH = 5000


def report(batch: Batch, outcomes: Sequence[Outcome]) -> list[Receipt]:
    """Record the outcomes, make the decisions that they allow, and give a receipt for each."""
    known: dict[Place, Assignment] = {}
    assignments = _find(batch, outcomes, known)
    receipts = [_receive(batch, *pair) for pair in zip(outcomes, assignments, strict=True)]
    read_recorded(batch, known)
    return receipts


def read_recorded(batch: Batch, known: dict[Place, Assignment]) -> None:
    """Extend the evidence after outcomes have been recorded. `known` holds their assignments."""
    settings = batch.state.settings
    # A visitor who has several outcomes or events at once is still one row to write.
    if len(settings.metrics) > 1 or settings.accumulates:
        batch.changes.reported = list({id(each): each for each in batch.changes.reported}.values())
    if settings.accumulates:
        return
    for number in sorted({assignment.run for assignment in batch.changes.reported}):
        if run := batch.state.runs.get(number):
            _advance(batch, run, known, sys.maxsize)


def count_silence(batch: Batch) -> bool:
    """Resolve assignments whose windows have ended, and say whether more wait for another batch."""
    known = {(each.run, each.position): each for each in batch.changes.reported}
    judge_spell_if_due(batch)
    budget = _SILENCE_PER_BATCH
    for run in list(batch.state.runs.values()):
        if run.unresolved and (known or batch.state.has_ended(run.progress.due_ms, batch.now_ms)):
            budget -= _advance(batch, run, known, budget)
    return batch.state.is_due(batch.now_ms)


def _find(
    batch: Batch, outcomes: Sequence[Outcome], known: dict[Place, Assignment]
) -> list[Assignment | None]:
    """Each outcome's assignment. One that is named twice is one object, entered in `known`."""
    salt = batch.state.salt
    keys = [
        locate(each.assignment_id) if each.assignment_id else visitor_key(salt, each.visitor_id)
        for each in outcomes
    ]
    found: dict[Place | int | None, Assignment] = {}
    if visitors := {key for key in keys if isinstance(key, int)}:
        for each in batch.ledger.latest(visitors):
            found[each.visitor] = known[each.run, each.position] = each
    if places := {key for key in keys if isinstance(key, tuple)}:
        for each in batch.ledger.at(places):
            place = each.run, each.position
            found[place] = known.setdefault(place, each)
    return [found.get(key) for key in keys]


def _problem(state: State, outcome: Outcome) -> str:
    goal, value = state.settings.goal_indexes.get(outcome.goal_id), outcome.value
    if goal is None:
        return f"goal_id is {outcome.goal_id[:64]!r}, but the program has no such goal"
    return state.settings.metrics[goal].fault(value)


def _receive(batch: Batch, outcome: Outcome, assignment: Assignment | None) -> Receipt:
    if problem := _problem(batch.state, outcome):
        return Result.INVALID_VALUE, problem
    if assignment is None or (
        outcome.assignment_id and outcome.assignment_id != assignment.assignment_id
    ):
        return Result.UNKNOWN_ASSIGNMENT, ""
    goal = batch.state.settings.goal_indexes[outcome.goal_id]
    return record(batch, assignment, goal, outcome.value), ""


def record(batch: Batch, assignment: Assignment, goal: int, value: float) -> Result:
    """Store one valid outcome, unless there is one already or its window has ended."""
    state = batch.state
    if (stored := assignment.values[goal]) is not None:
        return Result.DUPLICATE if stored == value else Result.CONFLICT

    now_ms, deadline_ms, run = batch.now_ms, assignment.deadline_ms, state.runs.get(assignment.run)
    assigned_ms = deadline_ms - (run or state.settings).window_ms
    delay_ms = now_ms - assigned_ms
    late = deadline_ms <= now_ms and state.has_ended(deadline_ms, now_ms)
    # A report that a hold or a grace lets in says more about an outage than about visitors.
    converted = value != state.settings.metrics[goal].silence
    if converted and (now_ms < deadline_ms or (late and delay_ms <= _LONGEST_WINDOW_MS)):
        state.tracking.delays.add(delay_ms, late=late)
    if late:
        return Result.LATE

    assignment.values[goal] = value
    batch.changes.reported.append(assignment)
    if (spell := state.tracking.spell) and spell.end_ms is None:
        end_spell(batch, spell)
    state.tracking.count_outcome(state.counts, assignment, assigned_ms, now_ms)
    if len(assignment.values) > 1:
        by_goal = state.tracking.outcomes_by_goal
        by_goal[goal] = by_goal.get(goal, 0) + 1
    state.meter.converted += converted and not goal
    # A visitor who is resolved and can still be reported has been voided.
    if run and assignment.position >= run.progress.resolved:
        run.count_report(assignment)
        run.count_arrival(assignment, goal, None)
    return Result.RECORDED


def _advance(batch: Batch, run: Run, known: dict[Place, Assignment], limit: int) -> int:
    """Extend the run's evidence by up to `limit` assignments, and say by how many."""
    progress, number, size = run.progress, run.number, _FIRST_PAGE
    start = progress.resolved
    stop = min(progress.assigned, start + limit)
    reading = Reading(batch.now_ms, batch.changes.checkpoints)
    while progress.resolved < stop and run.open_arms:
        page = _known_from(known, number, progress.resolved, stop)
        if not page:
            if not _may_go_on(batch, progress, has_moved=progress.resolved > start):
                break
            page = batch.ledger.following(
                number, progress.resolved, min(size, stop - progress.resolved)
            )
            if known:
                page = [known.get((number, each.position), each) for each in page]
            size = min(4 * size, _LARGEST_PAGE)
        ready = _count_ready(batch, run, page)
        run.read(page[:ready], reading)
        if ready < len(page) and run.open_arms:
            progress.due_ms = page[ready].deadline_ms
            break

    if progress.resolved > start:
        batch.settle(run, reading.decisions)
    return progress.resolved - start


def _known_from(
    known: dict[Place, Assignment], run: int, start: int, stop: int
) -> Sequence[Assignment]:
    """The assignments from `start` on that this batch has read already, as far as they go."""
    page = []
    while start < stop and (assignment := known.get((run, start))):
        page.append(assignment)
        start += 1
    return page


def _may_go_on(batch: Batch, progress: Progress, *, has_moved: bool) -> bool:
    """Whether the next assignment may be resolved, and is worth reading from the ledger.

    Unless the prefix has just moved, what held it back before still does. A deadline under grace
    is no bound on the next one, which may have no grace.
    """
    state, due_ms = batch.state, progress.due_ms
    if has_moved and (progress.reported_ahead or state.clock.window_end_ms(due_ms) > due_ms):
        return True
    return state.has_ended(due_ms, batch.now_ms)


def _count_ready(batch: Batch, run: Run, page: Sequence[Assignment]) -> int:
    """How many of these assignments, from the first, are reported, past their window or void."""
    has_ended, now_ms = batch.state.has_ended, batch.now_ms
    surely_ended_ms = batch.state.clock.surely_ended_ms
    reports_are_final = not batch.state.settings.accumulates
    for index, each in enumerate(page):
        if each.deadline_ms <= surely_ended_ms or (reports_are_final and None not in each.values):
            continue
        if not (has_ended(each.deadline_ms, now_ms) or run.is_void(each.position)):
            return index
    return len(page)
