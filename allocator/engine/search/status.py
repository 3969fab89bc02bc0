"""How a search is doing: how long its queue will last, and what needs attention."""

from collections.abc import Iterator
from statistics import fmean

from allocator import units
from allocator.engine.ab.run import AbRun
from allocator.engine.assignments import CANDIDATE_ARM
from allocator.engine.kind import History
from allocator.engine.metrics.base import Results
from allocator.engine.search import pacing
from allocator.engine.search.refitting import prior_trouble, sd_trouble
from allocator.engine.search.run import SearchRun
from allocator.engine.search.running import (
    candidate_runs,
    confirmation_shares,
    confirmations,
    shared_runs,
)
from allocator.engine.state import Phase, State
from allocator.engine.warnings import MISMATCH, ProgramWarning, WarningKind

_DRY_DAYS = 3
_FEWEST_CONVERSIONS = 30
_FEWEST_RETURNING = 100
_RETURNING_SHARE = 0.05


def queue_days(state: State) -> float | None:
    """How long the queued and running candidates should last, once the traffic is known."""
    policy = state.policy
    assert policy
    supply = pacing.supply_of(state.settings, state.meter)
    scale = policy.observer.visitors_seen_per_observation(state.meter.conversion_rate)
    if supply is None or scale is None or not policy.observer.is_ready:
        return None
    each = policy.solution.performance.observations_per_candidate + policy.conditions.stranded
    observations = state.counts.queued * each + sum(run.remaining for run in candidate_runs(state))
    return 7 * observations * scale / supply.visitors_per_week


def measured_baseline(state: State) -> float | None:
    """The shared control's mean, over the life of the candidate that has seen the most of it.

    Without a shared control, it is the mean of all arms that a numeric metric has learned.
    """
    assert state.policy
    members = [member for host in shared_runs(state) for member in host.members.values()]
    seen = max(members, key=lambda member: member.arrived[0], default=None)
    if seen and (early := seen.provisional).control_conversions >= _FEWEST_CONVERSIONS:
        return early.control_total / max(early.control_visitors, 1)
    learned = state.policy.conditions.learned
    return learned.mean if learned and state.settings.kind.has_control else None


def default_share(state: State) -> float:
    """The share of the visitors that the search can enrol who are now shown the default."""
    default, tests = state.settings.default_payload_text, confirmation_shares(state)
    runs = [run for run in state.runs.values() if not isinstance(run, AbRun)]
    assert state.policy
    if not state.policy.observer.is_ready:
        of_the_rest = 1.0
    elif state.counts.queued and (sharing := state.policy.conditions.sharing):
        of_the_rest = 1 / (1 + sharing / state.policy.conditions.control_ratio)
    elif runs:
        sizes = [len(run.members) or 1 for run in runs]
        of_the_rest = fmean([run.share_shown(default) for run in runs], sizes)
    elif state.counts.queued:
        of_the_rest = state.settings.kind.has_control / 2
    else:
        of_the_rest = tests[0][0].share_shown(default) if tests else 1.0
    rest = 1 - sum(share for _, share in tests)
    return rest * of_the_rest + sum(share * test.share_shown(default) for test, share in tests)


def results_so_far(state: State, history: History, *, any_control: bool = False) -> list[Results]:
    """The evidence on every candidate that has any: against the present control, unless told.

    Poor candidates are decided first, so without the running ones the rest would look too poor.
    """
    program = state.settings
    control = program.default_payload_text if program.kind.has_control and not any_control else None
    running = [
        run.policy.conditions.results(run.tally.observations, run.tally.total, run.tally.squares)
        for run in candidate_runs(state)
        if run.tally.observations and control in (None, run.contents[0].payload)
    ]
    return [*history.results(control), *running]


def search_warnings(state: State, history: History) -> Iterator[ProgramWarning]:
    assert state.policy
    if message := _queue_trouble(state):
        yield ProgramWarning(WarningKind.QUEUE_RUNNING_DRY, message)
    if _is_mismatched(state):
        yield MISMATCH
    if share := _returning_share(state):
        yield ProgramWarning(
            WarningKind.RETURNING_VISITORS,
            f"{units.share(share)} of assignments went to visitors who had been enrolled before. "
            "If those who return convert differently from newcomers, every candidate is skewed "
            "against a fixed target. Set new_visitors_only, or search for a lift.",
        )
    if message := sd_trouble(state) or history.recall(
        "misfit", lambda: prior_trouble(state, results_so_far(state, history))
    ):
        yield ProgramWarning(WarningKind.PRIOR_MISFIT, message)


def _returning_share(state: State) -> float:
    """The share of repeat assignments, if it can skew the search. A control is skewed alike."""
    program, counts = state.settings, state.counts
    many = counts.returning >= max(_FEWEST_RETURNING, _RETURNING_SHARE * counts.visitors)
    exposed = not (program.new_visitors_only or program.kind.has_control)
    return counts.returning / counts.visitors if many and exposed else 0.0


def _queue_trouble(state: State) -> str:
    if state.phase is not Phase.ACTIVE:
        return ""
    if not state.counts.queued and not candidate_runs(state):
        left = "only confirmations are running" if state.runs else "everyone sees the default"
        return f"The search has no candidates, so {left}. Submit some."
    days = queue_days(state)
    if days is not None and days < _DRY_DAYS:
        left = "less than a day" if days < 1 else f"about {units.days(days)}"
        return f"The candidates will last {left}. Submit more."
    return ""


def _is_mismatched(state: State) -> bool:
    if any(run.is_mismatched for run in confirmations(state)):
        return True
    alone = (run.compared_split for run in state.runs.values() if isinstance(run, SearchRun))
    pooled = sum([*alone, *(run.split for run in shared_runs(state))], state.counts.ended_split)
    return pooled.is_mismatched(SearchRun.weights, [CANDIDATE_ARM])
