"""The real engine behind a simulated site, in memory, with the service's background work."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from allocator.engine import actions
from allocator.engine.assignments import Assignment, Content, Reason
from allocator.engine.batch import Batch
from allocator.engine.decisions import Decision
from allocator.engine.enrolment import enrol
from allocator.engine.kind import NoHistory
from allocator.engine.kinds import kind_of, needs_preparing
from allocator.engine.metrics.base import Results
from allocator.engine.reporting import count_silence, read_recorded, record
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.settings import Program
from allocator.engine.state import Queued, State
from allocator.simulation.memory_ledger import MemoryLedger
from allocator.simulation.site import Ruling

T = TypeVar("T")

_PACING_INTERVAL_MS = 60_000


class _Results(NoHistory, list[Results]):
    """A simulated site never changes its control, so every result counts."""

    def results(self, control_payload: str | None) -> Sequence[Results]:
        return self


class MemoryBackend:
    """One program, of any kind. `policies` are the thresholds that it has solved, oldest first."""

    def __init__(self, program: Program, seed: int) -> None:
        self.state = State.new(program, seed.to_bytes(16), 0)
        self.policies: list[SolvedPolicy] = []
        self._ledger = MemoryLedger()
        self._unread: list[Decision] = []
        self._keys = np.random.default_rng([seed, 2])
        self._history = _Results()
        self._now_ms = self._paced_ms = 0
        self._prepare()

    def pass_time(self, elapsed_ms: int) -> None:
        self._now_ms = elapsed_ms
        while self.state.is_due(elapsed_ms):
            self._apply(count_silence)
        if elapsed_ms - self._paced_ms >= _PACING_INTERVAL_MS:
            self._paced_ms = elapsed_ms
            self._prepare_if_stale()

    def submit(self, labels: dict[str, str]) -> None:
        self._apply(partial(actions.enqueue, count=len(labels)))
        self._ledger.queued.extend(Queued(candidate_id, "null") for candidate_id in labels)
        self._prepare_if_stale()

    def assign(self, first: int, count: int) -> tuple[Sequence[object], list[Content]]:
        # A server's keys are hashes of the visitors' ids, so random numbers serve as well.
        keys = self._keys.bit_generator.random_raw(count).view(np.int64).tolist()
        closed = kind_of(self.state.settings).closed_because(self.state)
        placed = [closed] * count if closed else self._apply(lambda batch: enrol(batch, keys, {}))
        runs, idle = self.state.runs, self.state.default(Reason.QUEUE_EMPTY)
        return placed, [
            (isinstance(each, Assignment) and runs[each.run].content_of(each.arm)) or idle
            for each in placed
        ]

    def report(self, outcomes: Sequence[tuple[Assignment, float]]) -> None:
        def work(batch: Batch) -> None:
            for assignment, value in outcomes:
                record(batch, assignment, 0, value)
            read_recorded(batch, {(each.run, each.position): each for each, _ in outcomes})

        self._apply(work)

    def read_log(self) -> list[Ruling]:
        unread, self._unread = self._unread, []
        return [
            Ruling(
                each.candidate_id,
                each.verdict,
                each.visitors,
                each.observations,
                each.policy.number if each.policy else 0,
                each.summary,
            )
            for each in unread
        ]

    def _prepare_if_stale(self) -> None:
        if needs_preparing(self.state):
            self._prepare()

    def _prepare(self) -> None:
        self._apply(kind_of(self.state.settings).prepare(self.state, self._history)())

    def _apply(self, work: Callable[[Batch], T]) -> T:
        """Do in memory what a server does in one transaction."""
        batch = Batch(self.state, self._ledger, self._now_ms)
        result, changes = work(batch), batch.changes
        self._ledger.apply(changes)
        self._unread += changes.decisions
        self.policies += [policy for policy, _ in changes.policies]
        for run in changes.ended:
            self._ledger.prune(run.number)
            # A shared control may never end, so what it has read is forgotten as it goes.
            for host in (each for each in self.state.runs.values() if each.members):
                self._ledger.prune(host.number, host.progress.resolved)
        for each in changes.decisions:
            if each.policy and each.observations:
                conditions = self.policies[each.policy.number - 1].conditions
                self._history.append(
                    conditions.results(each.observations, each.total, each.squares)
                )
        return result
