"""One test's evidence, put in order and brought to a verdict."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator.analysis import ab_judging
from allocator.analysis.ab_evidence import Evidence, Indices, Progress, Request
from allocator.analysis.ab_judging import Replay
from allocator.analysis.ab_order import NONE, ROWS, Clock, are_concurrent, is_sorted_by_arm
from allocator.analysis.ab_sums import Sums
from allocator.engine.ab.settings import MsprtRule
from allocator.errors import InvalidInput
from allocator.files import Table
from allocator.files.cells import shown

ONE_LOOK = "one look at the end"

# A longer test is looked at less often, which costs a little power and never any validity.
_EVERY_LOOK_UP_TO = 20_000
_SPACED_LOOKS = 2000


@dataclass(frozen=True, eq=False)
class Schedule:
    """A test's entries in order, with each one's arm and the first look that includes it."""

    entries: Indices
    arms: Indices
    looks: Indices
    words: str
    """The order, in words."""
    sequential: bool = True
    clock: Clock | None = None


def schedule(
    table: Table,
    request: Request,
    evidence: Evidence,
    clock: Clock | None,
    entries: Indices,
    arms: Indices,
) -> Schedule:
    """Order a test's entries by its clock or, if the request says so, by its rows."""
    once = Schedule(entries, arms, np.zeros(len(entries), np.int32), ONE_LOOK, False)
    if request.order == NONE:
        return once
    if clock and request.order != ROWS and len(entries) > arms.max() + 1:
        times = clock.times[evidence.rows[entries]]
        if are_concurrent(arms, times):
            return _by_time(entries, arms, times, f"a look at each {shown(clock.title)}", clock)
        table.notes.append(
            f"{table.name}: by {shown(clock.title)}, the arms did not run at the same time, so a "
            "difference may come from the dates"
        )
        return once
    if request.order != ROWS and not request.from_program:
        return once
    if evidence.sizes is not None:
        # Each arm's first row is the first look, and so on.
        order = np.argsort(arms, kind="stable")
        turns = np.empty(len(arms))
        turns[order] = np.arange(len(arms)) - np.searchsorted(arms[order], arms[order])
        return _by_time(entries, arms, turns, "a look at each arm's next row")
    if is_sorted_by_arm(arms):
        table.notes.append(
            f"{table.name}: the rows are sorted by arm, so they are in no order of time"
        )
        return once
    looks = _spaced(np.arange(len(arms), dtype=np.int32))
    return Schedule(entries, arms, looks, "a look after each row")


def _by_time(
    entries: Indices, arms: Indices, times: NDArray[Any], words: str, clock: Clock | None = None
) -> Schedule:
    """Entries with one time are looked at together, because their own order means nothing."""
    if (times[1:] < times[:-1]).any():
        order = np.argsort(times, kind="stable")
        entries, arms, times = entries[order], arms[order], times[order]
    looks = np.cumsum(np.r_[False, times[1:] > times[:-1]], dtype=np.int32)
    return Schedule(entries, arms, _spaced(looks), words, clock=clock)


def _spaced(looks: Indices) -> Indices:
    if looks[-1] >= _EVERY_LOOK_UP_TO:
        looks //= looks[-1] // _SPACED_LOOKS + 1
    return looks


def judge(
    table: Table, replay: Replay, evidence: Evidence, plan: Schedule, progress: Progress
) -> None:
    """Fill in the replay's results, by its rule if there is an order and else by one look."""
    settings = replay.settings
    designed = not isinstance(settings.rule, MsprtRule)
    if designed and evidence.sizes is None:
        if not plan.sequential or is_sorted_by_arm(plan.arms):
            raise InvalidInput(
                "the program's rule needs the visitors in their order of arrival; leave out "
                "--program to judge the totals"
            )
        _by_visitor(replay, evidence, plan, progress)
        return
    ends = np.flatnonzero(np.r_[plan.looks[1:] > plan.looks[:-1], True])
    sizes = evidence.sizes
    times = (ends + 1 if sizes is None else sizes[plan.entries].cumsum()[ends].astype(int)).tolist()
    sums = Sums(evidence, plan.entries, plan.arms, plan.looks, len(settings.arm_ids))
    goals, replay.caps = map(sums.at_each_look, evidence.measures), list(sums.caps.values())
    looks = (
        {
            (arm, goal): (arms[0], arms[arm])
            for goal, arms in enumerate(look)
            for arm in range(1, len(arms))
        }
        for look in zip(*goals, strict=True)
    )
    if not (plan.sequential or designed):
        ab_judging.look_once(replay, times[-1], next(looks))
        return
    ab_judging.replay_looks(replay, times, looks, progress)
    for ending in replay.endings if plan.clock else ():
        assert plan.clock
        last = ends[times.index(int(ending.time))]
        row = int(evidence.rows[plan.entries[last]])
        replay.dates[ending.time] = f"{plan.clock.title} = {table.column(plan.clock.title)[row]}"


def _by_visitor(replay: Replay, evidence: Evidence, plan: Schedule, progress: Progress) -> None:
    values = np.column_stack([each.totals[plan.entries] for each in evidence.measures])
    complete = ~np.isnan(values).any(axis=1)
    # As in the settings, each covariate comes once, in the order of the goals.
    known = {
        each.goal.covariate: each.covariates[plan.entries[complete]]
        for each in evidence.measures
        if each.covariates is not None
    }
    covariates = np.column_stack([np.empty((complete.sum(), 0)), *known.values()])
    ab_judging.replay_visitors(replay, plan.arms[complete], values[complete], covariates, progress)
