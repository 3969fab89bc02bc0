"""One variant of an A/B test: its evidence against the control, and the designed rules on it."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

from allocator.engine.ab.contrast import Contrast
from allocator.engine.ab.recorder import Recorder
from allocator.engine.ab.results import Inference
from allocator.engine.ab.settings import AbTest, Design, MsprtRule
from allocator.engine.causes import Cause
from allocator.stats.ab.fixed_horizon import z_interval, z_p_value
from allocator.stats.ab.intervals import always_valid_intervals
from allocator.stats.ab.msprt import Msprt

_CAUSES = {1: Cause.BETTER, -1: Cause.WORSE, 0: Cause.INCONCLUSIVE, None: None}


class VariantTrack:
    def __init__(
        self, settings: AbTest, design: Design, recorders: Sequence[Recorder], arm: int
    ) -> None:
        self._design = design
        self._alpha = settings.alpha
        self._variant_count = len(settings.variants)
        self._recorders, self._arm = recorders, arm
        self.contrasts = [
            Contrast(each.goal, design, each.arms[0], each.arms[arm], Msprt(settings.alpha))
            for each in recorders
        ]
        self._watched = self.contrasts[0 if isinstance(settings.rule, MsprtRule) else 1 :]
        self.cause: Cause | None = None
        self._paired_lead = 0
        # Whether the visitor who awaits a partner saw the variant, and their outcome.
        self._unpaired: tuple[bool, int] | None = None

    def look(self) -> bool:
        """Update every mSPRT, and say whether one has a new p-value of at most alpha."""
        fell = False
        for contrast in self._watched:
            fell |= contrast.msprt.update(contrast.look())
        return fell

    def pair(self, in_variant: bool, value: float) -> None:
        """Match visitors in order of arrival, for Girshick's test.

        Blocked assignment leaves no surplus, except where a block was cut short. Dropping it
        keeps the test exact, since what is dropped does not depend on any outcome.
        """
        if self._unpaired is None:
            self._unpaired = in_variant, int(value)
        elif self._unpaired[0] != in_variant:
            gain = int(value) - self._unpaired[1]
            self._paired_lead += gain if in_variant else -gain
            self._unpaired = None

    @property
    def lead(self) -> int | None:
        primary = self.contrasts[0]
        if self._design.miller:
            control, variant = self._counted()
            lead = control - variant if self._design.miller.counts_failures else variant - control
            return primary.goal.sign * lead
        return primary.goal.sign * self._paired_lead if self._design.girshick else None

    @property
    def progress(self) -> float | None:
        control, variant = self.contrasts[0].control, self.contrasts[0].variant
        if self._design.miller:
            return sum(self._counted()) / self._design.miller.max_conversions
        if self._design.fixed_horizon:
            size = self._design.fixed_horizon.visitors_per_arm
            return min(control.count, variant.count, size) / size
        return None

    def designed_cause(self) -> Cause | None:
        """What Miller's, Girshick's or the fixed-horizon rule concludes now, if anything."""
        primary = self.contrasts[0]
        if self._design.miller:
            return _CAUSES[self._design.miller.winner(self.lead or 0, sum(self._counted()))]
        if self._design.girshick:
            return _CAUSES[self._design.girshick.winner(self.lead or 0)]
        if self.progress != 1:
            return None
        if not self.designed_inference().significant:
            return Cause.INCONCLUSIVE
        return Cause.BETTER if primary.improved else Cause.WORSE

    def designed_inference(self) -> Inference:
        primary = self.contrasts[0]
        look = primary.look()
        if not self._design.fixed_horizon:
            # These rules give no interval, but the mSPRT's holds wherever a test is stopped.
            lift = None
            if look and not self._design.is_first_format:
                _, lift = always_valid_intervals([look], self._alpha / self._variant_count)
            decided = self.designed_cause() in (Cause.BETTER, Cause.WORSE)
            return Inference(significant=decided, lift_interval=lift)
        if self.progress != 1 or look is None:
            return Inference()
        p_value, alpha = z_p_value(look), self._design.fixed_horizon.alpha
        q_value = min(1.0, p_value * self._variant_count)
        inference = Inference(p_value, q_value, z_interval(look, alpha), p_value <= alpha)
        return primary.with_lift_interval(inference)

    def freeze(self) -> None:
        """Keep the control as it stands: its later visitors were not concurrent with these."""
        for contrast in self.contrasts:
            contrast.control = deepcopy(contrast.control)

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "moments": [contrast.variant.state() for contrast in self.contrasts],
            "looks": [contrast.msprt.state() for contrast in self.contrasts],
        }
        if self.cause:
            state["cause"] = self.cause.value
            state["control"] = [contrast.control.state() for contrast in self.contrasts]
        if self._design.girshick:
            state["paired_lead"] = self._paired_lead
            state["unpaired"] = list(self._unpaired or ())
        return state

    def restore(self, state: Mapping[str, Any]) -> None:
        for goal, (contrast, each) in enumerate(zip(self.contrasts, self._recorders, strict=True)):
            contrast.variant = each.arms[self._arm] = each.read_moments(state["moments"][goal])
            contrast.msprt = Msprt(self._alpha, state["looks"][goal])
            if "cause" in state:
                contrast.control = each.read_moments(state["control"][goal])
        self.cause = Cause(state["cause"]) if "cause" in state else None
        self._paired_lead = state.get("paired_lead", 0)
        self._unpaired = tuple(state.get("unpaired", ())) or None

    def _counted(self) -> tuple[int, int]:
        """What Miller's test counts, in the control and in the variant."""
        assert self._design.miller
        control, variant = self.contrasts[0].control, self.contrasts[0].variant
        if self._design.miller.counts_failures:
            return control.count - int(control.total), variant.count - int(variant.total)
        return int(control.total), int(variant.total)
