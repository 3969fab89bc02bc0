"""One program within one transaction: its state, the engine's batch, and the writing of both."""

import json
from collections import defaultdict

from sqlalchemy import Connection, bindparam, insert, update

from allocator.engine.batch import Batch
from allocator.engine.candidates import CandidateState
from allocator.store import audit, candidates, decisions, tables
from allocator.store.directory import Entry, replace_entry
from allocator.store.ledger import Sql, StoredLedger, write_state
from allocator.store.programs import StoredProgram, update_settings
from allocator.store.runs import PROGRESS, insert_policy, run_row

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
        self._entry = Entry.of(self.state) if program.version else Entry()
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
        self._write_rare_changes()
        write_state(self._sql, self.key, state.phase.value, state.due_ms, self.program.save())

    def _write_rare_changes(self) -> None:
        """Most batches have none of these, so they can afford to go through SQLAlchemy."""
        connection, key = self.connection, self.key
        changes, now_ms = self.batch.changes, self.batch.now_ms
        if changes.new_default:
            update_settings(connection, self.program, self.state.settings)
        replace_entry(connection, key, self._entry, Entry.of(self.state))
        for action, detail in changes.audited:
            self.audit("service", action, detail)
        for policy, solution in changes.policies:
            insert_policy(connection, key, policy, solution)
        if changes.added:
            first = self.state.counts.submitted - len(changes.added) + 1
            rows = [each._asdict() for each in changes.added]
            candidates.add(connection, key, rows, CandidateState.RUNNING, first, now_ms)
        if changes.started:
            rows = [run_row(key, run, now_ms) for run in changes.started]
            connection.execute(insert(tables.runs), rows)
        if changes.decisions:
            rows = [decisions.to_row(key, decision) for decision in changes.decisions]
            connection.execute(insert(tables.decisions), rows)

        alike = defaultdict(list)
        for candidate_id, standing in changes.moved.items():
            alike[tuple(standing.items())].append(candidate_id)
        for values, candidate_ids in alike.items():
            candidates.change(connection, key, candidate_ids, **dict(values))

        if changes.ended:
            ended = {"key": key, "now_ms": now_ms}
            connection.execute(
                _END_RUN,
                [
                    ended | {"run": run.number, "last": PROGRESS.dump_json(run.save()).decode()}
                    for run in changes.ended
                ],
            )
