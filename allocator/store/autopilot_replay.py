"""An autopilot's proofs, computed afresh from its stored periods and assignments.

What steers traffic depends on timing, and is taken as stored: the shares, the caps, which tests
were opened at which level, and the retirements. Every promotion, every stop for harm and the gain
must follow from the assignments.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from itertools import islice

from sqlalchemy import Connection, select

from allocator.engine.assignments import Assignment
from allocator.engine.autopilot.host import CHRONICLE, PROOFS, Host
from allocator.engine.autopilot.periods import Period
from allocator.engine.autopilot.proofs import Proofs
from allocator.engine.autopilot.results import Proof
from allocator.engine.causes import Cause
from allocator.engine.decisions import Decision, Verdict
from allocator.store import decisions
from allocator.store.replays import compare
from allocator.store.tables import runs

_PAGE = 5000


class AutopilotReplay:
    """`logged` are the decisions on the host's members."""

    def __init__(self, connection: Connection, key: int, host: Host, now_ms: int) -> None:
        self._connection, self._key, self.host, self._now_ms = connection, key, host, now_ms
        self._periods = [
            Period.restored(each.evidence)
            for each in decisions.path(connection, key, [host.number])
        ]
        self.logged: list[Decision] = []
        self.pruned_decisions = 0

    def differences(self, first: int, assignments: Iterator[Assignment]) -> Iterator[str]:
        """`first` is the earliest position that has not been pruned."""
        host, (start, proofs) = self.host, self._starting_point(first)
        for each in self.logged:
            claims = each.verdict is Verdict.DISCOVERED or each.cause in (
                Cause.GUARDRAIL,
                Cause.FADED,
            )
            if claims and not each.proof:
                yield f"decision {each.sequence} has no proof"
        proven = [(each, each.proof) for each in self.logged if each.proof]
        self.pruned_decisions = sum(proof.position < start for _, proof in proven)
        positions, found = {proof.position for _, proof in proven}, list[Proof]()
        names = self._names()
        while page := list(islice(assignments, _PAGE)):
            if fault := self._fault_in(page, first):
                yield fault
                return
            first += len(page)
            counted = [
                each
                for each in page
                if start <= each.position < host.progress.resolved
                and not host.is_void(each.position)
            ]
            found += [
                each.proof(host.settings, names.get(each.arm, ""), names.get(each.rival, ""))
                for each in proofs.read(counted, self._periods, host.settings)
                if each.position in positions
            ]
        for decision, proof in proven:
            stored = asdict(replace(proof, changed_default=False))
            follows = any(not any(compare(stored, asdict(each))) for each in found)
            named = decision.candidate_id == (proof.candidate_id or proof.rival_id)
            if proof.position >= start and not (follows and named):
                yield f"decision {decision.sequence} does not follow from the assignments"
        yield from islice(compare(*map(PROOFS.dump_python, (host.memory.proofs, proofs))), 1)

    def _starting_point(self, first: int) -> tuple[int, Proofs]:
        """The beginning, or after pruning the earliest stored proofs that the rest can extend."""
        if not first:
            return 0, Proofs()
        for each in decisions.path(self._connection, self._key, [CHRONICLE]):
            if each.evidence.get("resolved", -1) >= first:
                return each.evidence["resolved"], PROOFS.validate_python(each.evidence["proofs"])
        return self.host.progress.resolved, self.host.memory.proofs

    def _names(self) -> dict[int, str]:
        """The candidate in each arm that the autopilot has ever had."""
        query = select(runs.c.number, runs.c.candidate_id).where(runs.c.program == self._key)
        rows = self._connection.execute(query)
        return {number - self.host.number + 1: name or "" for number, name in rows}

    def _fault_in(self, page: Sequence[Assignment], first: int) -> str:
        host = self.host
        for position, each in enumerate(page, first):
            if each.position != position:
                return f"assignment {position} is missing"
            if not Period.at(self._periods, position).weight_of.get(each.arm):
                return f"assignment {position} went to an arm that took no visitors"
            waiting = None in each.values and each.deadline_ms > self._now_ms
            if waiting and position < host.progress.resolved and not host.is_void(position):
                return f"assignment {position} was counted before it was resolved"
        return ""
