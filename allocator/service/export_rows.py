"""The columns of an export of assignments, as an Arrow table. `docs/export.md` describes them."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from allocator.engine.settings import Program
from allocator.store.erasure import NOBODY
from allocator.store.export import Stretch

_RESOLUTIONS = pa.array(["unresolved", "resolved", "voided", "uncounted"])
_UNRESOLVED, _RESOLVED, _VOIDED, _UNCOUNTED = range(4)


def table_of(program: Program, stretches: Iterable[Stretch]) -> pa.Table:
    # The prefixes keep a user's name for a goal or an attribute from clashing with a column's.
    numbers = [_goal_column(program, goal_id) for goal_id in program.kind.metrics]
    numbers += [f"covariate_{attribute}" for attribute in program.kind.covariates]
    schema = pa.schema(
        {
            "assignment_id": pa.string(),
            "visitor_hash": pa.string(),
            "run": pa.int64(),
            "position": pa.int64(),
            "assign_time": pa.timestamp("ms", "UTC"),
            "candidate_id": pa.string(),
            "control": pa.bool_(),
            "resolution": pa.string(),
        }
        | dict.fromkeys(numbers, pa.float64())
    )
    batches = [pa.record_batch(_columns(each), schema) for each in stretches]
    return pa.Table.from_batches(batches, schema).combine_chunks()


def to_stream(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def _goal_column(program: Program, goal_id: str) -> str:
    """A ratio has no value for one visitor, so its column says what it holds instead."""
    goals = program.ab_test.goals if program.ab_test else ()
    if denominator := next((each.denominator for each in goals if each.goal_id == goal_id), None):
        return f"numerator_{goal_id}_per_{denominator}"
    return f"outcome_{goal_id}" if goal_id else "outcome"


def _columns(stretch: Stretch) -> list[object]:
    assignments, arms = stretch.assignments, list(stretch.arms.values())
    places = {arm: place for place, arm in enumerate(stretch.arms)}
    arm_places = np.array([places[each.arm] for each in assignments])
    positions = np.array([each.position for each in assignments])

    unread = _UNCOUNTED if stretch.has_ended else _UNRESOLVED
    resolutions = np.where(positions < stretch.progress.resolved, _RESOLVED, unread)
    for start, stop in stretch.progress.voided:
        resolutions[(start <= positions) & (positions < stop)] = _VOIDED
    outcomes = np.array([each.values for each in assignments], float)
    silent = np.isnan(outcomes) & (resolutions == _RESOLVED)[:, None]
    outcomes[silent] = np.array([arm.silence for arm in arms])[arm_places][silent]
    covariates = np.array([each.covariates for each in assignments], float)

    return [
        [each.assignment_id for each in assignments],
        [_hash_text(each.visitor) for each in assignments],
        np.full(len(assignments), assignments[0].run),
        positions,
        np.array([each.deadline_ms for each in assignments]) - stretch.window_ms,
        pa.array([arm.content.candidate_id for arm in arms]).take(arm_places),
        np.array([arm.content.control for arm in arms])[arm_places],
        _RESOLUTIONS.take(resolutions),
        *(pa.array(column, mask=np.isnan(column)) for column in (*outcomes.T, *covariates.T)),
    ]


def _hash_text(visitor: int) -> str | None:
    """It is text because spreadsheets and JavaScript would round a number of 64 bits."""
    return None if visitor == NOBODY else visitor.to_bytes(8, signed=True).hex()
