"""Searching and sorting a program's candidates, each with its result so far."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from scipy.optimize import brentq
from sqlalchemy import Connection

from allocator import limits, stats
from allocator.engine.assignments import CANDIDATE_ARM
from allocator.engine.candidates import CandidateState
from allocator.engine.metrics.observer import Observer
from allocator.engine.search.member import Member
from allocator.engine.search.run import SearchRun
from allocator.engine.search.running import candidate_runs
from allocator.engine.validation import encode_id
from allocator.errors import InvalidInput
from allocator.service.access import Caller
from allocator.service.candidates import CandidateView, describe_candidates
from allocator.service.core import Service
from allocator.service.results import Result, being_shown, lower_is_better, of_decision, of_running
from allocator.store import candidates, decisions, standings
from allocator.store.programs import StoredProgram
from allocator.store.standings import CandidateFilter, Order

_WORDS = 8


@dataclass(frozen=True, slots=True)
class Listing:
    rows: Sequence[tuple[CandidateView, Result | None]]
    matching: int
    """How many candidates there are on all the pages."""


async def browse_candidates(
    service: Service,
    caller: Caller,
    program_id: str,
    wanted: CandidateFilter,
    order: Order,
    places: range,
) -> Listing:
    """The candidates at these `places` of the sorted list, counting from 0."""
    caller.require("list_candidates", program_id)
    _check(wanted)

    def read(connection: Connection, program: StoredProgram) -> Listing:
        key = program.key
        if order in (Order.OLDEST, Order.NEWEST):
            ids = standings.by_age(connection, key, wanted, order, places.stop)
        else:
            ids = _by_result(connection, program, wanted, order, places.stop)
        shown = ids[places.start :]
        ended = decisions.of_candidates(connection, key, shown)
        results = {name: of_decision(each) for name, each in ended.items()}
        results |= of_running(program.state, set(shown))
        views = describe_candidates(connection, program, candidates.get_all(connection, key, shown))
        matching = len(ids) if len(ids) < places.stop else standings.count(connection, key, wanted)
        return Listing([(each, results.get(each.candidate_id)) for each in views], matching)

    return await service.view(program_id, read)


async def find_undecided(
    service: Service, caller: Caller, program_id: str, wanted: CandidateFilter, *, running: bool
) -> list[str]:
    """The ids of the queued candidates that match, and of the `running` ones if asked.

    The list is cut short only once it is longer than one action can take.
    """
    caller.require("list_candidates", program_id)
    _check(wanted)
    states = [CandidateState.QUEUED, *[CandidateState.RUNNING] * running]
    filters = [replace(wanted, state=each) for each in states if wanted.state in (None, each)]

    def read(connection: Connection, program: StoredProgram) -> list[str]:
        most = limits.PAGE_SIZE + 1
        found = (standings.by_age(connection, program.key, f, Order.OLDEST, most) for f in filters)
        return [candidate_id for each in found for candidate_id in each]

    return await service.view(program_id, read)


def _check(wanted: CandidateFilter) -> None:
    if wanted.words:
        encode_id(wanted.words, "search")
    if len(wanted.words.split()) > _WORDS:
        raise InvalidInput(f"search has more than {_WORDS} words", field="search")


def _by_result(
    connection: Connection, program: StoredProgram, wanted: CandidateFilter, order: Order, most: int
) -> list[str]:
    """The database sorts the decided candidates, and the running ones are merged in."""
    key, lower = program.key, lower_is_better(program.state.settings)
    figures = standings.by_result(connection, key, wanted, order, most, lower_is_better=lower)
    matching = standings.among(connection, key, wanted, being_shown(program.state))
    runs = (run for run in candidate_runs(program.state) if run.candidate_id in matching)
    results = {run.candidate_id: _outline(run) for run in runs}
    results |= of_running(program.state, matching - results.keys())
    for candidate_id, result in results.items():
        figure = result.merit(lower) if order is Order.BEST else result.visitors
        if figure is not None:
            figures[candidate_id] = figure
    ranked = sorted(figures, key=figures.__getitem__, reverse=True)
    if len(ranked) < most:
        oldest = standings.by_age(connection, key, wanted, Order.OLDEST, most)
        ranked += [each for each in oldest if each not in figures]
    return ranked[:most]


def _outline(run: SearchRun) -> Result:
    """Its result without the interval, which is most of the work and is not needed for sorting."""
    observer, (observations, total), progress = run.policy.observer, run.arrived, run.progress
    shares_control = isinstance(run, Member)
    visitors = progress.assigned_by_arm[CANDIDATE_ARM] if shares_control else progress.assigned
    return Result(visitors, _estimate(observer, observations, total) if observations else None)


# Candidates that started together often have the same evidence.
@lru_cache(maxsize=4096)
def _estimate(observer: Observer, observations: int, total: float) -> float:
    """The lift, or else the mean."""
    belief = observer.problem.prior.update(observations, total)
    lift = observer.lift_at(_rough_median(belief))
    return observer.as_stated(belief.mean) if lift is None else lift


def _rough_median(belief: stats.Prior) -> float:
    """Finer than any page shows it, in a third of a mixture's time for an exact quantile."""
    # Every distribution has its median within one standard deviation of its mean.
    mean, reach = belief.mean, 2 * belief.sd
    ends = mean - reach, mean + reach
    return float(brentq(lambda x: belief.cdf(x) - 0.5, *ends, xtol=1e-4 * reach))
