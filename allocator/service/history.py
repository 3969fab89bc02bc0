"""The engine's `History`: what is stored of a program, read from one snapshot."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from sqlalchemy import Connection

from allocator.engine.metrics.base import Results
from allocator.engine.runs import Run
from allocator.store import decisions
from allocator.store.programs import StoredProgram, load_run

T = TypeVar("T")

Recollections = dict[tuple[int, str], tuple[int, int, Any]]
"""By program and name: the revision and the count of decisions at the time, and the result."""

# Work on a whole log is done again when the log has grown by this factor.
_GROWTH = 1.1


class StoredHistory:
    def __init__(
        self, connection: Connection, program: StoredProgram, recollections: Recollections
    ) -> None:
        self._connection = connection
        self._program = program
        self._recollections = recollections

    def run(self, number: int) -> Run:
        return load_run(self._connection, self._program, number)

    def results(self) -> Sequence[Results]:
        settings = self._program.state.settings
        control = settings.default_payload_text if settings.kind.has_control else None
        return decisions.tallies(self._connection, self._program.key, control)

    def recall(self, name: str, work: Callable[[], T]) -> T:
        program, decided = self._program, self._program.state.counts.decisions
        revision, then, result = self._recollections.get((program.key, name), (-1, 0, None))
        if revision != program.revision or decided > _GROWTH * then:
            result = work()
            self._recollections[program.key, name] = program.revision, decided, result
        return cast(T, result)
