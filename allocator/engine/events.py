"""Events, and how they add up to the outcomes of one program's visitors.

A visitor's first event for a goal is recorded just as a report would be, so that windows, held
silence and the warnings treat the two alike. Later events change that value, if the goal is a count
or a sum. An event's id is remembered in the transaction that counts it, so it counts exactly once.
"""

from collections.abc import Mapping, Sequence

from allocator import limits
from allocator.engine.assignments import Assignment, Event, Receipt, Result, salted_hash
from allocator.engine.batch import Batch
from allocator.engine.metrics import Metric
from allocator.engine.reporting import read_recorded, record
from allocator.engine.state import Delivery
from allocator.engine.validation import encode_id
from allocator.errors import InvalidInput

MEMORY_MS = limits.EVENT_ID_DAYS * 86_400_000
"""For how long after its first delivery an event's id is known, at the least."""

# Where goals or programs differ on an event, the router is told the first of these that any gave.
_PRECEDENCE = (
    Result.RECORDED,
    Result.DUPLICATE,
    Result.CONFLICT,
    Result.LATE,
    Result.UNKNOWN_ASSIGNMENT,
    Result.NO_LISTENER,
)
RECEIPTS: Mapping[Result, Receipt] = {result: (result, "") for result in _PRECEDENCE}

_Key = tuple[int, int, int]
"""What names a `Delivery`: its assignment's deadline, its visitor, and the event's digest."""


def problem_with(event: Event) -> str:
    """Why no program can take this event, or an empty string."""
    visitor_id, name, value, event_id = event
    # Nearly every event has short texts in ASCII, and one look at them all shows that.
    texts = visitor_id + name + event_id
    is_plain = len(texts) <= limits.ID_BYTES and texts.isascii() and "\0" not in texts
    if not (is_plain and visitor_id and name):
        try:
            encode_id(visitor_id, "visitor_id")
            encode_id(name, "name")
            if event_id:
                encode_id(event_id, "event_id")
        except InvalidInput as error:
            return str(error)
    return Metric.event_fault(value)


def foremost(one: Result, other: Result) -> Result:
    return min(one, other, key=_PRECEDENCE.index)


def track(batch: Batch, events: Sequence[Event]) -> list[Receipt]:
    """Count these valid events, make the decisions that they allow, and give a receipt for each."""
    hash_of, goals_by_event = salted_hash(batch.state.salt), batch.state.settings.goals_by_event
    visitors = [hash_of(each.visitor_id.encode()) for each in events]
    known = {(each.run, each.position): each for each in batch.changes.reported}
    latest = {
        each.visitor: known.setdefault((each.run, each.position), each)
        for each in batch.ledger.latest(set(visitors))
    }
    assignments = list(map(latest.get, visitors))
    keys = [
        (each.deadline_ms, each.visitor, hash_of(f"{name}\0{event_id}".encode()))
        if each and event_id
        else None
        for (_, name, _, event_id), each in zip(events, assignments, strict=True)
    ]
    has_ended, now_ms, delivered = batch.state.has_ended, batch.now_ms, batch.changes.delivered
    counted, receipts = _counted_before(batch, list(filter(None, keys))), []
    for (_, name, value, _), assignment, key in zip(events, assignments, keys, strict=True):
        if (goals := goals_by_event.get(name)) is None:
            result = Result.NO_LISTENER
        elif assignment is None:
            result = Result.UNKNOWN_ASSIGNMENT
        elif key in counted:
            result = Result.DUPLICATE if counted[key] == value else Result.CONFLICT
        elif has_ended(assignment.deadline_ms, now_ms):
            result = _refuse_as_late(batch, assignment, goals, value)
        else:
            result = _add(batch, assignment, goals[0], value)
            for goal in goals[1:]:
                result = foremost(result, _add(batch, assignment, goal, value))
            if key:
                counted[key] = value
                delivered.append(Delivery(*key, value))
        receipts.append(RECEIPTS[result])
    read_recorded(batch, known)
    return receipts


def _counted_before(batch: Batch, keys: Sequence[_Key]) -> dict[_Key | None, float]:
    """The values of those of these events that an earlier batch has counted."""
    counted: dict[_Key | None, float] = {
        each[:3]: each.value for each in batch.ledger.deliveries(keys)
    }
    if keys and batch.state.counts.returning:
        # A retry must not count for the assignment that has replaced the one that it was for.
        deadlines: dict[int, list[int]] = {visitor: [] for _, visitor, _ in keys}
        for each in batch.ledger.replaced_since(deadlines, batch.now_ms - MEMORY_MS):
            if any(value is not None for value in each.values):
                deadlines[each.visitor].append(each.deadline_ms)
        earlier = {(then_ms, *key[1:]): key for key in keys for then_ms in deadlines[key[1]]}
        counted |= {earlier[each[:3]]: each.value for each in batch.ledger.deliveries(earlier)}
    return counted


def _add(batch: Batch, assignment: Assignment, goal: int, value: float) -> Result:
    """Add an event to one outcome of a visitor whose window is open."""
    metric, so_far = batch.state.settings.metrics[goal], assignment.values[goal]
    total = metric.add(so_far, value)
    if total is None:
        return Result.RECORDED
    if so_far is None or not metric.accumulates:
        return record(batch, assignment, goal, total)
    if total != so_far:
        assignment.values[goal] = total
        batch.changes.reported.append(assignment)
        run = batch.state.runs.get(assignment.run)
        if run and assignment.position >= run.progress.resolved:
            run.count_arrival(assignment, goal, so_far)
    return Result.RECORDED


def _refuse_as_late(
    batch: Batch, assignment: Assignment, goals: Sequence[int], value: float
) -> Result:
    """Customers go on buying, so only a first conversion hints that the window is too short."""
    if batch.state.runs and assignment.values[goals[0]] is None:
        total = batch.state.settings.metrics[goals[0]].add(None, value)
        if total is not None:
            return record(batch, assignment, goals[0], total)
    return Result.LATE
