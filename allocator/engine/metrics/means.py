"""A numeric metric under the normal model, with an sd that is learned from earlier visitors.

Under a lift target an observation is a pair of visitors: candidate - control - target * (control -
baseline). The last term is noise at the usual baseline. When the baseline drifts, it keeps the
mean above target * baseline exactly when the true lift is above the target.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

from allocator import stats
from allocator.engine.assignments import CANDIDATE_ARM
from allocator.engine.metrics.observer import LiftObserver, Observer, Results, Tally
from allocator.engine.metrics.outcomes import SD_ERRORS
from allocator.engine.priors import Prior

# A long tail on the winning side lets one large order pass for a discovery. So the sd is raised by
# this share of the square root of the skew that is left in a mean of as many outcomes as the prior
# is worth. The form and the share were chosen by simulation.
_MARGIN_FOR_SKEW = 0.2
_MOST_SKEW_LEFT = 4
# Until it is learned, an sd that nobody stated is guessed to be within this many of the prior's.
_MOST_GUESSED = 40
# A baseline that nobody stated is guessed to be this many of the prior's sds.
_GUESSED_BASELINE = 5


class _NormalObserver(Observer):
    """What the observers that have normal noise share."""

    _doubt: ClassVar[float] = 0.5
    """How fast `trust` falls with the outcomes' skew. It was chosen by simulation."""

    @abstractmethod
    def _candidates(self) -> tuple[float, float]:
        """The mean and the sd of candidates' mean observations."""

    @property
    @abstractmethod
    def _usual_mean(self) -> float:
        """The mean outcome that the settings suggest."""

    @property
    def _noise_scale(self) -> float:
        """The sd of an observation, over the sd of one visitor's outcome."""
        return 1.0

    @property
    def _skew(self) -> float:
        """The skew of an observation."""
        return self.question.learned.skew if self.question.learned else 0.0

    @property
    def is_ready(self) -> bool:
        return bool(self.question.learned or self.question.prior.observation_sd)

    @cached_property
    def outcome_sd(self) -> float:
        question, spread = self.question, self._candidates()[1]
        if question.learned:
            return question.learned.sd
        guess = abs(self._usual_mean) * question.variation
        most = math.inf if question.rate_is_stated else _MOST_GUESSED * spread
        return question.prior.observation_sd or min(max(guess, spread), most)

    def prior(self) -> stats.Normal:
        plain, skew = self.prior_to_check
        if not (learned := self.question.learned):
            return plain
        winning_side = skew if self.question.target.below is None else -skew
        left = min(max(winning_side, 0) / math.sqrt(plain.strength), _MOST_SKEW_LEFT)
        margin = (1 + SD_ERRORS * learned.sd_error) * (1 + _MARGIN_FOR_SKEW * math.sqrt(left))
        return replace(plain, observation_sd=margin * plain.observation_sd)

    @property
    def prior_to_check(self) -> tuple[stats.Normal, float]:
        return stats.Normal(*self._candidates(), self.outcome_sd * self._noise_scale), self._skew

    @property
    def scales(self) -> tuple[float, ...]:
        return (self.prior().observation_sd,)

    @property
    def trust(self) -> float:
        skew = abs(self.question.learned.skew) if self.question.learned else 0.0
        return 1 / (1 + self._doubt * skew * self._candidates()[1] / self.outcome_sd)

    def fit_prior(self, results: Sequence[Results]) -> stats.Prior:
        from allocator.stats.fitting import fit_normal

        each = [row[:3] for row in results for _ in range(row.candidates)]
        return fit_normal(*zip(*each, strict=True))

    def stated(self, prior: stats.Prior) -> Prior:
        assert isinstance(prior, stats.Normal)
        return Prior.of(replace(prior, observation_sd=prior.observation_sd / self._noise_scale))


class Means(_NormalObserver):
    """Each visitor's number is an observation."""

    def _candidates(self) -> tuple[float, float]:
        normal = self.question.prior.normal
        assert normal
        return normal.mean, normal.sd

    @property
    def _usual_mean(self) -> float:
        return self._candidates()[0]

    @property
    def explanation(self) -> str:
        mirrored = "the target is below a threshold, so the total is minus the sum of the outcomes"
        return mirrored if self.problem.below else ""

    def _check(self) -> None:
        super()._check()
        if not self.question.prior.normal:
            raise ValueError("has a numeric metric and a fixed target, so it needs prior.normal")


class Pairs(_NormalObserver, LiftObserver):
    """Each visitor is paired with the next, who sees the other arm, and they are compared."""

    unit = "pairs of visitors"
    deals_blocks = True
    # A pair has a long tail on each side, which the check of a prior has no model for.
    _doubt = 1.5

    @cached_property
    def _known_baseline(self) -> float | None:
        """The control's usual mean: as stated, or else as learned, if that is above 0."""
        question = self.question
        learned = question.learned.mean if question.learned else 0
        return question.baseline or (learned if learned > 0 else None)

    @cached_property
    def _usual_mean(self) -> float:
        normal = self.question.prior.normal
        return self._known_baseline or (_GUESSED_BASELINE * normal.sd if normal else 1.0)

    @property
    def is_ready(self) -> bool:
        needs_baseline = self.target_lift or self.question.prior.lift
        return super().is_ready and bool(self._known_baseline or not needs_baseline)

    def _candidates(self) -> tuple[float, float]:
        prior = self.question.prior
        if prior.normal:
            mean, sd = prior.normal.mean, prior.normal.sd
        else:
            assert prior.lift
            mean, sd = self.mean_at(self.sign * prior.lift.typical), self.mean_at(prior.lift.spread)
        return mean - (1 + self.target_lift) * self.question.control_gain, sd

    @property
    def _noise_scale(self) -> float:
        return math.hypot(1, 1 + self.target_lift)

    @property
    def _skew(self) -> float:
        """The two visitors' skews cancel."""
        return 0.0

    @property
    def scales(self) -> tuple[float, ...]:
        return *super().scales, math.sqrt(self._usual_mean)

    @property
    def explanation(self) -> str:
        order = "control minus candidate" if self.problem.below else "candidate minus control"
        return f"n counts pairs of visitors, and the total sums {order}"

    def observe(self, tally: Tally, arm: int, value: float) -> float | None:
        other = tally.unpaired
        if other is None:
            tally.unpaired = value
            return None
        tally.unpaired = None
        return self.mean_observation(*((value, other) if arm == CANDIDATE_ARM else (other, value)))

    def mean_observation(self, candidate: float, control: float) -> float:
        return candidate - control - self.target_lift * (control - self._usual_mean)

    def mean_outcome(self, observation: float, control: float) -> float:
        return control + observation

    def mean_at(self, lift: float) -> float:
        return lift * self._usual_mean

    def lift_at(self, mean: float) -> float | None:
        baseline = self._known_baseline
        return mean / baseline if baseline else None

    def gain_at(self, mean: float) -> float:
        return mean

    def usual_control(self) -> float:
        return self._usual_mean

    def _check(self) -> None:
        super()._check()
        if not (self.question.prior.normal or self.question.prior.lift):
            raise ValueError("compares pairs of numbers, so it needs prior.lift or prior.normal")
