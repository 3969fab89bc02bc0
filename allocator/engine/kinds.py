"""Every kind of program, by the class of its settings."""

from typing import Any

from allocator.engine.ab.kind import AbKind
from allocator.engine.ab.settings import AbTest
from allocator.engine.autopilot.kind import AutopilotKind
from allocator.engine.autopilot.settings import Autopilot
from allocator.engine.kind import Kind
from allocator.engine.kind_settings import KindSettings
from allocator.engine.search.kind import SearchKind
from allocator.engine.search.settings import Search
from allocator.engine.settings import Program
from allocator.engine.state import Phase, State

_KINDS: dict[type[KindSettings], type[Kind[Any]]] = {
    Search: SearchKind,
    Autopilot: AutopilotKind,
    AbTest: AbKind,
}


def kind_of(program: Program) -> Kind[Any]:
    return _KINDS[type(program.kind)](program.kind)


def needs_preparing(state: State) -> bool:
    """Whether whatever runs the program should call its kind's `prepare` again, unasked."""
    return state.phase is Phase.ACTIVE and kind_of(state.settings).is_stale(state)
