"""What the dashboard draws: each run's evidence as it grew."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from pydantic import JsonValue
from sqlalchemy import Connection

from allocator.engine.ab.results import AbTestResults, Comparison
from allocator.engine.ab.settings import AbTest, Goal
from allocator.engine.decisions import to_time
from allocator.engine.search.policy import Posterior, SolvedPolicy
from allocator.engine.search.run import SearchRun
from allocator.engine.search.running import candidate_runs
from allocator.engine.validation import encode_id
from allocator.errors import NotFound
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.statistics import load_test
from allocator.store import candidates, decisions
from allocator.store.programs import StoredProgram, key_of, load_run


@dataclass(frozen=True, slots=True)
class Path:
    """A search's candidate, on its way between its thresholds."""

    candidate_id: str
    payload: JsonValue
    visitors: int
    policy: SolvedPolicy
    posterior: Posterior | None
    points: Sequence[tuple[int, float]]
    """Observations and their total, from none to the latest."""


@dataclass(frozen=True, slots=True)
class Trend:
    """An A/B test, with the course of its comparisons on one goal."""

    test: AbTest
    goal: Goal
    results: AbTestResults
    looks: dict[str, list[tuple[int, Comparison]]]
    """For each variant: the test's resolved visitors and the comparison then, up to now."""
    start_time: datetime | None
    """Of the first look."""
    control_payload: JsonValue


async def list_paths(
    service: Service, caller: Caller, program_id: str, start: int, count: int
) -> tuple[list[Path], int]:
    """Some of the running candidates, longest running first, and how many there are."""
    caller.require("list_candidates", program_id)

    def read(connection: Connection, program: StoredProgram) -> tuple[list[Path], int]:
        runs = candidate_runs(program.state)
        return _paths(connection, program, runs[start : start + count]), len(runs)

    return await service.view(program_id, read)


async def get_path(
    service: Service, caller: Caller, program_id: str, candidate_id: str
) -> Path | None:
    """None for a candidate that has not run in a search."""
    caller.require("get_candidate", program_id)
    encode_id(candidate_id, "candidate_id")

    def read(connection: Connection, program: StoredProgram) -> Path | None:
        runs = program.state.every_run()
        decision = decisions.of_candidates(connection, program.key, [candidate_id]).get(
            candidate_id
        )
        if decision and decision.run:
            runs = [load_run(connection, program, decision.run)]
        own = [r for r in runs if isinstance(r, SearchRun) and r.candidate_id == candidate_id]
        return next(iter(_paths(connection, program, own)), None)

    return await service.view(program_id, read)


def _paths(connection: Connection, program: StoredProgram, runs: Sequence[SearchRun]) -> list[Path]:
    totals = {run.number: {0: 0.0} for run in runs}
    for point in decisions.path(connection, program.key, list(totals)):
        totals[point.run][point.evidence["observations"]] = point.evidence["total"]
    return [
        Path(
            run.candidate_id,
            json.loads(run.contents[-1].payload),
            run.progress.assigned,
            run.policy,
            run.policy.posterior(run.tally.observations, run.tally.total),
            list((totals[run.number] | {run.tally.observations: run.tally.total}).items()),
        )
        for run in runs
    ]


async def get_trend(
    service: Service, caller: Caller, program_id: str, candidate_id: str = "", goal_id: str = ""
) -> Trend:
    """An A/B program's test, or in a search this discovery's confirmation."""
    caller.require("get_ab_test_results", program_id)

    def read(connection: Connection, program: StoredProgram) -> Trend:
        run = load_test(connection, program, candidate_id)
        goal = next((each for each in run.test.goals if goal_id in ("", each.goal_id)), None)
        if goal is None:
            raise NotFound(f"the test has no goal {goal_id[:64]!r}")
        results = run.monitor.results()
        points = decisions.path(connection, program.key, [run.number])
        past = [
            (point.resolved, Comparison(**each))
            for point in points
            for each in point.evidence["comparisons"]
            if each["goal_id"] == goal.goal_id
        ]
        now = [(run.progress.resolved, c) for c in results.comparisons if c.goal_id == goal.goal_id]
        looks: dict[str, list[tuple[int, Comparison]]] = {}
        for visitors, comparison in past + now:
            own = looks.setdefault(comparison.candidate_id, [])
            # A variant that has ended stands still while the others go on.
            if own and own[-1][1].observations == comparison.observations:
                visitors = own.pop()[0]
            own.append((visitors, comparison))
        start_time = to_time(points[0].time_ms) if points else None
        return Trend(
            run.test, goal, results, looks, start_time, json.loads(run.contents[0].payload)
        )

    return await service.view(program_id, read)


async def get_payloads(
    service: Service, caller: Caller, program_id: str, candidate_ids: Sequence[str]
) -> dict[str, JsonValue]:
    """People know a candidate by what it shows, and a decision holds only its id."""
    caller.require("get_candidate", program_id)

    def read(connection: Connection) -> dict[str, JsonValue]:
        found = candidates.payloads(connection, key_of(connection, program_id), candidate_ids)
        return {candidate_id: json.loads(text) for candidate_id, text in found.items()}

    return await service.read(read)
