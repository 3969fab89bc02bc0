"""The engine's `History`: what is stored of a program, read from one snapshot."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from sqlalchemy import Connection

from allocator.engine.kind import NoHistory
from allocator.engine.metrics.base import Results
from allocator.engine.runs import Run
from allocator.store import decisions
from allocator.store.programs import StoredProgram, load_run

T = TypeVar("T")

Recollections = dict[tuple[int, str], tuple[int, int, Any]]
"""By program and name: the revision and the count of observations at the time, and the result."""

# Work on a whole log is done again when the evidence has grown by this factor.
_GROWTH = 1.1


class StoredHistory(NoHistory):
    def __init__(
        self,
        connection: Connection,
        program: StoredProgram,
        recollections: Recollections | None = None,
    ) -> None:
        self._connection = connection
        self._program = program
        self._recollections = {} if recollections is None else recollections

    def run(self, number: int) -> Run:
        return load_run(self._connection, self._program, number)

    def results(self, control_payload: str | None) -> Sequence[Results]:
        return decisions.tallies(self._connection, self._program.key, control_payload)

    def recall(self, name: str, work: Callable[[], T]) -> T:
        program, observed = self._program, self._program.state.meter.observations
        revision, then, result = self._recollections.get((program.key, name), (-1, 0, None))
        if revision != program.revision or observed > _GROWTH * then:
            result = work()
            self._recollections[program.key, name] = program.revision, observed, result
        return cast(T, result)
