"""The monitor of an A/B test: outcomes in, conclusions out, with a look after every visitor.

It is pure and holds nothing per visitor. The live engine and the offline analysis both run it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from allocator.engine.ab.contrast import Contrast
from allocator.engine.ab.recorder import Recorders
from allocator.engine.ab.results import (
    AbTestResults,
    ArmResults,
    Comparison,
    Conclusion,
    Inference,
)
from allocator.engine.ab.settings import AbTest, Design, MsprtRule
from allocator.engine.ab.variant import VariantTrack
from allocator.engine.causes import Cause
from allocator.engine.metrics.outcomes import Caps
from allocator.errors import FailedPrecondition, InvalidInput
from allocator.stats.ab.corrections import interval_levels, q_values
from allocator.stats.ab.looks import Moments
from allocator.stats.ab.shrinking import PastLift

_STATE_VERSION = 2

# An arm and the index of a goal.
Cell = tuple[int, int]


class Monitor:
    """Arm 0 is the control, and arm i is `settings.variants[i - 1]`.

    With `keep_watching`, a variant that the mSPRT has concluded still takes outcomes. That suits
    a test which has already run its course, and whose state is not stored.
    """

    def __init__(
        self,
        settings: AbTest,
        design: Design,
        state: Mapping[str, Any] | None = None,
        *,
        keep_watching: bool = False,
    ) -> None:
        self._settings, self._design = settings, design
        rule = settings.rule
        self._designed = not isinstance(rule, MsprtRule)
        self._msprt = rule if isinstance(rule, MsprtRule) else MsprtRule()
        self._keep_watching = keep_watching and not self._designed
        self._version = 1 if design.is_first_format else _STATE_VERSION
        self._recorders = Recorders(settings, design)
        goals = self._goals = self._recorders.goals
        if state is not None:
            if state["version"] > _STATE_VERSION:
                raise FailedPrecondition("this A/B test was stored by a newer release; upgrade")
            for goal, moments in zip(goals, state["control"], strict=True):
                goal.arms[0] = goal.read_moments(moments)
            for each, learned in zip(
                self._recorders.learning, state.get("learned", ()), strict=True
            ):
                each.restore(learned)
        self._tracks: dict[int, VariantTrack] = {}
        for arm in range(1, len(settings.variants) + 1):
            self._tracks[arm] = VariantTrack(settings, design, goals, arm)
            if state is not None:
                self._tracks[arm].restore(state["variants"][arm - 1])
        self._running = {arm: track for arm, track in self._tracks.items() if not track.cause}
        self._visitors = sum(moments.count for moments in goals[0].arms)

    @property
    def open_arms(self) -> tuple[int, ...]:
        """The arms that still take visitors: none once the test is over."""
        return (0, *self._running) if self._running else ()

    def contrast(self, cell: Cell) -> Contrast:
        return self._tracks[cell[0]].contrasts[cell[1]]

    def observe(
        self, arm: int, values: Sequence[float], covariates: Sequence[float | None] = ()
    ) -> Sequence[Conclusion]:
        """Take one visitor's valid outcomes, one for each goal, in assignment order.

        `covariates` are their numbers for the attributes in `settings.covariates`, if any is known.
        """
        if not (arm in self._running if arm else self._running):
            return ()
        self._recorders.record(arm, values, covariates)
        for goal in self._recorders.learning:
            goal.learn(self._running)
        self._visitors += 1
        fell = False
        for track in (self._running[arm],) if arm else self._running.values():
            fell |= track.look()
            if self._design.paired:
                track.pair(arm > 0, values[0])
        return self._judge(fell)

    def observe_summaries(
        self, summaries: Mapping[Cell, tuple[Moments, Moments]]
    ) -> Sequence[Conclusion]:
        """Take cumulative moments of the control and a variant, in place of their visitors."""
        if self._design.miller or self._design.girshick:
            raise InvalidInput("Miller's and Girshick's rules need one row for each visitor")
        for (arm, goal), (control, variant) in summaries.items():
            if arm in self._running:
                contrast = self._running[arm].contrasts[goal]
                contrast.control = control
                contrast.variant = self._goals[goal].arms[arm] = variant
                if control.count > self._goals[goal].arms[0].count:
                    self._goals[goal].arms[0] = control
        self._visitors = sum(moments.count for moments in self._goals[0].arms)
        return self._judge(sum(track.look() for track in self._running.values()) > 0)

    def note_caps(self, caps: Sequence[Caps]) -> None:
        """Take the caps, one for each goal, within which the summaries were made."""
        for goal, each in zip(self._goals, caps, strict=False):
            goal.caps = each

    def conclude(self, arm: int) -> Conclusion:
        """Withdraw a running variant."""
        if arm not in self._running:
            raise FailedPrecondition("only a running variant can be withdrawn")
        return self._close({arm: (Cause.WITHDRAWN, 0)})[0]

    def state(self) -> dict[str, Any]:
        """Strict JSON, from which the constructor resumes exactly."""
        state = {
            "version": self._version,
            "control": [goal.arms[0].state() for goal in self._goals],
            "variants": [track.state() for track in self._tracks.values()],
        }
        if learning := self._recorders.learning:
            state["learned"] = [goal.state() for goal in learning]
        return state

    def results(self) -> AbTestResults:
        inferences = self._infer()
        return AbTestResults(
            arms=tuple(self._arm_results(arm) for arm in range(len(self._tracks) + 1)),
            comparisons=tuple(self._compare(cell, inferences[cell]) for cell in sorted(inferences)),
            design=self._design,
            finished=all(track.cause for track in self._tracks.values()),
        )

    def past_lifts(self) -> list[PastLift]:
        """Where each variant stands on the primary goal, for the prior of later tests."""
        lifts = []
        for arm, track in self._tracks.items():
            # A test in the first format reports no error, though it has what that takes.
            error = track.contrasts[0].lift_error()
            row = replace(self._compare((arm, 0), Inference()), lift_error=error)
            lifts.append(row.as_past_lift(self._settings.goals[0]))
        return list(filter(None, lifts))

    def _judge(self, fell: bool) -> Sequence[Conclusion]:
        limit = self._msprt.max_visitors
        exhausted = limit is not None and self._visitors >= limit
        # A q-value can reach alpha only when some p-value falls to alpha or below.
        if not (fell or exhausted or self._designed):
            return ()
        endings = self._significant_endings() if fell else {}
        for arm, track in self._running.items():
            if arm in endings or track.cause:
                continue
            if self._designed and (cause := track.designed_cause()):
                endings[arm] = cause, 0
            elif exhausted:
                endings[arm] = Cause.INCONCLUSIVE, 0
        return self._close(endings) if endings else ()

    def _significant_endings(self) -> dict[int, tuple[Cause, int]]:
        """The variants that the mSPRT stops, each with the cause and the goal."""
        endings: dict[int, tuple[Cause, int]] = {}
        if all(track.cause for track in self._running.values()):
            return endings
        for family in self._families():
            for (arm, goal), q_value in zip(family, self._q_values(family), strict=True):
                track = self._tracks[arm]
                if q_value > self._settings.alpha or track.cause:
                    continue
                improved = track.contrasts[goal].improved
                # The primary goal's family comes first, so a guardrail overrules a win.
                if self._settings.goals[goal].guardrail and not improved:
                    endings[arm] = Cause.GUARDRAIL, goal
                elif goal == 0:
                    endings[arm] = Cause.BETTER if improved else Cause.WORSE, goal
        return endings

    def _close(self, endings: Mapping[int, tuple[Cause, int]]) -> list[Conclusion]:
        inferences = self._infer()
        conclusions = []
        for arm, (cause, goal) in sorted(endings.items()):
            self._tracks[arm].cause = cause
            if not self._keep_watching:
                self._running.pop(arm).freeze()
            comparison = self._compare((arm, goal), inferences[arm, goal])
            moments = self._goals[goal].arms[arm]
            conclusions.append(Conclusion(arm, cause, comparison, moments.count, moments.total))
        return conclusions

    def _families(self) -> list[list[Cell]]:
        """The mSPRT's comparisons on the primary goal, then on all the others together.

        Concluded variants stay in their family, with the p-value that they ended on.
        """
        primary = [(arm, 0) for arm in self._tracks]
        others = [(arm, goal) for arm in self._tracks for goal in range(1, len(self._goals))]
        return [others] if self._designed else [primary, others]

    def _q_values(self, family: Sequence[Cell]) -> list[float]:
        p_values = [self.contrast(cell).msprt.p_value for cell in family]
        return q_values([1.0 if p is None else p for p in p_values], self._msprt.correction)

    def _infer(self) -> dict[Cell, Inference]:
        alpha = self._settings.alpha
        inferences = {}
        if self._designed:
            inferences = {(arm, 0): t.designed_inference() for arm, t in self._tracks.items()}
        for family in self._families():
            corrected = self._q_values(family)
            levels = interval_levels(corrected, alpha, self._msprt.correction)
            for (arm, goal), q_value, level in zip(family, corrected, levels, strict=True):
                contrast = self._tracks[arm].contrasts[goal]
                inferences[arm, goal] = contrast.sequential_inference(q_value, level, alpha)
        return inferences

    def _compare(self, cell: Cell, inference: Inference) -> Comparison:
        return self.contrast(cell).compare(self._settings.arm_ids[cell[0]], inference)

    def _arm_results(self, arm: int) -> ArmResults:
        candidate_id = self._settings.arm_ids[arm]
        goals = tuple(goal.summary(arm) for goal in self._goals)
        if not arm:
            return ArmResults(candidate_id, goals)
        track, limit = self._tracks[arm], self._msprt.max_visitors
        progress = min(1.0, self._visitors / limit) if limit else track.progress
        return ArmResults(candidate_id, goals, track.cause, progress, track.lead)
