"""What a search costs and how often it errs: computed exactly, or estimated from a site's run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean, median

import numpy as np

from allocator import stats
from allocator.engine.settings import Program
from allocator.planning.plans import first_policy
from allocator.simulation.site import Site
from allocator.simulation.truths import Truth

# At the start every running candidate is new, so discoveries come late. This share is left out.
_WARM_UP = 0.1
_BLOCKS = 20
_FEWEST_BLOCKS = 4


@dataclass(frozen=True, slots=True)
class Estimate:
    """Each `_se` is a standard error, and is None if there are too few discoveries to tell.

    Visitors are all who arrive inside the traffic share, whether or not their outcomes count.
    """

    visitors_per_discovery: float | None = None
    visitors_per_discovery_se: float | None = None
    candidates_per_discovery: float | None = None
    candidates_per_discovery_se: float | None = None
    false_discovery_proportion: float | None = None
    false_discovery_proportion_se: float | None = None
    power: float | None = None
    days_to_discovery: float | None = None
    """The median time from a discovery's first visitor to its decision."""


def evaluate_exactly(program: Program, rows: Sequence[Truth]) -> Estimate:
    """With instant outcomes, free candidates and a steady baseline."""
    policy = first_policy(program)
    observer = policy.observer
    means = [observer.mean_observation(row.mean, row.control) for row in rows]
    evaluate = partial(stats.evaluate, observer.problem, policy.solution.thresholds, means)
    found = evaluate()
    # By Wald's identity a candidate's visitors are its observations times the wait for one.
    waits = [observer.visitors_needed(row.mean, row.control) for row in rows]
    visitors = (evaluate(waits) if len(set(waits)) > 1 else found).observations_per_candidate
    visitors *= fmean(waits)
    return Estimate(
        *(visitors * found.candidates_per_discovery, 0.0),
        *(found.candidates_per_discovery, 0.0),
        *(found.false_discovery_proportion, 0.0),
        found.power,
    )


def estimate(site: Site) -> Estimate:
    """Standard errors come from blocks of successive discoveries, since neighbours share the
    baseline of the day and the state of the queue."""
    search, history = site.program.search, site.history
    assert search
    found = history.discoveries
    if not found:
        return Estimate()
    share = site.program.traffic_share
    false_so_far = np.cumsum([not each.truth.meets_target(search) for each in found])
    so_far = np.zeros((len(found) + 1, 3))
    so_far[1:, :2] = [(each.arrived * share, each.decided) for each in found]
    so_far[1:, 2] = false_so_far
    # What came after the last discovery was spent too.
    so_far[-1, :2] = history.arrived * share, history.decided

    steps = np.diff(so_far, axis=0)[int(_WARM_UP * len(found)) :]
    means: list[float] = steps.mean(axis=0).tolist()
    errors: Sequence[float | None] = [None] * 3
    if len(steps) >= _FEWEST_BLOCKS:
        blocks = [block.mean(axis=0) for block in np.array_split(steps, min(_BLOCKS, len(steps)))]
        spread = np.std(blocks, axis=0, ddof=1) / np.sqrt(len(blocks))
        # Blocks with few false discoveries can agree by luck, and none seen does not rule one out.
        binomial = np.sqrt(means[2] * (1 - means[2]) / len(steps))
        errors = np.maximum(spread, [0, 0, max(binomial, 1 / len(steps))]).tolist()
    true_found = len(found) - int(false_so_far[-1])
    return Estimate(
        *(means[0], errors[0]),
        *(means[1], errors[1]),
        *(means[2], errors[2]),
        true_found / history.winners if history.winners else None,
        median(each.days for each in found[int(_WARM_UP * len(found)) :]),
    )
