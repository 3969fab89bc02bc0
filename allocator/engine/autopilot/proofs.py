"""All that an autopilot claims: its tests, its guardrails and its gain.

It is a function of the periods and of the resolved outcomes, read in the order of assignment. No
estimate that steers traffic enters it.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

from allocator.engine.assignments import Assignment
from allocator.engine.autopilot.periods import FIRST_DEFAULT_ARM, HOLDOUT_ARM, WHOLE, Period
from allocator.engine.autopilot.results import Proof
from allocator.engine.autopilot.settings import Autopilot
from allocator.engine.metrics.outcomes import Outcomes
from allocator.stats.autopilot.betting import Contest, Total


class Finding(NamedTuple):
    """An arm has beaten the champion on goal 0, or harmed a later goal. It may be found again."""

    position: int
    goal: int
    arm: int
    rival: int
    test: int
    """The test's number, or 0 for a guardrail."""
    contest: Contest
    alpha: float

    def proof(self, settings: Autopilot, candidate_id: str, rival_id: str) -> Proof:
        contest, sign = self.contest, settings.signs[self.goal] * (-1 if self.goal else 1)
        return Proof(
            candidate_id,
            rival_id,
            list(settings.metrics)[self.goal],
            contest.count,
            contest.rival_count,
            contest.lift,
            contest.p_value(sign),
            self.alpha,
            position=self.position,
        )


@dataclass(slots=True)
class Proofs:
    """The field names are a stored format."""

    served: Total = field(default_factory=Total)
    holdout: Total = field(default_factory=Total)
    period: int = -1
    """The start of the period that is being read."""
    test: int = 0
    contest: Contest = field(default_factory=Contest)
    """The evidence in the test with that number."""
    guardrails: dict[int, list[Contest]] = field(default_factory=dict)
    """For each candidate's arm, its contest on each guardrail."""
    outcomes: dict[int, Outcomes] = field(default_factory=dict)
    """For each numeric goal, the outcomes from which later periods' caps are learned."""

    def read(
        self, assignments: Sequence[Assignment], periods: Sequence[Period], settings: Autopilot
    ) -> Iterator[Finding]:
        """Take resolved assignments, in order and without the voided ones."""
        learning = [i for i, each in enumerate(settings.metrics.values()) if each.learns_caps]
        done = 0
        while done < len(assignments):
            index = bisect_right(periods, assignments[done].position, key=attrgetter("start"))
            stop = len(assignments)
            if index < len(periods):
                stop = bisect_right(assignments, periods[index].start - 1, key=_position)
            period, some, done = periods[index - 1], assignments[done:stop], stop
            self._enter(period, len(settings.guardrails))
            self._count_visitors(period, some)
            for goal in learning:
                outcomes = self.outcomes.setdefault(goal, Outcomes())
                for each in some:
                    outcomes.add(each.values[goal] or 0)
            for each in [each for each in some if any(each.values)]:
                yield from self._read_outcomes(period, each, settings.signs)

    def _enter(self, period: Period, guardrails: int) -> None:
        if period.start == self.period:
            return
        self.period = period.start
        if period.test and period.test.number != self.test:
            self.test, self.contest = period.test.number, Contest()
        if guardrails:
            self.guardrails = {
                arm: self.guardrails.get(arm) or [Contest() for _ in range(guardrails)]
                for arm in period.weight_of
                if arm > FIRST_DEFAULT_ARM
            }

    def _count_visitors(self, period: Period, assignments: Sequence[Assignment]) -> None:
        if period.caps[0] and period.weight_of[HOLDOUT_ARM]:
            served = len([each for each in assignments if each.arm])
            self.served.visitors += served
            self.holdout.visitors += len(assignments) - served

    def _read_outcomes(
        self, period: Period, assignment: Assignment, signs: Sequence[int]
    ) -> Iterator[Finding]:
        arm, position = max(assignment.arm, FIRST_DEFAULT_ARM), assignment.position
        weights, champion, test = period.weight_of, period.champion, period.test
        for goal, (value, caps) in enumerate(zip(assignment.values, period.caps, strict=True)):
            if not (value and caps):
                continue
            value, bound = min(max(value, caps[0]), caps[1]), max(map(abs, caps))
            if goal:
                # The champion answers to the first default, and everyone else to the champion.
                contests = [
                    (own, FIRST_DEFAULT_ARM if own == champion else champion, each[goal - 1])
                    for own, each in self.guardrails.items()
                ]
                sign, number, alpha = -signs[goal], 0, period.guardrail_alpha
            else:
                self._add_to_gain(weights[HOLDOUT_ARM], assignment.arm, value, bound)
                if not test:
                    continue
                contests = [(test.arm, champion, self.contest)]
                sign, number, alpha = signs[0], test.number, test.alpha
            for own, rival, contest in contests:
                if arm in (own, rival) and weights[own] and weights[rival]:
                    chance = weights[own] / (weights[own] + weights[rival])
                    contest.add(value / bound, chance, own=arm == own)
                    if contest.shows(sign, alpha):
                        yield Finding(position, goal, own, rival, number, replace(contest), alpha)

    def _add_to_gain(self, holdout_weight: int, arm: int, value: float, bound: float) -> None:
        if arm == HOLDOUT_ARM:
            self.holdout.add(value, WHOLE / holdout_weight - 1, bound)
        elif holdout_weight:
            self.served.add(value, 1, bound)


_position = attrgetter("position")
