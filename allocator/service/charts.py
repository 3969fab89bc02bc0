"""What the dashboard draws: each run's evidence as it grew."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import JsonValue
from sqlalchemy import Connection

from allocator.engine.ab.results import AbTestResults, Comparison
from allocator.engine.ab.settings import AbTest, Goal
from allocator.engine.search.policy import SolvedPolicy
from allocator.engine.search.run import Provisional, SearchRun
from allocator.engine.search.running import candidate_runs, shared_runs
from allocator.engine.state import State
from allocator.engine.validation import encode_id
from allocator.errors import NotFound
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.promotions import outdated
from allocator.service.results import Result, of_posterior, of_run
from allocator.service.statistics import load_test
from allocator.store import candidates, decisions
from allocator.store.programs import StoredProgram, key_of, load_run


@dataclass(frozen=True, slots=True)
class Standing:
    """Where a search's candidate stands."""

    candidate_id: str
    payload: JsonValue
    policy: SolvedPolicy
    observations: int
    result: Result
    """From `provisional` if there is one, and otherwise from the observations."""
    chance: float | None
    """That it meets the target, from the same evidence."""
    provisional: Provisional | None = None
    reports_waiting: int = 0
    """Outcomes that have arrived, and count once those of earlier visitors are known."""
    rest: str = ""
    """Why it takes no new visitors: "resting", or "waiting" for a place after a rest."""

    @property
    def target(self) -> float:
        """What its estimate must pass, in the same unit."""
        observer = self.policy.observer
        threshold = observer.problem.threshold
        if self.result.is_lift:
            return observer.lift_at(threshold) or 0
        return observer.as_stated(threshold)


@dataclass(frozen=True, slots=True)
class Ranking:
    """A search's running candidates, with the likeliest winners first."""

    rows: Sequence[Standing]
    running: int
    waiting: int
    control_share: float | None
    """Of the visitors who now go to a shared control or its candidates, the control's part."""
    policy: SolvedPolicy
    """The one that the next candidate will start with."""


@dataclass(frozen=True, slots=True)
class Path:
    """A search's candidate, on its way between its thresholds."""

    standing: Standing
    points: Sequence[tuple[int, float]]
    """Observations and their total, from none to the latest."""
    counted: Standing
    """From the observations alone."""


@dataclass(frozen=True, slots=True)
class Trend:
    """An A/B test, with the course of its comparisons on one goal."""

    test: AbTest
    goal: Goal
    results: AbTestResults
    looks: dict[str, list[tuple[int, Comparison]]]
    """For each variant: the test's resolved visitors and the comparison then, up to now."""


async def rank_running(
    service: Service, caller: Caller, program_id: str, most: int | None = None
) -> Ranking:
    """The `most` running candidates that are likeliest to meet the target, or all of them."""
    caller.require("list_candidates", program_id)

    def read(connection: Connection, program: StoredProgram) -> Ranking:
        runs = sorted(candidate_runs(program.state), key=_chance, reverse=True)
        waiting = sum(_rest(run) == "waiting" for run in runs)
        assert program.state.policy
        rows, share = list(map(_standing, runs[:most])), _control_share(program.state)
        return Ranking(rows, len(runs), waiting, share, program.state.policy)

    return await service.view(program_id, read)


def _control_share(state: State) -> float | None:
    """Each shared control gets visitors in proportion to the members that take them."""
    members = (host.members.values() for host in shared_runs(state))
    hosts = [[member.weight for member in each if member.is_taking] for each in members]
    taking = sum(map(len, hosts))
    return sum(len(weights) / (1 + sum(weights)) for weights in hosts) / taking if taking else None


def _chance(run: SearchRun) -> float:
    """The probability in its standing, or -1. The interval costs far more, so it is left out."""
    observations, total = run.arrived
    return run.policy.observer.problem.probability(observations, total) if observations else -1


def _rest(run: SearchRun) -> str:
    if run.is_resting:
        return "resting"
    return "" if run.is_taking else "waiting"


def _counted(run: SearchRun, visitors: int) -> Standing:
    tally, policy, payload = run.tally, run.policy, json.loads(run.contents[-1].payload)
    posterior = policy.posterior(tally.observations, tally.total)
    result = of_posterior(visitors, posterior)
    chance = posterior.probability if posterior else None
    return Standing(run.candidate_id, payload, policy, tally.observations, result, chance)


def _standing(run: SearchRun) -> Standing:
    chance, payload = _chance(run), json.loads(run.contents[-1].payload)
    return Standing(
        *(run.candidate_id, payload, run.policy, run.tally.observations, of_run(run)),
        chance if chance >= 0 else None,
        run.provisional,
        run.progress.reported_ahead,
        _rest(run),
    )


async def get_path(
    service: Service, caller: Caller, program_id: str, candidate_id: str
) -> Path | None:
    """None for a candidate that has not run in a search."""
    caller.require("get_candidate", program_id)
    encode_id(candidate_id, "candidate_id")

    def read(connection: Connection, program: StoredProgram) -> Path | None:
        key = program.key
        decision = decisions.of_candidates(connection, key, [candidate_id]).get(candidate_id)
        live = [run for run in candidate_runs(program.state) if run.candidate_id == candidate_id]
        if live:
            run = live[0]
        elif decision and decision.run and decision.policy:
            ended = load_run(connection, program, decision.run)
            assert isinstance(ended, SearchRun)
            run = ended
        else:
            return None
        marks = (point.evidence for point in decisions.path(connection, key, [run.number]))
        totals = {0: 0.0} | {mark["observations"]: mark["total"] for mark in marks}
        latest = run.tally.observations, run.tally.total
        points = list((totals | dict([latest])).items())
        counted = _counted(run, run.progress.assigned if live else run.progress.resolved)
        return Path(_standing(run) if live else counted, points, counted)

    return await service.view(program_id, read)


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
        return Trend(run.test, goal, results, looks)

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


async def find_outdated(
    service: Service, caller: Caller, program_id: str, candidate_ids: Sequence[str]
) -> set[str]:
    """Those of a few discoveries that were measured against an earlier default."""
    caller.require("get_candidate", program_id)

    def read(connection: Connection, program: StoredProgram) -> set[str]:
        rows = candidates.get_all(connection, program.key, candidate_ids)
        return outdated(connection, program, rows)

    return await service.view(program_id, read)
