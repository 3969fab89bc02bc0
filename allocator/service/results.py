"""A candidate's result so far, in one form for every kind of program."""

from collections.abc import Container
from dataclasses import dataclass

from allocator.engine.ab.results import Comparison
from allocator.engine.ab.run import AbRun
from allocator.engine.actions import running_arms
from allocator.engine.autopilot.results import Standing
from allocator.engine.autopilot.standings import standings
from allocator.engine.decisions import Decision
from allocator.engine.search.policy import Posterior
from allocator.engine.search.run import SearchRun
from allocator.engine.search.running import candidate_runs
from allocator.engine.settings import Program
from allocator.engine.state import State


@dataclass(frozen=True, slots=True)
class Result:
    visitors: int
    """The one count that the pages give: so far, or else those that its decision rests on."""
    estimate: float | None = None
    low: float | None = None
    high: float | None = None
    is_lift: bool = True
    """Whether the estimate and its interval are lifts. If not, they are means of the metric."""
    is_provisional: bool = False

    def merit(self, lower_is_better: bool) -> float | None:
        """The estimate, with its sign turned so that higher is better."""
        return self.estimate and self.estimate * (-1 if lower_is_better else 1)


def lower_is_better(program: Program) -> bool:
    if program.ab_test:
        return program.ab_test.goals[0].lower_is_better
    if program.autopilot:
        return program.autopilot.lower_is_better
    assert program.search
    return program.search.problem.below


def of_posterior(visitors: int, posterior: Posterior | None, *, early: bool = False) -> Result:
    if posterior is None:
        return Result(visitors)
    lifts = posterior.lift, posterior.lift_lower, posterior.lift_upper
    means = posterior.mean, posterior.lower, posterior.upper
    is_lift = None not in lifts
    return Result(visitors, *(lifts if is_lift else means), is_lift, early)


def of_run(run: SearchRun) -> Result:
    """Under a shared control, it counts the candidate's own visitors."""
    if early := run.provisional:
        return of_posterior(early.visitors, early.posterior, early=True)
    posterior = run.policy.posterior(run.tally.observations, run.tally.total)
    return of_posterior(run.progress.assigned, posterior)


def of_comparison(test: Comparison) -> Result:
    return Result(test.observations, test.lift, test.lift_low, test.lift_high)


def of_standing(arm: Standing) -> Result:
    return Result(arm.visitors, arm.lift, arm.lift_low, arm.lift_high, is_provisional=True)


def of_decision(decision: Decision) -> Result:
    if decision.comparison:
        return of_comparison(decision.comparison)
    return of_posterior(decision.resolved, decision.posterior)


def being_shown(state: State) -> list[str]:
    """The ids of the running candidates, and of the discoveries that an autopilot still holds."""
    running = [run.contents[arm].candidate_id for run, arm in running_arms(state)]
    return running + [arm.candidate_id for arm in standings(state)]


def of_running(state: State, wanted: Container[str]) -> dict[str, Result]:
    """The results of those being shown. An interval is slow to work out, so name the `wanted`."""
    runs = (run for run in candidate_runs(state) if run.candidate_id in wanted)
    found = {run.candidate_id: of_run(run) for run in runs}
    held = (each for each in standings(state) if each.candidate_id in wanted)
    found |= {each.candidate_id: of_standing(each) for each in held}
    for run in state.runs.values():
        if isinstance(run, AbRun) and not run.confirmation:
            for each in run.monitor.results().comparisons:
                if each.candidate_id in wanted and each.goal_id == run.test.goals[0].goal_id:
                    found[each.candidate_id] = of_comparison(each)
    return found
