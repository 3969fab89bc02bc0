"""What about a program needs a person's attention."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum, auto

from sqlalchemy import Connection

from allocator.engine.ab.run import AbRun
from allocator.engine.assignments import CANDIDATE_ARM
from allocator.engine.metrics.base import Results
from allocator.engine.search import pacing
from allocator.engine.search.run import SearchRun
from allocator.engine.state import Phase, State
from allocator.stats.prior_check import Misfit, check_prior
from allocator.store import decisions
from allocator.store.programs import StoredProgram, load_run

_DRY_DAYS = 3
_FEWEST_SILENT_VISITORS = 100
# A silence this many times the usual gap between outcomes has a chance of 1 in 22,000.
_USUAL_GAPS = 10
_RECHECK_GROWTH = 1.1


class WarningKind(StrEnum):
    QUEUE_RUNNING_DRY = auto()
    NO_OUTCOMES = auto()
    SAMPLE_RATIO_MISMATCH = auto()
    PRIOR_MISFIT = auto()


@dataclass(frozen=True, slots=True)
class ProgramWarning:
    kind: WarningKind
    message: str


class PriorChecks:
    """A check reads a program's whole log, so its result is kept until the log has grown."""

    def __init__(self) -> None:
        self._results: dict[int, tuple[int, int, Misfit | None]] = {}

    def misfit(self, connection: Connection, program: StoredProgram) -> Misfit | None:
        search, decided = program.state.settings.search, program.state.counts.decisions
        if search is None or not decided:
            return None
        revision, checked, misfit = self._results.get(program.key, (-1, 0, None))
        if revision != program.revision or decided > _RECHECK_GROWTH * checked:
            rows = results_so_far(connection, program)
            n, total, _, multiplicity = zip(*rows, strict=True) if rows else [()] * 4
            misfit = check_prior(search.problem.prior, n, total, multiplicity).misfit if n else None
            self._results[program.key] = program.revision, decided, misfit
        return misfit


def results_so_far(connection: Connection, program: StoredProgram) -> list[Results]:
    """Observations, total, squares, and how many candidates stand so.

    Poor candidates are decided first, so without the running ones the rest would look too poor.
    """
    running = [
        Results(run.tally.observations, run.tally.total, run.tally.squares, 1)
        for run in _search_runs(program.state)
        if run.tally.observations
    ]
    return decisions.tallies(connection, program.key) + running


def queue_days(state: State) -> float | None:
    """How long the queued and running candidates should last."""
    search, policy = state.settings.search, state.policy
    if not (search and policy):
        return None
    supply = pacing.supply_of(state.settings, state.meter)
    scale = pacing.visitors_per_observation(search, state.meter)
    if supply is None or scale is None:
        return None
    each = policy.solution.performance.observations_per_candidate + policy.conditions.stranded
    observations = state.counts.queued * each + sum(run.remaining for run in _search_runs(state))
    return 7 * observations * scale / supply.visitors_per_week


def warnings_of(
    connection: Connection, program: StoredProgram, checks: PriorChecks
) -> Iterator[ProgramWarning]:
    state = program.state
    if state.phase is Phase.ARCHIVED:
        return
    if message := _queue_trouble(state):
        yield ProgramWarning(WarningKind.QUEUE_RUNNING_DRY, message)
    if silent := _silent_visitors(state):
        yield ProgramWarning(
            WarningKind.NO_OUTCOMES,
            f"The last {silent:,} visitors' windows ended without one outcome. Check that routers "
            "report outcomes, and within the window: silence counts against candidates.",
        )
    if _is_mismatched(connection, program):
        yield ProgramWarning(
            WarningKind.SAMPLE_RATIO_MISMATCH,
            "The arms' reported visitors differ from the intended split by more than chance. "
            "One arm may be losing reports, so distrust the results until you know why.",
        )
    if misfit := checks.misfit(connection, program):
        yield ProgramWarning(
            WarningKind.PRIOR_MISFIT,
            f"The results so far say that the prior is {misfit}, and the bound on false "
            "discoveries rests on it. Fit a prior to this program's history, and update it.",
        )


def _search_runs(state: State) -> list[SearchRun]:
    return [run for run in state.runs.values() if isinstance(run, SearchRun)]


def _queue_trouble(state: State) -> str:
    if not state.settings.search or state.phase is not Phase.ACTIVE:
        return ""
    if not state.counts.queued and not _search_runs(state):
        left = "only confirmations are running" if state.runs else "everyone sees the default"
        return f"The search has no candidates, so {left}. Submit some."
    days = queue_days(state)
    if days is not None and days < _DRY_DAYS:
        left = "less than a day" if days < 1 else f"about {days:.1f} days"
        return f"The candidates will last {left}. Submit more."
    return ""


def _silent_visitors(state: State) -> int:
    """The visitors resolved since the last outcome, if they are too many to be chance."""
    counts, search = state.counts, state.settings.search
    silent = counts.visitors_since_outcome - sum(run.unresolved for run in state.runs.values())
    if counts.outcomes:
        usual_gap = (counts.visitors - counts.visitors_since_outcome) / counts.outcomes
    elif search and search.metric.sd_follows_mean:
        rate = search.baseline if search.target.lift is not None else search.problem.prior.mean
        usual_gap = 1 / rate if rate else 0
    else:
        usual_gap = 0
    return silent if silent >= max(_FEWEST_SILENT_VISITORS, _USUAL_GAPS * usual_gap) else 0


def _is_mismatched(connection: Connection, program: StoredProgram) -> bool:
    state = program.state
    search = state.settings.search
    if search is None:
        return load_run(connection, program, state.counts.runs).is_mismatched
    if any(run.is_mismatched for run in state.runs.values() if isinstance(run, AbRun)):
        return True
    pooled = sum((run.split for run in _search_runs(state)), state.counts.ended_split)
    return len(search.observer.arms) > 1 and pooled.is_mismatched(
        SearchRun.weights, [CANDIDATE_ARM]
    )
