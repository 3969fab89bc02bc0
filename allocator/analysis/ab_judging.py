"""The verdict on a recorded test: at every look, through the live service's monitor, or at one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle

import numpy as np

from allocator.analysis.ab_evidence import Floats, Indices, Progress
from allocator.engine.ab.contrast import Contrast
from allocator.engine.ab.monitor import Cell, Monitor
from allocator.engine.ab.results import AbTestResults, Comparison, Conclusion, Inference
from allocator.engine.ab.settings import CONTROL_ID, AbTest, Design, Goal, MsprtRule, design_test
from allocator.engine.causes import Cause
from allocator.engine.metrics.outcomes import Caps
from allocator.stats.ab import one_look
from allocator.stats.ab.corrections import interval_levels, q_values
from allocator.stats.ab.intervals import scaled_one_sample_look
from allocator.stats.ab.looks import Moments
from allocator.stats.ab.msprt import Msprt
from allocator.stats.ab.shrinking import fit_lift_prior

SAMPLE_ID = "sample"

Summaries = Mapping[Cell, tuple[Moments, Moments]]
"""For each variant and goal, the control's moments and the variant's, from the start."""

_PLOTTED_LOOKS = 500
_BLOCK = 10_000
# With fewer tests, each would have too much say in the prior that shrinks its own lift.
_FEWEST_TESTS_FOR_A_PRIOR = 5


@dataclass(frozen=True)
class Ending:
    """When and why a variant would have been stopped. With one look, that is at the end."""

    candidate_id: str
    cause: Cause
    goal_id: str
    time: float


@dataclass
class Replay:
    """One test. `history` holds its comparisons over time, and ends with the final ones."""

    test_id: str
    settings: AbTest
    control: str = CONTROL_ID
    """What the file calls the control."""
    sequential: bool = True
    """Whether the results allow for every look. If not, they are for one look at the end."""
    results: AbTestResults = field(init=False)
    endings: list[Ending] = field(default_factory=list)
    history: list[tuple[float, Sequence[Comparison]]] = field(default_factory=list)
    dates: dict[float, str] = field(default_factory=dict)
    """The file's own words for the times of the endings, if it has any."""
    at_one_look: list[Ending] = field(default_factory=list)
    """The verdicts that one look at the end would give, where every look together gives none."""
    caps: Sequence[Caps] = ()
    """For each goal, the caps within which its summaries were made."""

    def record(self, time: float, results: AbTestResults, ended: Iterable[Conclusion]) -> None:
        self.results = results
        self.history.append((time, results.comparisons))
        self.endings += [
            Ending(end.comparison.candidate_id, end.cause, end.comparison.goal_id, time)
            for end in ended
        ]


def replay_looks(
    replay: Replay, times: Sequence[float], looks: Iterable[Summaries], progress: Progress
) -> None:
    """Under the mSPRT the results cover every look, even those after a variant's ending."""
    monitor = Monitor(replay.settings, design_test(replay.settings), keep_watching=True)
    monitor.note_caps(replay.caps)
    replay.results = monitor.results()
    totals: dict[Cell, tuple[Moments, Moments]] = {}
    for number, (time, summaries) in enumerate(zip(times, looks, strict=True), start=1):
        ended = monitor.observe_summaries(summaries)
        totals |= summaries
        if ended or _is_plotted(number, len(times)):
            replay.record(time, monitor.results(), ended)
            progress(number / len(times))
    if times and isinstance(replay.settings.rule, MsprtRule):
        once = Replay(replay.test_id, replay.settings)
        look_once(once, times[-1], totals)
        stopped = {ending.candidate_id for ending in replay.endings}
        replay.at_one_look = [each for each in once.endings if each.candidate_id not in stopped]


def replay_visitors(
    replay: Replay, arms: Indices, values: Floats, covariates: Floats, progress: Progress
) -> None:
    """Feed each visitor to the monitor as the live service does, until the test ends.

    A row of `values` has their outcome on each goal, and one of `covariates` has NaN for a gap.
    """
    monitor = Monitor(replay.settings, design_test(replay.settings))
    replay.results = monitor.results()
    for start in range(0, len(arms), _BLOCK):
        progress(start / len(arms))
        block = slice(start, start + _BLOCK)
        known = np.where(np.isnan(covariates[block]), np.array(None), covariates[block])
        visitors = zip(arms[block].tolist(), values[block].tolist(), known.tolist(), strict=True)
        for number, visitor in enumerate(visitors, start=start + 1):
            ended = monitor.observe(*visitor)
            if ended or _is_plotted(number, len(arms)):
                replay.record(number, monitor.results(), ended)
            if ended and not monitor.open_arms:
                return


def look_once(replay: Replay, time: float, summaries: Summaries) -> None:
    """Judge the totals alone. The families and their correction are those of the mSPRT."""
    settings = replay.settings
    correction = (settings.msprt or MsprtRule()).correction
    monitor = Monitor(settings, Design(), keep_watching=True)
    monitor.note_caps(replay.caps)
    monitor.observe_summaries(summaries)
    described = monitor.results()
    cells = [
        (arm, goal)
        for arm in range(1, len(settings.arm_ids))
        for goal in range(len(settings.goals))
    ]
    rows = dict(zip(cells, described.comparisons, strict=True))
    causes: dict[int, tuple[Cause, str]] = {}
    for family in ([c for c in cells if not c[1]], [c for c in cells if c[1]]):
        tests = [_compare(monitor.contrast(cell)) for cell in family]
        corrected = q_values([test.p_value if test else 1.0 for test in tests], correction)
        levels = interval_levels(corrected, settings.alpha, correction)
        for cell, test, q_value, level in zip(family, tests, corrected, levels, strict=True):
            contrast, inference = (
                monitor.contrast(cell),
                _infer(test, q_value, level, settings.alpha),
            )
            goal, inference = contrast.goal, contrast.with_lift_interval(inference)
            row = rows[cell] = contrast.compare(settings.arm_ids[cell[0]], inference)
            if row.significant and goal.guardrail and _cause(goal, row) is Cause.WORSE:
                causes[cell[0]] = Cause.GUARDRAIL, goal.goal_id
            elif row.significant and not cell[1]:
                causes[cell[0]] = _cause(goal, row), goal.goal_id
    arms = tuple(
        replace(each, cause=causes[arm][0] if arm in causes else None, progress=None)
        for arm, each in enumerate(described.arms)
    )
    replay.sequential = False
    replay.record(time, AbTestResults(arms, tuple(rows.values()), Design(), finished=True), ())
    replay.endings = [Ending(settings.arm_ids[arm], *causes[arm], time) for arm in sorted(causes)]


def judge_sample(replay: Replay, baseline: float, samples: Sequence[Moments]) -> None:
    """Test the primary goal's mean against a known baseline, from its moments at each look."""
    goal, alpha = replay.settings.goals[0], replay.settings.alpha
    msprt, binary = Msprt(alpha), goal.metric.sd_follows_mean
    for number, sample in enumerate(samples, start=1):
        fell = msprt.update(
            scaled_one_sample_look(sample, baseline, goal.mixing_sd, is_rate=binary)
        )
        if not (fell and not replay.endings) and not _is_plotted(number, len(samples)):
            continue
        p_value = msprt.p_value
        inference = Inference(
            p_value, p_value, msprt.interval(), p_value is not None and p_value <= alpha
        )
        if not replay.sequential:
            test = (one_look.compare_rate_with if binary else one_look.compare_mean_with)(
                baseline, sample
            )
            inference = _infer(test, test.p_value if test else 1, alpha, alpha)
        row = Comparison.of(SAMPLE_ID, goal.goal_id, Moments.of([baseline]), sample, inference)
        if row.significant and not replay.endings:
            replay.endings.append(Ending(SAMPLE_ID, _cause(goal, row), goal.goal_id, sample.count))
        finished = bool(replay.endings) or not replay.sequential
        row = replace(row, control_observations=0)
        if inference.interval and baseline > 0:
            low, high = (end / baseline for end in inference.interval)
            row = replace(row, lift_low=low, lift_high=high)
        replay.record(sample.count, AbTestResults((), (row,), Design(), finished), ())


def shrink_together(replays: Sequence[Replay]) -> None:
    """Where a file has many tests, shrink their lifts by a prior that is fitted to them all."""
    if len(replays) < _FEWEST_TESTS_FOR_A_PRIOR:
        return
    lifts = [
        lift
        for each in replays
        for row in each.results.comparisons[:: len(each.settings.goals)]
        if (lift := row.as_past_lift(each.settings.goals[0]))
    ]
    prior = fit_lift_prior(lifts)
    for each in replays:
        rows = zip(each.results.comparisons, cycle(each.settings.goals))
        each.results = replace(
            each.results,
            comparisons=tuple(row.shrunk_by(prior, goal) for row, goal in rows),
            design=replace(each.results.design, lift_prior=prior, past_variants=len(lifts)),
        )


def _compare(contrast: Contrast) -> one_look.OneLook | None:
    test = one_look.compare_rates if contrast.goal.is_plain_rate else one_look.compare_means
    return test(*contrast.estimates()[:2])


def _infer(test: one_look.OneLook | None, q_value: float, level: float, alpha: float) -> Inference:
    if test is None:
        return Inference()
    low, high = test.interval(level)
    # At the very margin, a test of rates and its interval can disagree. The test decides.
    if q_value > alpha:
        low, high = min(low, 0.0), max(high, 0.0)
    elif low < 0 < high:
        low, high = (0.0, high) if high > -low else (low, 0.0)
    return Inference(test.p_value, q_value, (low, high), q_value <= alpha)


def _cause(goal: Goal, row: Comparison) -> Cause:
    return Cause.BETTER if ((row.difference or 0) < 0) == goal.lower_is_better else Cause.WORSE


def _is_plotted(number: int, total: int) -> bool:
    return number == total or number % (total // _PLOTTED_LOOKS + 1) == 0
