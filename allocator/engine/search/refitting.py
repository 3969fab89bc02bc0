"""A search's stated prior against its own results: whether it fits, and what would."""

from collections.abc import Sequence
from contextlib import suppress

from allocator import stats, units
from allocator.engine.metrics.base import Results
from allocator.engine.metrics.observer import Observer
from allocator.engine.priors import Prior
from allocator.engine.search.policy import Conditions, learned_outcomes
from allocator.engine.search.settings import Search
from allocator.engine.state import State
from allocator.errors import FailedPrecondition
from allocator.stats.fitting import NotEnoughData
from allocator.stats.learning import reachable_threshold, refit_prior
from allocator.stats.prior_check import check_prior
from allocator.stats.solve import require_solvable

# A right prior is warned of with at most this chance, however often it is checked.
_FALSE_ALARMS = 0.05
# A prior under which more candidates than this beat their control is doubted from the start.
_MOST_WINNERS = 0.6
_FEWEST_WINNERS = 0.002
# It takes this many candidates' results to bear out such a prior.
_BORNE_OUT = 200


def prior_trouble(state: State, results: Sequence[Results]) -> str:
    """Why the stated prior should not be trusted, or an empty string."""
    search, observer = _even_observer(state)
    if search.prior is None:
        return ""
    (prior, skew), outcomes = observer.prior_to_check, state.meter.outcomes
    # Runs of zeros would count against any prior until their skew has been learned.
    if results and (observer.question.learned or outcomes.zeros <= outcomes.nonzero):
        observations, totals, candidates, odds = _columns(results)
        counts = observations, totals, [observer.trust * each for each in candidates]
        found = check_prior(
            prior, *counts, alpha=_FALSE_ALARMS, odds=odds, neutral=observer.neutral_mean, skew=skew
        )
        if found.misfit:
            return (
                f"The results so far say that the prior is {found.misfit}, and the bound on false "
                "discoveries rests on it. Fit a prior to this program's history, and update it."
            )
    # Such a prior discovers on little evidence, sooner than any test could show it to be wrong.
    winners, seen = observer.problem.probability(0, 0), sum(row.candidates for row in results)
    wants_better = search.has_control and (search.target.lift or 0) >= 0
    if wants_better and winners > _MOST_WINNERS and seen < _BORNE_OUT:
        return (
            f"The prior says that {units.share(winners)} of candidates meet the target untested. "
            "Few teams' ideas are that good, and if these are not, many discoveries will be false. "
            "Unless past results bear it out, state a typical lift of 0."
        )
    return ""


def sd_trouble(state: State) -> str:
    """Why no thresholds can be solved for the outcomes that visitors have, or an empty string."""
    assert state.policy
    search = state.policy.search
    if (learned := learned_outcomes(search, state.meter)) is None:
        return ""
    opening = f"Outcomes average {units.estimate(learned.mean)}"
    try:
        observer = Conditions(learned=learned).observer(search)
        require_solvable(observer.problem, search.horizon)
    except ValueError as error:
        return (
            f"{opening}, with a standard deviation of {units.estimate(learned.sd)}, and no "
            f"thresholds suit that: {error}. A cap would lower it."
        )
    if not observer.is_ready:
        return f"{opening}, but a lift needs more than 0. Until then no candidate starts."
    return ""


def refit(state: State, results: Sequence[Results]) -> Prior:
    """A prior for later candidates against the present control, however few the results are."""
    search, observer = _even_observer(state)
    if not results:
        raise FailedPrecondition("not enough data to fit a prior: no candidate has an observation")
    fitted = None
    with suppress(NotEnoughData):
        fitted = observer.fit_prior(results)
    if fitted is None:
        prior, neutral = observer.prior_to_check[0], observer.neutral_mean
        fitted = refit_prior(prior, *_columns(results), neutral=neutral)
    _require_winners(search, observer, fitted)
    return observer.stated(fitted)


def _require_winners(search: Search, observer: Observer, prior: stats.Prior) -> None:
    threshold, below = observer.problem.threshold, observer.problem.below
    if (prior.cdf(threshold) if below else prior.sf(threshold)) >= _FEWEST_WINNERS:
        return
    mean = reachable_threshold(prior, below=below)
    if (lift := observer.lift_at(mean)) is not None:
        reachable = f"target.lift = {-lift if below else lift:.2g}"
    elif search.has_control:
        reachable = f"a difference of {units.estimate(mean)} from the control"
    else:
        reachable = f"target.{'below' if below else 'above'} = {mean:.3g}"
    raise FailedPrecondition(
        f"going by the results so far, no candidate is likely to reach {search.goal}; about one in "
        f"twenty would meet {reachable}. Ask for that, or try bolder ideas"
    )


def _even_observer(state: State) -> tuple[Search, Observer]:
    """The search, and how it reads an even split against its present control."""
    assert state.policy
    search, now = state.policy.search, state.policy.conditions
    even = Conditions(
        control_gain=now.control_gain, learned_prior=now.learned_prior, learned=now.learned
    )
    return search, even.observer(search)


def _columns(results: Sequence[Results]) -> list[tuple[float, ...]]:
    """Observations, totals, how many candidates stand so, and their odds against the control."""
    rows = ((r.observations, r.total, r.candidates, 1 / r.control_ratio) for r in results)
    return list(zip(*rows, strict=True))
