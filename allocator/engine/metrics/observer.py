"""How a search turns its visitors' outcomes into the observations that its thresholds count.

Under an absolute target each outcome is an observation. Under a lift target a metric combines the
outcomes of a candidate and its control, in a way that a drifting baseline cannot disturb.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

from allocator import stats
from allocator.engine.assignments import CANDIDATE_ARM, CONTROL_ARM
from allocator.engine.metrics.outcomes import OutcomeSummary
from allocator.engine.priors import Prior
from allocator.engine.targets import Target
from allocator.errors import InvalidInput


class Results(NamedTuple):
    """What some candidates with equal evidence have shown, and how many they are."""

    observations: int
    total: float
    squares: float
    candidates: int
    control_ratio: int = 1
    control_gain: float = 0.0
    """With the one before it, how their observations were made. See `Question`."""


@dataclass(frozen=True)
class Question:
    """What a search asks about each candidate."""

    prior: Prior
    target: Target
    alpha: float
    baseline: float | None
    """The control's usual mean, if it is known."""
    lower_is_better: bool = False
    """Whether the lifts of the target and the prior are falls."""
    control_gain: float = 0.0
    """How far the control has moved from the one that the prior describes. See `gain_at`."""
    control_ratio: int = 1
    """The control's visitors for each of the candidate's."""
    running: int = 1
    """The candidates that share the control."""
    learned: OutcomeSummary | None = None
    """For a numeric metric: what earlier visitors have shown, once there are enough of them."""
    variation: float = 1.0
    """A guess at an outcome's sd over its mean, for use until an sd is stated or learned."""
    rate_is_stated: bool = False
    """Whether that guess rests on a stated conversion rate, and not on the usual one."""


@dataclass(slots=True)
class Tally:
    """One candidate's observations so far. The field names are a stored format."""

    observations: int = 0
    total: float = 0.0
    squares: float = 0.0
    unpaired: float | None = None
    """An outcome that waits for its partner, where observations are pairs."""
    conversions_ahead: int = 0
    """Conversions that have been reported and wait their turn, where they are the observations."""


class Observer(ABC):
    """Takes each outcome as one observation, and compares their mean with a fixed threshold.

    The constructor raises `ValueError` if the question does not suit this way of observing.
    """

    unit: ClassVar[str] = "visitors"
    """What the observations are, in the plural."""
    arms: ClassVar[tuple[int, ...]] = (CANDIDATE_ARM,)
    deals_blocks: ClassVar[bool] = False
    """Whether visitors are dealt to the arms in turn, and not each by a coin of their own."""
    shares_control: ClassVar[bool] = False
    """Whether one control can serve every running candidate."""
    wild: ClassVar[float] = 20
    """An outcome is wild at this many times the 99th percentile. Real spend stays within 20."""

    def __init__(self, question: Question) -> None:
        self.question = question
        self._check()

    @abstractmethod
    def prior(self) -> stats.Prior:
        """The distribution of a candidate's mean observation."""

    @property
    @abstractmethod
    def explanation(self) -> str:
        """What the thresholds' count and total are, unless they are visitors and their outcomes."""

    @cached_property
    def problem(self) -> stats.Problem:
        """What the solver is given."""
        target, alpha = self.question.target, self.question.alpha
        threshold = target.above if target.below is None else target.below
        return stats.Problem(self.prior(), threshold or 0.0, alpha, target.below is not None)

    @abstractmethod
    def fit_prior(self, results: Sequence[Results]) -> stats.Prior:
        """The distribution of candidates' mean observations that best explains these results.

        It raises `NotEnoughData` if they cannot tell it by themselves.
        """

    @property
    def is_ready(self) -> bool:
        """Whether enough is stated or learned to judge by. If not, `problem` rests on a guess."""
        return True

    @property
    def outcome_sd(self) -> float | None:
        """The sd of one visitor's outcome, learned, stated or guessed, unless the mean fixes it."""
        return None

    @property
    def worth(self) -> float | None:
        """The value that makes one observation, where observations are conversions' worth."""
        return None

    @property
    def scales(self) -> tuple[float, ...]:
        """The learned sizes that thresholds rest on. They are solved again when one has moved."""
        return ()

    @property
    def prior_to_check(self) -> tuple[stats.Prior, float]:
        """The prior without any margin of safety in its noise, and the skew of that noise."""
        return self.problem.prior, 0.0

    @property
    def trust(self) -> float:
        """The weight of a result as evidence against the prior: below 1 if tails are long."""
        return 1.0

    @property
    def least_cost(self) -> float:
        """The lowest candidate cost, in observations, at which its model of them still holds."""
        return 0.0

    def observe(self, tally: Tally, arm: int, value: float) -> float | None:
        """The observation, if any, that the next resolved outcome makes."""
        return value

    def count_waiting(self, tally: Tally, value: float | None, change: int) -> None:  # noqa: B027
        """Take note that a reported outcome begins (1) or ends (-1) its wait to be observed."""

    def promised(self, tally: Tally, unresolved: int) -> float:
        """How many observations a candidate is sure to have once its visitors are all resolved."""
        return tally.observations + (unresolved + (tally.unpaired is not None)) / len(self.arms)

    @property
    def visitors_per_observation(self) -> float:
        """How many of `cost_unit` go into an observation, going by the settings alone."""
        return len(self.arms)

    @property
    def cost_unit(self) -> str:
        """What plans and the candidate cost count."""
        return "visitors"

    @property
    def expected_rate(self) -> float | None:
        """The share of visitors whom routers should report, at the least, if the settings tell."""
        return None

    def visitors_seen_per_observation(self, conversion_rate: float | None) -> float | None:
        """The same in visitors, given the measured rate, or None while it is unknown."""
        return self.visitors_per_observation

    def visitors_needed(self, candidate: float, control: float) -> float:
        """The same for one candidate, given its true mean outcome and its control's."""
        return self.visitors_per_observation

    def mean_observation(self, candidate: float, control: float) -> float:
        """What a candidate's observations average, given its mean outcome and its control's."""
        return candidate

    def mean_outcome(self, observation: float, control: float) -> float:
        """The inverse of `mean_observation`, at the usual baseline."""
        return observation

    def usual_control(self) -> float:
        """The control's mean on a simulated site whose candidates bring no control of their own."""
        return 0.0

    def lift_at(self, mean: float) -> float | None:
        """The lift of a candidate whose observations have this mean, where that can be told."""
        return None

    @property
    def neutral_mean(self) -> float | None:
        """The mean observation of a candidate that equals its control, if it has one."""
        return None

    def as_stated(self, mean: float) -> float:
        """A mean observation on the scale on which priors are stated and posteriors reported."""
        return mean

    def gain_at(self, mean: float) -> float:
        """How far the control moves if a candidate with this mean, `as_stated`, takes its place.

        The scale is one on which successive moves add up.
        """
        return 0.0

    def stated(self, prior: stats.Prior) -> Prior:
        """The inverse of `prior`: a distribution of mean observations, as a program states it."""
        return Prior.of(prior)

    def _check(self) -> None:
        if self.question.lower_is_better and self.question.target.above is not None:
            raise ValueError("has lower_is_better, so it needs target.lift or target.below")
        if self.question.prior.lift:
            raise ValueError("has prior.lift, so it needs target.lift, or else prior.rate")
        if self.question.baseline is not None:
            raise ValueError("has a baseline, which only a lift target uses; remove it")


class LiftObserver(Observer):
    """Compares a candidate with a control that is shown at the same time."""

    arms = (CONTROL_ARM, CANDIDATE_ARM)

    @abstractmethod
    def mean_at(self, lift: float) -> float:
        """The mean observation of a candidate with this lift."""

    @cached_property
    def sign(self) -> int:
        """What turns a stated lift into the change in the metric that it means."""
        return -1 if self.question.lower_is_better else 1

    @cached_property
    def target_lift(self) -> float:
        """The change that a winner must pass: -0.1 if a fall of 10% is wanted."""
        return self.sign * (self.question.target.lift or 0.0)

    @cached_property
    def problem(self) -> stats.Problem:
        question, threshold = self.question, self.mean_at(self.target_lift)
        try:
            return stats.Problem(self.prior(), threshold, question.alpha, question.lower_is_better)
        except InvalidInput as error:
            if error.field != "threshold":
                raise
            raise ValueError(
                "would discover every candidate before any data, as the prior all but promises "
                f"{question.target.phrase(question.lower_is_better)}; raise target.lift, or lower "
                "the typical lift or widen its spread"
            ) from None

    @property
    def neutral_mean(self) -> float | None:
        return self.mean_at(0)

    def usual_control(self) -> float:
        if self.question.baseline is None:
            raise InvalidInput(
                "simulating a lift needs the control's rate: set search.baseline, or name with "
                "--test the column that groups rows into tests",
                field="search.baseline",
            )
        return self.question.baseline

    def _check(self) -> None:
        if self.question.prior.rate:
            raise ValueError("has a lift target, so it needs prior.lift in place of prior.rate")
        typical = self.question.prior.lift.typical if self.question.prior.lift else 0
        if (lowest := min(self.target_lift, self.sign * typical)) <= -1:
            raise ValueError(f"needs lifts below 1, since lower is better (got {-lowest:g})")
