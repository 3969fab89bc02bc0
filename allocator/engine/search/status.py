"""How a search is doing: how long its queue will last, and what needs attention."""

from collections.abc import Iterator
from statistics import fmean

from allocator import stats
from allocator.engine.assignments import CANDIDATE_ARM
from allocator.engine.kind import History
from allocator.engine.metrics.base import Results
from allocator.engine.search import pacing
from allocator.engine.search.run import SearchRun
from allocator.engine.search.running import candidate_runs, confirmation_shares, confirmations
from allocator.engine.state import Phase, State
from allocator.engine.warnings import MISMATCH, ProgramWarning, WarningKind
from allocator.stats.prior_check import Misfit, check_prior

_DRY_DAYS = 3
_FEWEST_RETURNING = 100
_RETURNING_SHARE = 0.05


def queue_days(state: State) -> float | None:
    """How long the queued and running candidates should last, once the traffic is known."""
    policy = state.policy
    assert policy
    supply = pacing.supply_of(state.settings, state.meter)
    scale = pacing.visitors_per_observation(policy.search, state.meter)
    if supply is None or scale is None:
        return None
    each = policy.solution.performance.observations_per_candidate + policy.conditions.stranded
    observations = state.counts.queued * each + sum(run.remaining for run in candidate_runs(state))
    return 7 * observations * scale / supply.visitors_per_week


def default_share(state: State) -> float:
    """The share of the visitors that the search can enrol who are now shown the default."""
    default, tests = state.settings.default_payload_text, confirmation_shares(state)
    if runs := candidate_runs(state):
        of_the_rest = fmean(run.share_shown(default) for run in runs)
    elif state.counts.queued:
        of_the_rest = state.settings.kind.has_control / 2
    else:
        of_the_rest = tests[0][0].share_shown(default) if tests else 1.0
    rest = 1 - sum(share for _, share in tests)
    return rest * of_the_rest + sum(share * test.share_shown(default) for test, share in tests)


def results_so_far(state: State, history: History) -> list[Results]:
    """The evidence on every candidate that has any.

    Poor candidates are decided first, so without the running ones the rest would look too poor.
    """
    program = state.settings
    tallies = (
        run.tally
        for run in candidate_runs(state)
        if run.contents[0].payload == program.default_payload_text or not program.kind.has_control
    )
    running = (Results(each.observations, each.total, each.squares, 1) for each in tallies)
    return [*history.results(), *(each for each in running if each.observations)]


def search_warnings(state: State, history: History) -> Iterator[ProgramWarning]:
    assert state.policy
    if message := _queue_trouble(state):
        yield ProgramWarning(WarningKind.QUEUE_RUNNING_DRY, message)
    if _is_mismatched(state):
        yield MISMATCH
    if share := _returning_share(state):
        yield ProgramWarning(
            WarningKind.RETURNING_VISITORS,
            f"{share:.0%} of assignments went to visitors who had been enrolled before. If those "
            "who return convert differently from newcomers, every candidate is skewed against a "
            "fixed target. Set new_visitors_only, or search for a lift.",
        )
    prior = state.policy.observer.problem.prior
    if misfit := history.recall("misfit", lambda: _misfit(prior, results_so_far(state, history))):
        yield ProgramWarning(
            WarningKind.PRIOR_MISFIT,
            f"The results so far say that the prior is {misfit}, and the bound on false "
            "discoveries rests on it. Fit a prior to this program's history, and update it.",
        )


def _returning_share(state: State) -> float:
    """The share of repeat assignments, if it can skew the search. A control is skewed alike."""
    program, counts = state.settings, state.counts
    many = counts.returning >= max(_FEWEST_RETURNING, _RETURNING_SHARE * counts.visitors)
    exposed = not (program.new_visitors_only or program.kind.has_control)
    return counts.returning / counts.visitors if many and exposed else 0.0


def _misfit(prior: stats.Prior, results: list[Results]) -> Misfit | None:
    if not results:
        return None
    observations, total, _, candidates = zip(*results, strict=True)
    return check_prior(prior, observations, total, candidates).misfit


def _queue_trouble(state: State) -> str:
    if state.phase is not Phase.ACTIVE:
        return ""
    if not state.counts.queued and not candidate_runs(state):
        left = "only confirmations are running" if state.runs else "everyone sees the default"
        return f"The search has no candidates, so {left}. Submit some."
    days = queue_days(state)
    if days is not None and days < _DRY_DAYS:
        left = "less than a day" if days < 1 else f"about {days:.1f} days"
        return f"The candidates will last {left}. Submit more."
    return ""


def _is_mismatched(state: State) -> bool:
    if any(run.is_mismatched for run in confirmations(state)):
        return True
    pooled = sum((run.compared_split for run in candidate_runs(state)), state.counts.ended_split)
    return pooled.is_mismatched(SearchRun.weights, [CANDIDATE_ARM])
