"""What a new program can learn from the A/B tests that its database has seen end."""

import json
from collections.abc import Sequence
from contextlib import suppress

from sqlalchemy import Connection, select

from allocator.engine.ab.run import AbRun
from allocator.engine.kind import NoHistory
from allocator.engine.runs import RunRecord
from allocator.errors import AllocatorError
from allocator.stats.ab.shrinking import PastLift
from allocator.store.runs import PROGRESS
from allocator.store.tables import programs, runs

# The latest tests say the most about the next one, and reading them stays quick.
_MOST_TESTS = 200


class EarlierPrograms(NoHistory):
    """The history of a program that is about to be created: it has only the others'."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def past_lifts(self) -> Sequence[PastLift]:
        # An A/B program has one run. A confirmation, which tests a known winner, is never run 1.
        # Naming the programs lets the database go by the key, past a search's thousands of runs.
        query = (
            select(*runs.c["number", "window_ms", "control_payload", "test", "progress"])
            .where(runs.c.program.in_(select(programs.c.program)), runs.c.number == 1)
            .where(runs.c.end_ms.is_not(None), runs.c.test.contains('"design"'))
            .order_by(runs.c.end_ms.desc(), runs.c.program.desc())
            .limit(_MOST_TESTS)
        )
        lifts = []
        for number, window_ms, control, test, progress in self._connection.execute(query):
            # A test that a newer release stored must not keep this one from being created.
            with suppress(AllocatorError, LookupError, TypeError, ValueError):
                record = RunRecord(number, window_ms, control, definition=json.loads(test))
                run = AbRun.restore(record)(PROGRESS.validate_json(progress))
                assert isinstance(run, AbRun)
                lifts += run.monitor.past_lifts()
        return lifts
