"""Recorded A/B tests: find how the file is laid out, and bring each of its tests to a verdict."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from allocator import units
from allocator.analysis import (
    ab_arms,
    ab_counts,
    ab_export,
    ab_goals,
    ab_judging,
    ab_records,
    ab_replay,
)
from allocator.analysis.ab_arms import Arms
from allocator.analysis.ab_evidence import ARM_COLUMNS, Evidence, Flaw, Indices, Progress, Request
from allocator.analysis.ab_judging import SAMPLE_ID, Replay
from allocator.analysis.ab_order import NONE, ROWS, Clock, find_clock
from allocator.analysis.ab_sums import Sums
from allocator.analysis.ab_visitors import read_visitors
from allocator.engine.ab.settings import CONTROL_ID, AbTest, Goal, MsprtRule
from allocator.errors import InvalidInput
from allocator.files import Table
from allocator.files.cells import shown
from allocator.files.column import Column, first_rows
from allocator.files.grid import listed
from allocator.stats.ab.sample_ratio import MISMATCH_P_VALUE, sample_ratio_p_value


@dataclass(frozen=True)
class Analysis:
    time_unit: str
    tests: list[Replay]
    flaws: list[Flaw]
    reading: str
    """How the file was read: the unit, the control, the goal and the order."""


def analyze(table: Table, request: Request, progress: Progress = lambda done: None) -> Analysis:
    """Bring each test in a file to a verdict. `ab_report.report` puts the result into words.

    Rows that are no part of a test leave the table, and what was assumed joins its notes.
    """
    if ab_export.is_export(table):
        return _analyze_export(table, request, progress)
    if request.baseline is not None:
        return _analyze_one_sample(table, request, request.baseline)
    if ab_records.holds_summaries(table):
        analysis = _analyze_summaries(table, request, progress)
    else:
        analysis = _analyze_rows(table, request, progress)
    ab_judging.shrink_together(analysis.tests)
    return analysis


def _analyze_export(table: Table, request: Request, progress: Progress) -> Analysis:
    ab_export.keep_evidence(table, request)
    arm_ids, codes = ab_export.read_arm_ids(table)
    goals = ab_export.find_goals(table, request)
    replay = Replay("", _settings(request, sorted(set(arm_ids) - {CONTROL_ID}), goals))
    arms = np.array(list(map(replay.settings.arm_ids.index, arm_ids)))[codes]
    values = ab_export.read_outcomes(table, goals)
    covariates = ab_export.read_covariates(table, replay.settings.covariates)
    ab_judging.replay_visitors(replay, arms, values, covariates, progress)
    _check_split(table, request, replay)
    read = "each row as one visitor of an exported test"
    return _analysis("visitors", [replay], (), read, ["a look after each, as in the service"])


def _analyze_rows(table: Table, request: Request, progress: Progress) -> Analysis:
    arms = ab_arms.read_arms(table, request)
    clock, evidence = _read(table, request, arms)
    replays: list[Replay] = []
    orders, tests = [], 1 if request.test_id else len(arms.tests.distinct)
    for test_id, entries in _each_test(request, arms, evidence):
        codes = arms.arms.codes
        if len(entries) < len(codes):
            codes = codes[evidence.rows[entries]]
        firsts = first_rows(codes, len(arms.arms.distinct))
        seen = np.argsort(firsts)[: np.count_nonzero(firsts < len(codes))]
        present = {code: arms.arms.distinct[code] for code in seen.tolist()}
        control = ab_arms.choose_control(table, arms, list(present.values()), request.control)
        # "Control" and "control" are one arm. If another is the control, that name is not free.
        variants = {
            code: f"{name} (as a variant)" if name == CONTROL_ID else name
            for code, name in present.items()
            if name.casefold() != control.casefold()
        }
        goals = [each.goal for each in evidence.measures]
        replay = Replay(test_id, _settings(request, sorted(variants.values()), goals), control)
        numbers = np.zeros(max(present) + 1, np.int8)
        numbers[list(variants)] = list(map(replay.settings.arm_ids.index, variants.values()))
        plan = ab_replay.schedule(table, request, evidence, clock, entries, numbers[codes])
        ab_replay.judge(table, replay, evidence, plan, _part(progress, len(replays), tests))
        _check_split(table, request, replay)
        replays.append(replay)
        orders.append(plan.words)
    source = shown(arms.title) if arms.title else "the files"
    controls = _listed(dict.fromkeys(replay.control for replay in replays))
    read = f"{evidence.unit}, the arms from {source} with {controls} as the control"
    return _analysis("visitors", replays, evidence.flaws, read, orders)


def _analyze_one_sample(table: Table, request: Request, baseline: float) -> Analysis:
    """Test all visitors' mean on the primary goal against a known baseline."""
    if ab_records.holds_summaries(table):
        raise InvalidInput("--baseline needs a row for each visitor, or rows of counts")
    request = replace(
        request, ab_test={**request.ab_test, "variants": [{"candidate_id": SAMPLE_ID}]}
    )
    title = request.arm_column or table.first_present(*ARM_COLUMNS)
    everyone = Column(np.zeros(len(table), np.int32), [SAMPLE_ID])
    arms = ab_arms.with_tests(table, table.title(title) if title else "", everyone)
    clock, evidence = _read(table, request, arms)
    primary = evidence.measures[0]
    if primary.goal.denominator or primary.goal.covariate:
        raise InvalidInput("a ratio or a covariate needs a control; leave out --baseline")
    if (
        primary.goal.cap is None
        and primary.goal.cap_percentile is None
        and not primary.goal.is_rate
    ):
        # The baseline is a mean of whole outcomes, so none may be cut unless that is asked for.
        primary = replace(
            primary, goal=Goal.parse(primary.goal.to_dict() | {"cap_percentile": 100})
        )
    evidence = replace(evidence, measures=[primary])
    settings = _settings(request, [SAMPLE_ID], [primary.goal])
    if not isinstance(settings.rule, MsprtRule):
        raise InvalidInput("--baseline needs the msprt rule")
    replays, orders = [], []
    for test_id, entries in _each_test(request, arms, evidence):
        plan = ab_replay.schedule(table, request, evidence, clock, entries, np.zeros_like(entries))
        replays.append(Replay(test_id, settings, f"{baseline:g}", plan.sequential))
        looks = Sums(evidence, plan.entries, plan.arms, plan.looks, 1).at_each_look(primary)
        ab_judging.judge_sample(replays[-1], baseline, [sample for [sample] in looks])
        orders.append(plan.words)
    return _analysis("visitors", replays, evidence.flaws, evidence.unit, orders)


def _read(table: Table, request: Request, arms: Arms) -> tuple[Clock | None, Evidence]:
    clock = find_clock(table, request, arms.taken)
    if trials := ab_counts.find_trials(table, request, arms, clock):
        return clock, ab_counts.read_counts(table, request, arms, clock, trials)
    return clock, read_visitors(table, request, arms, clock)


def _each_test(request: Request, arms: Arms, evidence: Evidence) -> Iterator[tuple[str, Indices]]:
    """The id of each test that is asked for, and its entries."""
    chosen = set(_chosen(list(arms.tests.distinct), request))
    if len(arms.tests.distinct) == 1:
        return iter([(arms.tests[0], np.arange(len(evidence.rows), dtype=np.int32))])
    codes = arms.tests.codes[evidence.rows]
    entries = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return (each for each in zip(arms.tests.distinct, entries, strict=True) if each[0] in chosen)


def _analyze_summaries(table: Table, request: Request, progress: Progress) -> Analysis:
    for_rows = request.arm_column, request.control, request.unit, request.trials
    if any(for_rows) or request.order not in (None, ROWS, NONE):
        raise InvalidInput(
            f"{table.name} holds summaries, so it takes no --arm, --control, --unit or --trials, "
            f"and --order is {ROWS} or {NONE}"
        )
    tests, flaws = ab_records.read_summaries(table)
    numeric, clock = ab_records.holds_variances(table), ab_records.time_column(table)
    present = dict.fromkeys(goal for test in tests.values() for goal in test.goal_ids)
    replays, chosen = [], _chosen(list(tests), request)
    for number, test_id in enumerate(chosen):
        test = tests[test_id]
        goal_ids = request.goal_ids or [goal for goal in present if goal in test.goal_ids]
        goals = [
            ab_goals.found_goal(goal_id, request, primary=not place, numeric=numeric)
            for place, goal_id in enumerate(goal_ids)
        ]
        settings = _settings(request, list(test.candidate_ids), goals)
        for goal in settings.goals:
            _require_among("goal", goal.goal_id, present)
            ab_goals.require_totals_suffice(goal)
        indexes = {goal.goal_id: index for index, goal in enumerate(settings.goals)}
        looks = {
            time: {
                (settings.arm_ids.index(row.candidate_id), indexes[row.goal_id]): (
                    row.control,
                    row.variant,
                )
                for row in rows
                if row.goal_id in indexes
            }
            for time, rows in groupby(test.summaries, key=lambda row: row.time)
        }
        replay = Replay(test_id, settings)
        ordered = clock or len(looks) > 1 or request.from_program or request.order == ROWS
        if (ordered and request.order != NONE) or not isinstance(settings.rule, MsprtRule):
            part = _part(progress, number, len(chosen))
            ab_judging.replay_looks(replay, list(looks), looks.values(), part)
        else:
            last = {cell: pair for look in looks.values() for cell, pair in look.items()}
            ab_judging.look_once(replay, max(looks, default=0), last)
        _check_split(table, request, replay)
        replays.append(replay)
    each_look = f"a look at each {shown(clock) if clock else 'row'}"
    orders = [each_look if replay.sequential else ab_replay.ONE_LOOK for replay in replays]
    return _analysis(clock or "look", replays, flaws, "each row as a cumulative summary", orders)


def _part(progress: Progress, number: int, parts: int) -> Progress:
    """The progress of one of several equal parts of the work."""
    return lambda done: progress((number + done) / parts)


def _analysis(
    time_unit: str, tests: list[Replay], flaws: Iterable[Flaw], read: str, orders: list[str]
) -> Analysis:
    """With only the flaws of these tests, and the sentences that say how the file was read."""
    goal = tests[0].settings.goals[0]
    good, other = ("lower", "higher") if goal.lower_is_better else ("higher", "lower")
    reading = (
        f"Took {read}, and {' or '.join(dict.fromkeys(orders))}.\nThe primary goal is "
        f"{shown(goal.title)}, where {good} is better; --{other}-is-better turns that."
    )
    test_ids = {test.test_id for test in tests}
    return Analysis(time_unit, tests, [flaw for flaw in flaws if flaw.test_id in test_ids], reading)


def _settings(request: Request, variants: Sequence[str], goals: Sequence[Goal]) -> AbTest:
    if not variants:
        raise InvalidInput("every visitor is in the control; to test one mean, use --baseline")
    found = {"variants": [{"candidate_id": name} for name in variants], "goals": goals}
    settings = AbTest.parse(found | dict(request.ab_test))
    for name in variants:
        _require_among("variant", name, settings.arm_ids[1:], "the program")
    return settings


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
                f"to the control's {counts[1]:,}, not a share of {units.share(share)}; "
                "distrust its result"
            )


def _chosen(tests: list[str], request: Request) -> list[str]:
    if request.test_id is None:
        return tests
    _require_among("test", request.test_id, tests)
    return [request.test_id]


def _require_among(kind: str, name: str, known: Iterable[str], place: str = "the file") -> None:
    if name not in known:
        raise InvalidInput(f"{place} has no {kind} {shown(name)}; it has {_listed(known)}")


def _listed(names: Iterable[str]) -> str:
    return listed(list(map(shown, names)))
