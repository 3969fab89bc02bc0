"""The settings of an A/B test, and the design that its stopping rule derives from them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from allocator import limits
from allocator.engine.kind_settings import KindSettings
from allocator.engine.metrics import METRICS, Metric
from allocator.engine.metrics.settings import MetricSettings
from allocator.engine.validation import Bounded, Id, Payload, Probability, Settings
from allocator.stats.ab.corrections import Correction
from allocator.stats.ab.fixed_horizon import FixedHorizonDesign, design_fixed_horizon
from allocator.stats.ab.girshick import GirshickDesign, design_girshick
from allocator.stats.ab.looks import MIN_OBSERVATIONS, MIXING_SD_RANGE
from allocator.stats.ab.miller import MillerDesign, design_miller
from allocator.stats.ab.miller_rates import design_miller_at
from allocator.stats.ab.shrinking import LiftPrior, PastLift, fit_lift_prior

CONTROL_ID = "control"

_Name = Annotated[Id | None, BeforeValidator(lambda name: None if name == "" else name)]
_Weight = Annotated[float, Field(ge=1e-6, le=1e6)]
_Lift = Annotated[float, Field(gt=0, le=1000)]
_Power = Annotated[float, Field(ge=0.5, lt=1)]


def _spell_correction(value: object) -> object:
    if not isinstance(value, str):
        return value
    name = value.lower().replace("-", "_").removeprefix("correction_")
    return Correction.BENJAMINI_YEKUTIELI if name == "unspecified" else name


class Variant(Settings):
    candidate_id: Id
    payload: Payload = None
    weight: _Weight = 1.0


class Goal(MetricSettings):
    goal_id: Id
    numeric: bool = False
    lower_is_better: bool = False
    guardrail: bool = False
    silence_value: Bounded = 0.0
    mixing_sd: Annotated[float, Field(ge=MIXING_SD_RANGE[0], le=MIXING_SD_RANGE[1])] | None = None
    denominator: _Name = None
    """The goal by whose total this one's is divided, which makes it a ratio."""
    covariate: _Name = None
    """The attribute, known before the assignment, that explains some of its noise."""

    @model_validator(mode="after")
    def _suits_its_metric(self) -> Self:
        _ = self.metric
        self.require_one_of("denominator", "covariate", optional=True)
        return self

    @cached_property
    def metric(self) -> Metric:
        return self.build(self.silence_value, numeric=self.numeric)

    @property
    def sign(self) -> int:
        """The sign of a difference that is an improvement."""
        return -1 if self.lower_is_better else 1

    @cached_property
    def is_rate(self) -> bool:
        """Whether the arms are compared by the share of their visitors who convert."""
        return self.metric.sd_follows_mean and not self.denominator

    @property
    def is_plain_rate(self) -> bool:
        """Whether each arm's conversions and visitors are all that its comparison needs."""
        return self.is_rate and not self.covariate

    @property
    def title(self) -> str:
        """What people call it, such as "spend" or "spend / orders"."""
        if not self.denominator or self.goal_id.endswith(f"/{self.denominator}"):
            return self.goal_id
        return f"{self.goal_id} / {self.denominator}"


class MsprtRule(Settings):
    correction: Annotated[Correction, BeforeValidator(_spell_correction)] = (
        Correction.BENJAMINI_YEKUTIELI
    )
    max_visitors: Annotated[int, Field(ge=1, le=2**53)] | None = None


class MillerRule(Settings):
    lift: _Lift
    power: _Power = 0.8
    two_sided: bool = False
    baseline: Probability | None = None


class GirshickRule(Settings):
    baseline: Annotated[float, Field(gt=0, lt=1)]
    lift: _Lift
    power: _Power = 0.8


class FixedHorizonRule(Settings):
    baseline: Bounded | None = None
    lift: _Lift | None = None
    power: _Power = 0.8
    observation_sd: Annotated[float, Field(gt=0, le=limits.OUTCOME_MAGNITUDE)] | None = None
    visitors_per_arm: Annotated[int, Field(ge=MIN_OBSERVATIONS, le=2**53)] | None = None

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        for name in ("baseline", "lift"):
            self.require_one_of("visitors_per_arm", name)
        self.require_one_of("visitors_per_arm", "observation_sd", optional=True)
        return self


class AbTest(KindSettings):
    """Arm 0 is the control, and arm i is `variants[i - 1]`. The first goal is the primary."""

    field = "ab_test"
    title = "A/B test"

    variants: tuple[Variant, ...]
    control_weight: _Weight = 1.0
    goals: tuple[Goal, ...] = (Goal(goal_id="conversion"),)
    alpha: Annotated[float, Field(ge=1e-12, lt=0.5)] = 0.05
    msprt: MsprtRule | None = None
    miller: MillerRule | None = None
    girshick: GirshickRule | None = None
    fixed_horizon: FixedHorizonRule | None = None

    @property
    def rule(self) -> MsprtRule | MillerRule | GirshickRule | FixedHorizonRule:
        return self.miller or self.girshick or self.fixed_horizon or self.msprt or MsprtRule()

    @property
    def metrics(self) -> Mapping[str, Metric]:
        return {goal.goal_id: goal.metric for goal in self.goals}

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(goal.covariate for goal in self.goals if goal.covariate))

    @property
    def winner(self) -> str:
        goal = self.goals[0]
        side = "below" if goal.lower_is_better else "above"
        quantity = "ratio" if goal.denominator else goal.metric.quantity
        measure = f"{quantity} on {goal.title}"
        return f"A winner is a variant whose {measure} is {side} the control's."

    @property
    def arm_ids(self) -> tuple[str, ...]:
        return (CONTROL_ID, *(variant.candidate_id for variant in self.variants))

    @property
    def weights(self) -> tuple[float, ...]:
        return (self.control_weight, *(variant.weight for variant in self.variants))

    @model_validator(mode="after")
    def _has_distinct_parts(self) -> Self:
        if CONTROL_ID in self.arm_ids[1:]:
            raise ValueError(f"reserves the id {CONTROL_ID!r} for its control; rename that variant")
        _check_ids("variants", self.arm_ids[1:], limits.VARIANTS)
        _check_ids("goals", (goal.goal_id for goal in self.goals), limits.GOALS)
        for goal in self.goals:
            others = [each.goal_id for each in self.goals if each is not goal]
            if goal.denominator not in (None, *others):
                raise ValueError(
                    f"divides the goal {goal.goal_id!r} by {goal.denominator!r}, which is not "
                    "another of its goals; add that goal"
                )
        return self

    @model_validator(mode="after")
    def _suits_its_rule(self) -> Self:
        self.require_one_of("msprt", "miller", "girshick", "fixed_horizon", optional=True)
        rule, primary = self.rule, self.goals[0]
        if isinstance(rule, MsprtRule):
            return self
        if primary.guardrail:
            raise ValueError(
                "can have a guardrail as its first goal only under msprt; "
                "list the guardrail as a further goal"
            )
        metric = primary.metric
        if primary.lower_is_better and metric.mean_range[0] >= 0 and (rule.lift or 0) >= 1:
            raise ValueError(f"needs a lift below 1, since lower is better (got {rule.lift})")
        name = "miller" if self.miller else "girshick" if self.girshick else "fixed_horizon"
        if name not in metric.ab_rules:
            suited = " or ".join(each for each, kind in METRICS.items() if name in kind.ab_rules)
            others = " or ".join(sorted(metric.ab_rules, reverse=True))
            raise ValueError(f"needs a {suited} first goal under {name}; use {others}")
        if isinstance(rule, FixedHorizonRule):
            stated, goal = rule.observation_sd is not None, f"a {metric.name} first goal"
            if rule.lift is not None and not (stated or metric.sd_follows_mean):
                raise ValueError(f"needs fixed_horizon.observation_sd for {goal}")
            if stated and metric.sd_follows_mean:
                raise ValueError(f"has {goal}; remove fixed_horizon.observation_sd")
            return self
        if not primary.is_plain_rate:
            raise ValueError(
                f"counts conversions under {name}, so its first goal takes no denominator or "
                "covariate; use msprt"
            )
        if len(set(self.weights)) > 1:
            raise ValueError(f"needs equal weights under {name}; make them equal or use msprt")
        return self


def _check_ids(name: str, ids: Iterable[str], limit: int) -> None:
    counts = Counter(ids)
    if not 1 <= counts.total() <= limit:
        raise ValueError(f"needs from 1 to {limit} {name} (got {counts.total()})")
    [(commonest, count)] = counts.most_common(1)
    if count > 1:
        raise ValueError(f"has {count} {name} with the id {commonest!r}; give each its own")


@dataclass(frozen=True)
class Design:
    """The numbers that a test is given at its start, and keeps. The mSPRT needs only the prior."""

    paired: bool = False
    miller: MillerDesign | None = None
    girshick: GirshickDesign | None = None
    fixed_horizon: FixedHorizonDesign | None = None
    lift_prior: LiftPrior | None = field(default_factory=LiftPrior)
    past_variants: int = 0
    """How many variants of earlier tests the prior was fitted to."""

    @property
    def is_first_format(self) -> bool:
        """Whether the test was stored by release 1.0, and so must go on being judged as it was.

        It keeps a mixing sd of 5% of the outcomes' sd, learns no caps, and has no lift intervals.
        """
        return self.lift_prior is None

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value or name == "paired"}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        kinds = {
            "miller": MillerDesign,
            "girshick": GirshickDesign,
            "fixed_horizon": FixedHorizonDesign,
        }
        parts = {name: kind(**data[name]) for name, kind in kinds.items() if name in data}
        prior = LiftPrior(tuple(data["lift_prior"]["weights"])) if "lift_prior" in data else None
        past_variants = data.get("past_variants", 0)
        return cls(data["paired"], **parts, lift_prior=prior, past_variants=past_variants)


def design_test(settings: AbTest, past: Sequence[PastLift] = ()) -> Design:
    """Work out the rule's numbers, and fit the prior to `past` tests. It can take a second."""
    return replace(_design_rule(settings), lift_prior=fit_lift_prior(past), past_variants=len(past))


def _design_rule(settings: AbTest) -> Design:
    """Alpha is divided among the variants."""
    rule, alpha = settings.rule, settings.alpha / len(settings.variants)
    if isinstance(rule, MsprtRule):
        return Design()
    sign = settings.goals[0].sign
    if isinstance(rule, MillerRule):
        return Design(miller=_design_miller(rule, sign, alpha))
    if isinstance(rule, GirshickRule):
        girshick = design_girshick(rule.baseline, sign * rule.lift, alpha=alpha, power=rule.power)
        return Design(paired=True, girshick=girshick)
    if rule.visitors_per_arm is not None:
        return Design(fixed_horizon=FixedHorizonDesign(rule.visitors_per_arm, alpha))
    assert rule.baseline is not None
    assert rule.lift is not None
    ratios = [variant.weight / settings.control_weight for variant in settings.variants]
    fixed_horizon = design_fixed_horizon(
        rule.baseline,
        sign * rule.lift,
        alpha=alpha,
        power=rule.power,
        observation_sd=rule.observation_sd,
        imbalance=min(max(ratio, 1 / ratio) for ratio in ratios),
    )
    return Design(fixed_horizon=fixed_horizon)


def _design_miller(rule: MillerRule, sign: int, alpha: float) -> MillerDesign:
    if rule.baseline is None:
        # When lower is better, the walk counts the control's excess over the variant.
        lift = rule.lift if sign > 0 else rule.lift / (1 - rule.lift)
        return design_miller(lift, alpha=alpha, power=rule.power, two_sided=rule.two_sided)
    return design_miller_at(
        rule.baseline, sign * rule.lift, alpha=alpha, power=rule.power, two_sided=rule.two_sided
    )[0]
