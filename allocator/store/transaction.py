"""One program within one transaction: its state, the engine's batch, and the writing of both."""

import json
from collections import defaultdict

from sqlalchemy import Connection, bindparam, insert, update

from allocator.engine.ab.run import AbRun
from allocator.engine.batch import Batch
from allocator.engine.decisions import Verdict
from allocator.engine.search.run import SearchRun
from allocator.store import audit, candidates, decisions, tables
from allocator.store.candidates import CandidateState, ConfirmationState
from allocator.store.ledger import Sql, StoredLedger, write_state
from allocator.store.programs import PROGRESS, StoredProgram, run_row

_END_RUN = (
    update(tables.runs)
    .where(tables.runs.c.program == bindparam("key"), tables.runs.c.number == bindparam("run"))
    .values(end_ms=bindparam("now_ms"), progress=bindparam("last"))
)


class Transaction:
    def __init__(self, connection: Connection, program: StoredProgram, now_ms: int) -> None:
        self.connection = connection
        self.program = program
        self.key = program.key
        self.state = program.state
        self._sql = Sql(connection)
        self._ledger = StoredLedger(self._sql, self.key, len(self.state.settings.metrics))
        self.batch = Batch(self.state, self._ledger, now_ms)

    def audit(self, actor: str, action: str, detail: str = "") -> None:
        program_id = self.state.settings.program_id
        audit.record(self.connection, self.batch.now_ms, actor, action, program_id, detail)

    def write(self) -> None:
        """Store the batch's changes and the new state. The caller commits."""
        changes, state = self.batch.changes, self.state
        self._ledger.write(changes, self.batch.now_ms)
        self._sql.run_on_rows(
            "INSERT INTO checkpoints (program, run, resolved, time_ms, evidence)"
            " SELECT ?, run, resolved, time_ms, evidence FROM given",
            "run int4, resolved int8, time_ms int8, evidence text",
            [(*point[:3], json.dumps(point.evidence)) for point in changes.checkpoints],
            self.key,
        )
        if changes.started:
            self._write_starts()
        if changes.decisions:
            self._write_decisions()
        write_state(self._sql, self.key, state.phase.value, state.due_ms, self.program.save())

    def _write_starts(self) -> None:
        connection, key, started = self.connection, self.key, self.batch.changes.started
        rows = [run_row(key, run, self.batch.now_ms) for run in started]
        connection.execute(insert(tables.runs), rows)
        dequeued = [run.candidate_id for run in started if isinstance(run, SearchRun)]
        candidates.change(connection, key, dequeued, state=CandidateState.RUNNING.value)
        for run in started:
            if isinstance(run, AbRun) and run.confirmation:
                candidates.change(
                    connection,
                    key,
                    [run.test.variants[0].candidate_id],
                    confirmation=ConfirmationState.RUNNING.value,
                    confirmation_run=run.number,
                )

    def _write_decisions(self) -> None:
        connection, key, changes = self.connection, self.key, self.batch.changes
        rows = [decisions.to_row(key, decision) for decision in changes.decisions]
        connection.execute(insert(tables.decisions), rows)

        updates = defaultdict(list)
        for decision in changes.decisions:
            if not decision.confirms_sequence:
                change = "state", decision.verdict.value
            elif decision.verdict is Verdict.DISCOVERED:
                change = "confirmation", ConfirmationState.CONFIRMED.value
            else:
                change = "confirmation", ConfirmationState.NOT_CONFIRMED.value
            updates[change].append(decision.candidate_id)
        for (column, value), candidate_ids in updates.items():
            candidates.change(connection, key, candidate_ids, **{column: value})

        if changes.ended:
            ended = {"key": key, "now_ms": self.batch.now_ms}
            connection.execute(
                _END_RUN,
                [
                    ended | {"run": run.number, "last": PROGRESS.dump_json(run.save()).decode()}
                    for run in changes.ended
                ],
            )
