"""The monitor of an A/B test: outcomes in, conclusions out, with a look after every visitor.

It is pure and holds nothing per visitor. The live engine and the offline analysis both run it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from allocator.engine.ab.results import (
    AbTestResults,
    ArmResults,
    Comparison,
    Conclusion,
    GoalSummary,
    Inference,
)
from allocator.engine.ab.settings import AbTest, Design, MsprtRule
from allocator.engine.ab.variant import VariantTrack
from allocator.engine.causes import Cause
from allocator.errors import FailedPrecondition, InvalidInput
from allocator.stats.ab.corrections import interval_levels, q_values
from allocator.stats.ab.looks import Moments

_STATE_VERSION = 1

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
        self._caps = [math.inf if goal.cap is None else goal.cap for goal in settings.goals]
        self._control = [Moments() for _ in settings.goals]
        if state is not None:
            if state["version"] != _STATE_VERSION:
                raise FailedPrecondition("this A/B test was stored by a newer release; upgrade")
            self._control = [Moments.from_state(moments) for moments in state["control"]]
        self._tracks: dict[int, VariantTrack] = {}
        for arm in range(1, len(settings.variants) + 1):
            self._tracks[arm] = VariantTrack(settings, design, self._control)
            if state is not None:
                self._tracks[arm].restore(state["variants"][arm - 1])
        self._running = {arm: track for arm, track in self._tracks.items() if not track.cause}
        self._moments = [self._control] + [
            [contrast.variant for contrast in track.contrasts] for track in self._tracks.values()
        ]
        self._visitors = sum(moments[0].count for moments in self._moments)

    @property
    def open_arms(self) -> tuple[int, ...]:
        """The arms that still take visitors: none once the test is over."""
        return (0, *self._running) if self._running else ()

    def observe(self, arm: int, values: Sequence[float]) -> Sequence[Conclusion]:
        """Take one visitor's valid outcomes, one for each goal, in assignment order."""
        if not (arm in self._running if arm else self._running):
            return ()
        for moments, value, cap in zip(self._moments[arm], values, self._caps, strict=True):
            moments.add(value if value < cap else cap)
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
                contrast.variant = self._moments[arm][goal] = variant
                if control.count > self._control[goal].count:
                    self._control[goal] = control
        self._visitors = sum(moments[0].count for moments in self._moments)
        return self._judge(sum(track.look() for track in self._running.values()) > 0)

    def conclude(self, arm: int) -> Conclusion:
        """Withdraw a running variant."""
        if arm not in self._running:
            raise FailedPrecondition("only a running variant can be withdrawn")
        return self._close({arm: (Cause.WITHDRAWN, 0)})[0]

    def state(self) -> dict[str, Any]:
        """Strict JSON, from which the constructor resumes exactly."""
        return {
            "version": _STATE_VERSION,
            "control": [moments.state() for moments in self._control],
            "variants": [track.state() for track in self._tracks.values()],
        }

    def results(self) -> AbTestResults:
        inferences = self._infer()
        return AbTestResults(
            arms=tuple(self._arm_results(arm) for arm in range(len(self._moments))),
            comparisons=tuple(self._compare(cell, inferences[cell]) for cell in sorted(inferences)),
            design=self._design,
            finished=all(track.cause for track in self._tracks.values()),
        )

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
            moments = self._moments[arm][goal]
            conclusions.append(Conclusion(arm, cause, comparison, moments.count, moments.total))
        return conclusions

    def _families(self) -> list[list[Cell]]:
        """The mSPRT's comparisons on the primary goal, then on all the others together.

        Concluded variants stay in their family, with the p-value that they ended on.
        """
        primary = [(arm, 0) for arm in self._tracks]
        others = [(arm, goal) for arm in self._tracks for goal in range(1, len(self._caps))]
        return [others] if self._designed else [primary, others]

    def _q_values(self, family: Sequence[Cell]) -> list[float]:
        p_values = [self._tracks[arm].contrasts[goal].msprt.p_value for arm, goal in family]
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
                msprt = self._tracks[arm].contrasts[goal].msprt
                inferences[arm, goal] = (
                    Inference()
                    if msprt.p_value is None
                    else Inference(msprt.p_value, q_value, msprt.interval(level), q_value <= alpha)
                )
        return inferences

    def _compare(self, cell: Cell, inference: Inference) -> Comparison:
        arm, goal = cell
        contrast = self._tracks[arm].contrasts[goal]
        if inference.interval:
            metric = self._settings.goals[goal].metric
            inference = replace(inference, interval=metric.bound_difference(*inference.interval))
        ids = self._settings.variants[arm - 1].candidate_id, self._settings.goals[goal].goal_id
        return Comparison.of(*ids, contrast.control, contrast.variant, inference)

    def _arm_results(self, arm: int) -> ArmResults:
        candidate_id = self._settings.arm_ids[arm]
        goals = tuple(
            GoalSummary.of(goal.goal_id, moments)
            for goal, moments in zip(self._settings.goals, self._moments[arm], strict=True)
        )
        if not arm:
            return ArmResults(candidate_id, goals)
        track, limit = self._tracks[arm], self._msprt.max_visitors
        progress = min(1.0, self._visitors / limit) if limit else track.progress
        return ArmResults(candidate_id, goals, track.cause, progress, track.lead)
