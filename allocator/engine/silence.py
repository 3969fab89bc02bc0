"""What becomes of the visitors whose silence has been held, once the hold ends.

Their silence is either counted, or they are voided: passed over in every arm alike, whatever was
reported of them. Voiding costs visitors and cannot favour an arm, so it is the choice in doubt.
"""

from collections.abc import Mapping
from enum import StrEnum, auto

from allocator.engine.batch import Batch
from allocator.engine.state import Phase, State
from allocator.engine.tracking import Spell


class HeldSilence(StrEnum):
    """An admin's ruling on held silence."""

    VOID = auto()
    COUNT = auto()


def end_spell(batch: Batch, spell: Spell) -> None:
    """Take note that outcomes have come again. Silence stays held until the spell is judged."""
    state = batch.state
    spell.end_ms, spell.visitors = batch.now_ms, state.counts.visitors_since_outcome
    spell.stops = _all_assigned(state)


def judge_spell_if_due(batch: Batch) -> None:
    """End the hold of a quiet spell, and void its visitors if their outcomes never came."""
    state = batch.state
    spell, due_ms = state.tracking.spell, state.spell_due_ms
    if spell is None or due_ms is None or batch.now_ms < due_ms:
        return
    if spell.lost_outcomes:
        detail = f"{_void(state, spell.stops):,} visitors, because outcomes stopped for a while"
        batch.changes.audited.append(("void_visitors", detail))
    else:
        # These routers can be quiet for this long and still report in the end.
        state.tracking.count_quiet(spell.end_ms or 0)
    _forget_spell(batch)
    release(batch, grace_ms=0)


def rule(batch: Batch, ruling: HeldSilence) -> str:
    """Settle what has been held as an admin says, and return what was done in a few words."""
    state = batch.state
    state.counts.visitors_since_outcome = 0
    _forget_spell(batch)
    if ruling is HeldSilence.COUNT:
        return "counted the held silence"
    return f"voided {_void(state, _all_assigned(state)):,} visitors"


def _all_assigned(state: State) -> dict[int, int]:
    return {number: run.progress.assigned for number, run in state.runs.items()}


def _void(state: State, stops: Mapping[int, int]) -> int:
    """Void each run's unresolved visitors up to its stop, and return how many they were."""
    voided = sum(run.void(stops.get(number, 0)) for number, run in state.runs.items())
    state.counts.voided += voided
    return voided


def release(batch: Batch, grace_ms: int) -> None:
    """Let windows end again, unless a pause or a quiet spell still holds them."""
    state = batch.state
    if state.phase is not Phase.PAUSED and state.tracking.spell is None:
        state.clock.release(grace_ms, state.settings.window_ms)


def _forget_spell(batch: Batch) -> None:
    tracking = batch.state.tracking
    if tracking.spell:
        tracking.spell, tracking.quiet_since_ms = None, batch.now_ms
