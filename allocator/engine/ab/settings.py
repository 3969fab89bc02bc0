"""The settings of an A/B test, and the design that its stopping rule derives from them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from allocator import limits
from allocator.engine.validation import Id, Payload, Settings
from allocator.stats.ab.corrections import Correction
from allocator.stats.ab.fixed_horizon import FixedHorizonDesign, design_fixed_horizon
from allocator.stats.ab.girshick import GirshickDesign, design_girshick
from allocator.stats.ab.looks import MIN_OBSERVATIONS, MIXING_SD_RANGE
from allocator.stats.ab.miller import MillerDesign, design_miller

CONTROL_ID = "control"

_Weight = Annotated[float, Field(ge=1e-6, le=1e6)]
_Outcome = Annotated[float, Field(ge=-limits.OUTCOME_MAGNITUDE, le=limits.OUTCOME_MAGNITUDE)]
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


class Goal(Settings):
    goal_id: Id
    numeric: bool = False
    lower_is_better: bool = False
    guardrail: bool = False
    cap: _Outcome | None = None
    silence_value: _Outcome = 0.0
    mixing_sd: Annotated[float, Field(ge=MIXING_SD_RANGE[0], le=MIXING_SD_RANGE[1])] | None = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if not self.numeric and self.cap is not None:
            raise ValueError("is binary, so it takes no cap; set numeric or remove the cap")
        if not self.numeric and self.silence_value not in (0, 1):
            raise ValueError(f"is binary, so silence_value is 0 or 1 (got {self.silence_value})")
        return self


class MsprtRule(Settings):
    correction: Annotated[Correction, BeforeValidator(_spell_correction)] = (
        Correction.BENJAMINI_YEKUTIELI
    )
    max_visitors: Annotated[int, Field(ge=1, le=2**53)] | None = None


class MillerRule(Settings):
    lift: _Lift
    power: _Power = 0.8
    two_sided: bool = False


class GirshickRule(Settings):
    baseline: Annotated[float, Field(gt=0, lt=1)]
    lift: _Lift
    power: _Power = 0.8


class FixedHorizonRule(Settings):
    baseline: _Outcome | None = None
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


class AbTest(Settings):
    """Arm 0 is the control, and arm i is `variants[i - 1]`. The first goal is the primary."""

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
        if primary.lower_is_better and not primary.numeric and (rule.lift or 0) >= 1:
            raise ValueError(f"needs a lift below 1, since lower is better (got {rule.lift})")
        if isinstance(rule, FixedHorizonRule):
            if rule.lift is not None and primary.numeric and rule.observation_sd is None:
                raise ValueError("needs fixed_horizon.observation_sd for a numeric first goal")
            if not primary.numeric and rule.observation_sd is not None:
                raise ValueError("has a binary first goal; remove fixed_horizon.observation_sd")
            return self
        name = "miller" if self.miller else "girshick"
        if primary.numeric:
            raise ValueError(f"needs a binary first goal under {name}; use msprt or fixed_horizon")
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
    """The numbers of a stopping rule. The mSPRT needs none."""

    paired: bool = False
    miller: MillerDesign | None = None
    girshick: GirshickDesign | None = None
    fixed_horizon: FixedHorizonDesign | None = None

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        kinds = {
            "miller": MillerDesign,
            "girshick": GirshickDesign,
            "fixed_horizon": FixedHorizonDesign,
        }
        parts = {name: kind(**data[name]) for name, kind in kinds.items() if name in data}
        return cls(paired=data["paired"], **parts)


def design_test(settings: AbTest) -> Design:
    """Work out the rule's numbers, dividing alpha among the variants. It can take a second."""
    rule, alpha = settings.rule, settings.alpha / len(settings.variants)
    if isinstance(rule, MsprtRule):
        return Design()
    sign = -1 if settings.goals[0].lower_is_better else 1
    if isinstance(rule, MillerRule):
        # When lower is better, the walk counts the control's excess over the variant.
        lift = rule.lift if sign > 0 else rule.lift / (1 - rule.lift)
        miller = design_miller(lift, alpha=alpha, power=rule.power, two_sided=rule.two_sided)
        return Design(miller=miller)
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
