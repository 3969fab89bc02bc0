"""How one goal's outcomes are counted: within their caps, and each with its partner."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from allocator.engine.ab.results import GoalSummary, mean_of
from allocator.engine.ab.settings import AbTest, Design, Goal
from allocator.engine.metrics import Metric
from allocator.engine.metrics.outcomes import Caps, Outcomes
from allocator.stats.ab.looks import Moments
from allocator.stats.ab.samples import Sample

# Caps are learned again each time that this many more outcomes have not been 0.
_LEARNED_EVERY = 100


def capping_metric(goal: Goal) -> Metric:
    """The goal's metric, as tests use it: every number has its wild values cut."""
    return replace(goal.metric, cuts_wild_values=goal.metric.learns_caps)


class Recorder:
    """Each arm's outcomes on one goal. This one needs nothing but their moments."""

    def __init__(self, goal: Goal, arms: int) -> None:
        self.goal = goal
        self.caps = Caps(cap=goal.cap)
        self.arms = [Moments() for _ in range(arms)]

    def record(self, arm: int, value: float, partner: float | None) -> None:
        self.arms[arm].add(self.caps.clip(value))

    def read_moments(self, state: Sequence[float]) -> Moments:
        return Moments.from_state(state)

    def summary(self, arm: int) -> GoalSummary:
        moments = self.arms[arm]
        count, deviations = moments.count, moments.squared_deviations
        return GoalSummary(
            self.goal.goal_id,
            count,
            moments.total,
            mean_of(moments),
            sd=math.sqrt(deviations / (count - 1)) if count > 1 else None,
            cap=self.caps.cap,
            floor=self.caps.floor,
            share_cut=moments.share_cut if isinstance(moments, Sample) else None,
        )


class LearningRecorder(Recorder):
    """It keeps each outcome's partner, and learns caps from earlier visitors in all arms alike.

    The first outcomes come before there is anything to learn from. They are kept, and counted
    again under the first caps, so that a wild value does no more harm for coming early.
    """

    def __init__(self, goal: Goal, arms: int) -> None:
        super().__init__(goal, arms)
        self._metric = capping_metric(goal)
        self._learns = self._metric.cuts_wild_values
        self._outcomes = Outcomes()
        self._until_learning = _LEARNED_EVERY
        # The arm, the outcome and the partner, for each of the first outcomes that was not 0.
        self._first: list[Sequence[Any]] | None = [] if self._learns else None
        self.caps = self._metric.caps(self._outcomes)
        self.arms = [Sample() for _ in range(arms)]

    def record(self, arm: int, value: float, partner: float | None) -> None:
        counted = self.caps.clip(value)
        self._sample(arm).add_paired(counted, partner, abs(value - counted))
        if value and self._learns:
            self._outcomes.add(value)
            self._until_learning -= 1
            if self._first is not None:
                self._first.append([arm, value, partner])

    def learn(self, running: Collection[int]) -> None:
        """Bring the caps up to date, if that is due. `running` are the variants' open arms."""
        if self._until_learning:
            return
        self._until_learning = _LEARNED_EVERY
        stated, self.caps = self.caps, self._metric.caps(self._outcomes)
        first, self._first = self._first, None
        # Under a floor above 0 or a cap below it the zeros count as something, so they must stay.
        if first and not stated.clip(0):
            for arm in (0, *running):
                self._count_again(self._sample(arm), [each[1:] for each in first if each[0] == arm])

    def read_moments(self, state: Sequence[float]) -> Moments:
        return Sample.from_state(state)

    def state(self) -> dict[str, Any]:
        """What it has learned. The arms' samples are stored apart."""
        return {
            "outcomes": self._outcomes.state(),
            "until_learning": self._until_learning,
            "first": self._first and [*self._first],
            "caps": [*self.caps],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._outcomes = Outcomes.from_state(state["outcomes"])
        self._until_learning = state["until_learning"]
        self._first = None if state["first"] is None else [*state["first"]]
        self.caps = Caps(*state["caps"])

    def _sample(self, arm: int) -> Sample:
        sample = self.arms[arm]
        assert isinstance(sample, Sample)
        return sample

    def _count_again(self, sample: Sample, outcomes: Sequence[Sequence[Any]]) -> None:
        sample.keep_zeros(sample.count - len(outcomes))
        for value, partner in outcomes:
            counted = self.caps.clip(value)
            sample.add_outcome(counted, partner, abs(value - counted))


class Recorders:
    """Every goal's recorder, in the order of the settings."""

    def __init__(self, settings: AbTest, design: Design) -> None:
        arms, goal_ids = len(settings.arm_ids), list(settings.metrics)
        self.goals = [
            (Recorder if goal.is_plain_rate or design.is_first_format else LearningRecorder)(
                goal, arms
            )
            for goal in settings.goals
        ]
        self.learning = [each for each in self.goals if isinstance(each, LearningRecorder)]
        # For each goal: where its denominator is among the goals, and its covariate among those.
        self._partners = [
            (
                goal_ids.index(goal.denominator) if goal.denominator else None,
                settings.covariates.index(goal.covariate) if goal.covariate else None,
            )
            for goal in settings.goals
        ]

    def record(self, arm: int, values: Sequence[float], covariates: Sequence[float | None]) -> None:
        for goal, value, (below, covariate) in zip(self.goals, values, self._partners, strict=True):
            if below is not None:
                goal.record(arm, value, self.goals[below].caps.clip(values[below]))
            elif covariate is not None and covariates:
                goal.record(arm, value, covariates[covariate])
            else:
                goal.record(arm, value, None)
