"""A lift in a count or a sum, judged by the candidate's share of the value.

A conversion is the candidate's with a chance that depends on the lift alone, and so is each unit of
spend. But spend comes in lumps, so a unit of it is less evidence than a conversion. Let w be the
mean square of a visitor's outcome, over its mean. Value that is counted in units of w has the
variance that a count of conversions would have, so w is the *worth* of one conversion. In those
units a search on spend is a search on conversions: it shares its control, rests its candidates,
learns its prior, and needs no baseline. This is a quasi-binomial model, with w as its dispersion.
"""

import math
from functools import cached_property

from allocator.engine.metrics.binary import Conversions
from allocator.engine.metrics.observer import LiftObserver
from allocator.engine.metrics.outcomes import SD_ERRORS

# Large orders skew a candidate's share when its control is larger. The worth is raised by this
# much for each unit of the outcomes' lumpiness above 1, which was chosen by simulation.
_MARGIN_FOR_LUMPS = 0.15
_MOST_LUMPINESS = 6
# Free candidates would be dropped on a fraction of a conversion's worth. Such counts are mostly
# rounding, and teach a wrong prior. So a candidate costs at least this many of its own.
_LEAST_COST = 2


class Shares(Conversions):
    """Each conversion's worth of value is an observation: 1 if the candidate's, and 0 if not."""

    unit = "conversions' worth"
    # Both arms are cut alike, so a tight cap costs little. It leaves room for orders to double.
    wild = 2

    @property
    def is_ready(self) -> bool:
        question = self.question
        if question.learned:
            return question.learned.mean > 0
        return bool(question.baseline and question.prior.observation_sd)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean and the sd of one visitor's outcome: learned, stated or else usual."""
        question = self.question
        if question.learned and self.is_ready:
            return question.learned.mean, question.learned.sd
        mean = question.baseline or 1.0
        stated = question.baseline and question.prior.observation_sd
        return mean, stated or mean * question.variation

    @property
    def outcome_sd(self) -> float:
        return self._moments[1]

    @cached_property
    def lumpiness(self) -> float:
        """It is 1 if all orders are alike, and about 2.7 for the usual log-normal ones."""
        (mean, sd), learned = self._moments, self.question.learned
        if learned is None:
            return 1.0
        cube = learned.skew * sd**3 + 3 * mean * sd**2 + mean**3
        return min(max(cube * mean / (sd**2 + mean**2) ** 2, 1), _MOST_LUMPINESS)

    @cached_property
    def worth(self) -> float:
        (mean, sd), learned = self._moments, self.question.learned
        if learned:
            sd *= 1 + SD_ERRORS * learned.sd_error
        return (sd**2 + mean**2) / mean * (1 + _MARGIN_FOR_LUMPS * (self.lumpiness - 1))

    @property
    def scales(self) -> tuple[float, ...]:
        return (math.sqrt(self.worth),)

    @property
    def trust(self) -> float:
        return 1 / math.sqrt(self.lumpiness)

    @property
    def least_cost(self) -> float:
        return _LEAST_COST * (1 + self.question.control_ratio)

    @property
    def explanation(self) -> str:
        counted = "control" if self.problem.below else "candidate"
        return f"n counts value in conversions' worth, and the total the {counted}'s part of it"

    @property
    def visitors_per_observation(self) -> float:
        mean = self._moments[0]
        return self.visitors_needed(mean, mean)

    @property
    def cost_unit(self) -> str:
        return "visitors"

    @property
    def expected_rate(self) -> float | None:
        return None

    def visitors_seen_per_observation(self, conversion_rate: float | None) -> float | None:
        return self.visitors_per_observation

    def visitors_needed(self, candidate: float, control: float) -> float:
        return self.worth * super().visitors_needed(candidate, control)

    def usual_control(self) -> float:
        return self._moments[0]

    def _check(self) -> None:
        LiftObserver._check(self)
