"""One variant against the control on one goal: the looks at it, and what they add up to."""

import math
from dataclasses import dataclass, replace

from allocator.engine.ab.results import Comparison, Inference
from allocator.engine.ab.settings import Design, Goal
from allocator.stats.ab import intervals
from allocator.stats.ab.looks import Look, Moments, two_sample_look
from allocator.stats.ab.msprt import Msprt
from allocator.stats.ab.samples import Estimates, Sample, as_ratios, without_covariate


@dataclass(slots=True)
class Contrast:
    """Running variants share the control's moments."""

    goal: Goal
    design: Design
    control: Moments
    variant: Moments
    msprt: Msprt
    """It takes no looks on a primary goal that a designed rule judges."""

    @property
    def improved(self) -> bool:
        control, variant, _ = self.estimates()
        return self.goal.sign * (variant.mean - control.mean) > 0

    def estimates(self) -> Estimates:
        control, variant = self.control, self.variant
        if isinstance(control, Sample) and isinstance(variant, Sample):
            if self.goal.denominator:
                return as_ratios(control, variant)
            if self.goal.covariate:
                return without_covariate(control, variant)
        return Estimates(control, variant)

    def look(self) -> Look | None:
        if self.design.is_first_format:
            return two_sample_look(self.control, self.variant, self.goal.mixing_sd)
        return self.scaled_look()

    def scaled_look(self) -> intervals.ScaledLook | None:
        goal = self.goal
        return intervals.scaled_look(self.estimates(), goal.mixing_sd, is_rate=goal.is_rate)

    def sequential_inference(self, q_value: float, level: float, alpha: float) -> Inference:
        """What the mSPRT says, with intervals that may miss with the chance `level`."""
        msprt = self.msprt
        if msprt.p_value is None:
            return Inference()
        if self.design.is_first_format:
            return Inference(msprt.p_value, q_value, msprt.interval(level), q_value <= alpha)
        difference, lift = intervals.always_valid_intervals(msprt.looks, level)
        return Inference(msprt.p_value, q_value, difference, q_value <= alpha, lift)

    def with_lift_interval(self, inference: Inference) -> Inference:
        """Add the lift's interval to a test of the present look alone, at the same level."""
        look = None if self.design.is_first_format else self.scaled_look()
        if not (look and inference.interval):
            return inference
        return replace(inference, lift_interval=intervals.lift_interval(look, inference.interval))

    def lift_error(self) -> float | None:
        """The standard error of the logarithm of 1 + the lift."""
        look = self.scaled_look()
        return intervals.log_lift_error(look) if look else None

    def compare(self, candidate_id: str, inference: Inference) -> Comparison:
        goal, prior = self.goal, self.design.lift_prior
        control, variant, _ = self.estimates()
        if inference.interval and not goal.denominator:
            interval = goal.metric.bound_difference(*inference.interval)
            inference = replace(inference, interval=interval)
        row = Comparison.of(candidate_id, goal.goal_id, control, variant, inference)
        if prior is None:
            return row
        low, high = self._lift_ends(row.lift, inference)
        return replace(
            row,
            observations=self.variant.count,
            control_observations=self.control.count,
            lift_low=low,
            lift_high=high,
            lift_error=self.lift_error(),
            variance_removed=self._variance_removed(control, variant),
        ).shrunk_by(prior, goal)

    def _lift_ends(
        self, lift: float | None, inference: Inference
    ) -> tuple[float | None, float | None]:
        if lift is None or inference.lift_interval is None:
            return None, None
        low, high = inference.lift_interval
        has_losses = isinstance(self.variant, Sample) and self.variant.refunds > 0
        if not has_losses and low < -1:
            # A fall is at most 100%, so with no upper end either the interval says nothing.
            low = -1.0 if high < math.inf else -math.inf
        if low == -math.inf:
            return None, None
        # The ends may come from earlier looks, when the control's mean was another.
        return min(low, lift), max(high, lift) if high < math.inf else None

    def _variance_removed(self, control: Moments, variant: Moments) -> float | None:
        before = self.control.squared_deviations + self.variant.squared_deviations
        if not (self.goal.covariate and before):
            return None
        return max(0.0, 1 - (control.squared_deviations + variant.squared_deviations) / before)
