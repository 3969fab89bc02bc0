"""The real engine behind a simulated site, in memory, with the service's background work."""

from collections.abc import Sequence

from allocator.engine import actions
from allocator.engine.assignments import Outcome
from allocator.engine.batch import Batch
from allocator.engine.decisions import Decision
from allocator.engine.enrolment import assign
from allocator.engine.reporting import count_silence, report
from allocator.engine.search import pacing
from allocator.engine.search.policy import Conditions, SolvedPolicy
from allocator.engine.settings import Program
from allocator.engine.state import Queued, State
from allocator.simulation.memory_ledger import MemoryLedger
from allocator.simulation.site import Ruling

_PACING_INTERVAL_MS = 60_000


class MemoryBackend:
    """One search. `policies` are the thresholds that it has solved, oldest first."""

    def __init__(self, program: Program, seed: int) -> None:
        self.state = State.new(program, seed.to_bytes(16), 0)
        self._search = actions.require_search(self.state)
        self.policies: list[SolvedPolicy] = []
        self._ledger = MemoryLedger()
        self._unread: list[Decision] = []
        self._now_ms = self._paced_ms = 0
        self._solve(self._conditions())

    def pass_time(self, elapsed_ms: int) -> None:
        self._now_ms = elapsed_ms
        while (due_ms := self.state.due_ms) is not None and due_ms <= elapsed_ms:
            batch = self._begin()
            count_silence(batch)
            self._commit(batch)
        if elapsed_ms - self._paced_ms >= _PACING_INTERVAL_MS:
            self._paced_ms = elapsed_ms
            if pacing.is_stale(self.policies[-1], conditions := self._conditions()):
                self._solve(conditions)

    def submit(self, labels: dict[str, str]) -> None:
        actions.enqueue(self._begin(), len(labels))
        self._ledger.queued.extend(Queued(candidate_id, "null") for candidate_id in labels)

    def assign(self, visitor_ids: Sequence[str]) -> list[tuple[str, str, bool]]:
        batch = self._begin()
        answers = assign(batch, visitor_ids)
        self._commit(batch)
        return [(name, content.candidate_id, content.control) for name, content in answers]

    def report(self, outcomes: Sequence[tuple[str, float]]) -> None:
        batch = self._begin()
        report(batch, [Outcome("", value, assignment_id) for assignment_id, value in outcomes])
        self._commit(batch)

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

    def _begin(self) -> Batch:
        return Batch(self.state, self._ledger, self._now_ms)

    def _commit(self, batch: Batch) -> None:
        self._ledger.apply(batch.changes)
        self._unread += batch.changes.decisions
        for run in batch.changes.ended:
            self._ledger.prune(run.number)

    def _conditions(self) -> Conditions:
        return pacing.measure(self.state.settings, self.state.meter, self.state.counts.queued)

    def _solve(self, conditions: Conditions) -> None:
        solution = pacing.solve(self._search, conditions)
        self.state.policy = SolvedPolicy(len(self.policies) + 1, self._search, conditions, solution)
        self.policies.append(self.state.policy)
