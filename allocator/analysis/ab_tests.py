"""Recorded A/B tests, replayed through the monitor that the live service runs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from allocator.analysis import ab_records
from allocator.analysis.ab_records import Flaw
from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.results import AbTestResults, Comparison, Conclusion, Inference
from allocator.engine.ab.settings import CONTROL_ID, AbTest, Design, Goal, MsprtRule, design_test
from allocator.engine.causes import Cause
from allocator.errors import InvalidInput
from allocator.files import Table
from allocator.files.cells import shown
from allocator.stats.ab.looks import Moments, one_sample_look, two_sample_look
from allocator.stats.ab.mixing import MixingFit, fit_mixing
from allocator.stats.ab.msprt import Msprt
from allocator.stats.ab.sample_ratio import MISMATCH_P_VALUE, sample_ratio_p_value

_CONTROL_NAMES = (CONTROL_ID, "baseline", "a", "0")
_PLOTTED_LOOKS = 500
_SAMPLE = "sample"


@dataclass(frozen=True)
class Request:
    """What to analyse. `ab_test` holds settings; the file supplies the variants and goals
    that it leaves out."""

    ab_test: Mapping[str, Any] = field(default_factory=dict)
    test_id: str | None = None
    goal_ids: Sequence[str] = ()
    arm_column: str | None = None
    control: str | None = None


@dataclass(frozen=True)
class Ending:
    """When and why the live service would have stopped a variant."""

    candidate_id: str
    cause: Cause
    goal_id: str
    time: float


@dataclass
class Replay:
    """One test. `history` holds its comparisons over time, and ends with the final ones."""

    test_id: str
    settings: AbTest
    results: AbTestResults = field(init=False)
    endings: list[Ending] = field(default_factory=list)
    history: list[tuple[float, Sequence[Comparison]]] = field(default_factory=list)

    def record(self, time: float, results: AbTestResults, ended: Iterable[Conclusion]) -> None:
        self.results = results
        self.history.append((time, results.comparisons))
        self.endings += [
            Ending(end.comparison.candidate_id, end.cause, end.comparison.goal_id, time)
            for end in ended
        ]


@dataclass(frozen=True)
class Analysis:
    time_unit: str
    tests: list[Replay]
    flaws: list[Flaw]

    @classmethod
    def of(cls, time_unit: str, tests: list[Replay], flaws: Iterable[Flaw]) -> Self:
        """With only the flaws of these tests."""
        test_ids = {test.test_id for test in tests}
        return cls(time_unit, tests, [flaw for flaw in flaws if flaw.test_id in test_ids])


def analyze(table: Table, request: Request) -> Analysis:
    """Under the mSPRT the results cover every row, even those after a variant's ending."""
    if ab_records.holds_summaries(table):
        return _analyze_summaries(table, request)
    return _analyze_visitors(table, request)


def analyze_one_sample(table: Table, request: Request, baseline: float) -> Analysis:
    """Test the visitors' mean on the primary goal against a known baseline, by the mSPRT."""
    if ab_records.holds_summaries(table):
        raise InvalidInput("--baseline needs one row for each visitor")
    request = replace(request, ab_test={**request.ab_test, "variants": [{"candidate_id": _SAMPLE}]})
    settings = _settings(request, [_SAMPLE], _visitor_goals(table, request)[:1])
    if not isinstance(settings.rule, MsprtRule):
        raise InvalidInput("--baseline needs the msprt rule")
    goal = settings.goals[0]
    values = np.minimum(_outcomes(table, goal), np.inf if goal.cap is None else goal.cap).tolist()
    groups, flaws = ab_records.group_visitors(table)
    replays = []
    for test_id in _chosen(groups, request):
        replay, indexes = Replay(test_id, settings), groups[test_id]
        sample, msprt = Moments(), Msprt(settings.alpha)
        for index in indexes:
            sample.add(values[index])
            look = one_sample_look(
                sample, baseline, binary=goal.metric.sd_follows_mean, mixing_sd=goal.mixing_sd
            )
            if msprt.update(look) and not replay.endings:
                better = (sample.mean < baseline) == goal.lower_is_better
                cause = Cause.BETTER if better else Cause.WORSE
                replay.endings.append(Ending(_SAMPLE, cause, goal.goal_id, sample.count))
            if _is_plotted(sample.count, len(indexes)):
                comparison = _against(baseline, goal, sample, msprt, settings.alpha)
                results = AbTestResults((), (comparison,), Design(), bool(replay.endings))
                replay.record(sample.count, results, ())
        replays.append(replay)
    return Analysis.of("visitors", replays, flaws)


def fit_mixing_by_goal(table: Table) -> tuple[dict[str, MixingFit], list[Flaw]]:
    """Fit to the last sound summary of each variant. A goal that has no fit gets a note."""
    tests, flaws = ab_records.read_summaries(table)
    looks: dict[str, list[tuple[float, float]]] = {}
    for test in tests.values():
        for last in {(row.candidate_id, row.goal_id): row for row in test.summaries}.values():
            if look := two_sample_look(last.control, last.variant):
                looks.setdefault(last.goal_id, []).append(look[:2])
    fits, refusals = {}, []
    for goal_id, past in looks.items():
        try:
            fits[goal_id] = fit_mixing(*zip(*past, strict=True))
        except InvalidInput as error:
            refusals.append(f"goal {shown(goal_id)}: {error}")
    if not fits:
        raise InvalidInput("; ".join(refusals) or f"{table.name} has no row with enough data")
    table.notes += refusals
    return fits, flaws


def _analyze_summaries(table: Table, request: Request) -> Analysis:
    if request.arm_column or request.control:
        raise InvalidInput(f"{table.name} holds summaries, so it takes no --arm or --control")
    tests, flaws = ab_records.read_summaries(table)
    numeric = ab_records.holds_variances(table)
    present = dict.fromkeys(goal for test in tests.values() for goal in test.goal_ids)
    replays = []
    for test_id in _chosen(tests, request):
        test = tests[test_id]
        goal_ids = request.goal_ids or [goal for goal in present if goal in test.goal_ids]
        goals = [{"goal_id": goal_id, "numeric": numeric} for goal_id in goal_ids]
        settings = _settings(request, list(test.candidate_ids), goals)
        for goal in settings.goals:
            _require_among("goal", goal.goal_id, present)
            if goal.cap is not None:
                raise InvalidInput("a cap needs one row for each visitor; remove it")
        goal_indexes = {goal.goal_id: index for index, goal in enumerate(settings.goals)}
        monitor = Monitor(settings, design_test(settings), keep_watching=True)
        replay = Replay(test_id, settings)
        replay.results = monitor.results()
        for time, rows in groupby(test.summaries, key=lambda row: row.time):
            summaries = {
                (settings.arm_ids.index(row.candidate_id), goal_indexes[row.goal_id]): (
                    row.control,
                    row.variant,
                )
                for row in rows
                if row.goal_id in goal_indexes
            }
            ended = monitor.observe_summaries(summaries)
            replay.record(time, monitor.results(), ended)
        _check_split(table, request, replay)
        replays.append(replay)
    return Analysis.of(ab_records.time_column(table) or "look", replays, flaws)


def _analyze_visitors(table: Table, request: Request) -> Analysis:
    arms = ab_records.read_arms(table, request.arm_column)
    goals = _visitor_goals(table, request)
    groups, flaws = ab_records.group_visitors(table)
    outcomes = None
    replays = []
    for test_id in _chosen(groups, request):
        indexes = groups[test_id]
        names = dict.fromkeys(arms[index] for index in indexes)
        control = _control_name(table, names, request.control)
        variants = sorted(name for name in names if name.casefold() != control)
        settings = _settings(request, variants, goals)
        numbers = dict.fromkeys(names, 0) | {v: settings.arm_ids.index(v) for v in variants}
        if outcomes is None:
            outcomes = np.column_stack([_outcomes(table, goal) for goal in settings.goals])
        monitor = Monitor(settings, design_test(settings), keep_watching=True)
        replay = Replay(test_id, settings)
        for visitors, index in enumerate(indexes, start=1):
            ended = monitor.observe(numbers[arms[index]], outcomes[index].tolist())
            if ended or _is_plotted(visitors, len(indexes)):
                replay.record(visitors, monitor.results(), ended)
        _check_split(table, request, replay)
        replays.append(replay)
    return Analysis.of("visitors", replays, flaws)


def _settings(request: Request, variants: Sequence[str], goals: Sequence[object]) -> AbTest:
    if not variants:
        raise InvalidInput("every visitor is in the control; to test one mean, use --baseline")
    found = {"variants": [{"candidate_id": name} for name in variants], "goals": goals}
    settings = AbTest.parse(found | dict(request.ab_test))
    for name in variants:
        _require_among("variant", name, settings.arm_ids[1:], "the program")
    return settings


def _visitor_goals(table: Table, request: Request) -> list[dict[str, object]]:
    """A goal for each column, numeric unless it holds only 0 and 1."""
    if "goals" in request.ab_test:
        return []
    goals: list[dict[str, object]] = []
    for column in request.goal_ids or ab_records.guess_goals(table, request.arm_column):
        try:
            values = table.numbers(column, allow_missing=True)
        except InvalidInput as error:
            hint = "" if request.goal_ids else "; if this column is no goal, name those with --goal"
            raise InvalidInput(f"{error}{hint}") from None
        binary = np.isin(values[~np.isnan(values)], (0, 1)).all()
        goals.append({"goal_id": column, "numeric": not binary})
    return goals


def _outcomes(table: Table, goal: Goal) -> NDArray[np.float64]:
    values = table.numbers(goal.goal_id, allow_missing=True)
    if (silent := np.isnan(values)).any():
        table.notes.append(
            f"{table.name}: {silent.sum():,} empty cells in {shown(goal.goal_id)} count as "
            f"silence, {goal.silence_value:g}"
        )
        values = np.where(silent, goal.silence_value, values)
    faults = {value: goal.metric.fault(value) for value in np.unique(values).tolist()}
    invalid = np.isin(values, [value for value, fault in faults.items() if fault])
    if invalid.any():
        index = int(invalid.argmax())
        raise table.error(index, goal.goal_id, f"the {faults[values[index]]}")
    return values


def _control_name(table: Table, names: Iterable[str], stated: str | None) -> str:
    """In folded case, since "Control" and "control" are one arm."""
    folded = {name.casefold(): name for name in names}
    for guess in _CONTROL_NAMES if stated is None else (stated.casefold(),):
        if guess in folded:
            if stated is None and guess != CONTROL_ID:
                table.notes.append(f"{table.name}: took {shown(folded[guess])} as the control")
            return guess
    raise InvalidInput(
        f"no arm in {table.name} is called {shown(stated or CONTROL_ID)}; name the control with "
        f"--control, one of {_listed(folded.values())}"
    )


def _check_split(table: Table, request: Request, replay: Replay) -> None:
    """Warn of a sample-ratio mismatch where the weights are stated, or the rule relies on them."""
    settings = replay.settings
    if "variants" not in request.ab_test and not settings.miller:
        return
    primaries = replay.results.comparisons[:: len(settings.goals)]
    for variant, row in zip(settings.variants, primaries, strict=True):
        share = variant.weight / (variant.weight + settings.control_weight)
        counts = row.observations, row.control_observations
        if sample_ratio_p_value(*counts, share) < MISMATCH_P_VALUE:
            table.notes.append(
                f"sample-ratio mismatch: {shown(variant.candidate_id)} has {counts[0]:,} visitors "
                f"to the control's {counts[1]:,}, not a share of {share:.3g}; distrust its result"
            )


def _against(
    baseline: float, goal: Goal, sample: Moments, msprt: Msprt, alpha: float
) -> Comparison:
    p_value = msprt.p_value
    inference = Inference(
        p_value, p_value, msprt.interval(), p_value is not None and p_value <= alpha
    )
    comparison = Comparison.of(_SAMPLE, goal.goal_id, Moments.of([baseline]), sample, inference)
    return replace(comparison, control_observations=0)


def _is_plotted(visitors: int, total: int) -> bool:
    return visitors == total or visitors % (total // _PLOTTED_LOOKS + 1) == 0


def _chosen(tests: Mapping[str, object], request: Request) -> list[str]:
    if request.test_id is None:
        return list(tests)
    _require_among("test", request.test_id, tests)
    return [request.test_id]


def _require_among(kind: str, name: str, known: Iterable[str], place: str = "the file") -> None:
    if name not in known:
        raise InvalidInput(f"{place} has no {kind} {shown(name)}; it has {_listed(known)}")


def _listed(names: Iterable[str]) -> str:
    quoted = [shown(name) for name in names]
    return ", ".join(quoted[:10]) + (", ..." if len(quoted) > 10 else "")
