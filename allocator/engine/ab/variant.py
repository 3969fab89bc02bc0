"""One variant of an A/B test: its evidence against the control, and the designed rules on it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from allocator.engine.ab.results import Inference
from allocator.engine.ab.settings import AbTest, Design, MsprtRule
from allocator.engine.causes import Cause
from allocator.stats.ab.fixed_horizon import z_interval, z_p_value
from allocator.stats.ab.looks import Moments, two_sample_look
from allocator.stats.ab.msprt import Msprt

_CAUSES = {1: Cause.BETTER, -1: Cause.WORSE, 0: Cause.INCONCLUSIVE, None: None}


@dataclass(slots=True)
class Contrast:
    """A variant and the control on one goal. Running variants share the control's moments."""

    control: Moments
    variant: Moments
    sign: int
    mixing_sd: float | None
    # It takes no looks on a primary goal that a designed rule judges.
    msprt: Msprt

    @property
    def improved(self) -> bool:
        return self.sign * (self.variant.mean - self.control.mean) > 0


class VariantTrack:
    def __init__(self, settings: AbTest, design: Design, control: list[Moments]) -> None:
        self._design = design
        self._alpha = settings.alpha
        self._variant_count = len(settings.variants)
        self.contrasts = [
            Contrast(
                control=moments,
                variant=Moments(),
                sign=-1 if goal.lower_is_better else 1,
                mixing_sd=goal.mixing_sd,
                msprt=Msprt(settings.alpha),
            )
            for goal, moments in zip(settings.goals, control, strict=True)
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
            look = two_sample_look(contrast.control, contrast.variant, contrast.mixing_sd)
            fell |= contrast.msprt.update(look)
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
            return primary.sign * int(primary.variant.total - primary.control.total)
        return primary.sign * self._paired_lead if self._design.girshick else None

    @property
    def progress(self) -> float | None:
        control, variant = self.contrasts[0].control, self.contrasts[0].variant
        if self._design.miller:
            return (control.total + variant.total) / self._design.miller.max_conversions
        if self._design.fixed_horizon:
            size = self._design.fixed_horizon.visitors_per_arm
            return min(control.count, variant.count, size) / size
        return None

    def designed_cause(self) -> Cause | None:
        """What Miller's, Girshick's or the fixed-horizon rule concludes now, if anything."""
        primary = self.contrasts[0]
        if self._design.miller:
            conversions = int(primary.control.total + primary.variant.total)
            return _CAUSES[self._design.miller.winner(self.lead or 0, conversions)]
        if self._design.girshick:
            return _CAUSES[self._design.girshick.winner(self.lead or 0)]
        if self.progress != 1:
            return None
        if not self.designed_inference().significant:
            return Cause.INCONCLUSIVE
        return Cause.BETTER if primary.improved else Cause.WORSE

    def designed_inference(self) -> Inference:
        if not self._design.fixed_horizon:
            return Inference(significant=self.designed_cause() in (Cause.BETTER, Cause.WORSE))
        look = two_sample_look(self.contrasts[0].control, self.contrasts[0].variant)
        if self.progress != 1 or look is None:
            return Inference()
        p_value, alpha = z_p_value(look), self._design.fixed_horizon.alpha
        q_value = min(1.0, p_value * self._variant_count)
        return Inference(p_value, q_value, z_interval(look, alpha), p_value <= alpha)

    def freeze(self) -> None:
        """Keep the control as it stands: its later visitors were not concurrent with these."""
        for contrast in self.contrasts:
            contrast.control = replace(contrast.control)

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
        for goal, contrast in enumerate(self.contrasts):
            contrast.variant = Moments.from_state(state["moments"][goal])
            contrast.msprt = Msprt(self._alpha, state["looks"][goal])
            if "cause" in state:
                contrast.control = Moments.from_state(state["control"][goal])
        self.cause = Cause(state["cause"]) if "cause" in state else None
        self._paired_lead = state.get("paired_lead", 0)
        self._unpaired = tuple(state.get("unpaired", ())) or None
