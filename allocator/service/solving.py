"""New thresholds: solved on a worker thread, then put in force by a transaction."""

from dataclasses import dataclass

from allocator import stats
from allocator.engine.search import pacing
from allocator.engine.search.policy import Conditions, SolvedPolicy
from allocator.engine.search.settings import Search
from allocator.service.core import Service
from allocator.store.programs import insert_policy
from allocator.store.transaction import Transaction


@dataclass(frozen=True, slots=True)
class Solved:
    search: Search
    conditions: Conditions
    solution: stats.Solution
    stored: bytes

    def install(self, transaction: Transaction) -> SolvedPolicy:
        """Candidates that start from now on get these thresholds."""
        state = transaction.state
        number = state.policy.number + 1 if state.policy else 1
        state.policy = SolvedPolicy(number, self.search, self.conditions, self.solution)
        insert_policy(transaction.connection, transaction.key, state.policy, self.stored)
        return state.policy


async def solve(service: Service, search: Search, conditions: Conditions) -> Solved:
    def work() -> Solved:
        stored = pacing.solve(search, conditions).to_bytes()
        # Read back, so that this server uses exactly what a restart or another server would.
        return Solved(search, conditions, stats.Solution.from_bytes(stored), stored)

    return await service.solves.run(work)
