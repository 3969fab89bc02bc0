"""What an autopilot can expect to earn.

The forecast is the average of several imagined sites, each with its own draw of ideas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import special

from allocator import limits, units
from allocator.engine.autopilot.settings import Autopilot
from allocator.engine.metrics.base import USUAL_RATE
from allocator.engine.settings import Program
from allocator.engine.validation import Lift, Positive, Settings
from allocator.errors import InvalidInput
from allocator.planning.imagined_site import USUAL_DAYS, ImaginedSite, Pace
from allocator.stats.priors import Floats

_SITES = 16
_PERIODS = 120
_USUAL_SPREAD = 0.15
_LEAST_RATIO = 0.05
# No site tries more ideas than this in so many periods.
_MOST_IDEAS = 16 * _PERIODS


class Prospects(Settings):
    """What a team knows of its site and its ideas. The names are those of `Questions`.

    For a count or a sum, `typical_rate` is the mean outcome, and `observation_sd` its sd.
    """

    visitors_per_week: Annotated[float, Field(ge=1, le=1e12)]
    candidates_per_week: Positive | None = None
    candidates_once: Annotated[int, Field(ge=1, le=limits.QUEUED_CANDIDATES)] | None = None
    typical_rate: Positive | None = None
    observation_sd: Positive | None = None
    typical_lift: Lift = 0.0
    spread: Annotated[float, Field(ge=0, le=1000)] | None = None
    days: Annotated[float, Field(gt=0, le=3650)] | None = None
    """Unset, it is as long as the program's `expected_visitors` last, or else 90."""

    @model_validator(mode="after")
    def _check_ideas(self) -> Self:
        if (self.candidates_per_week is None) == (self.candidates_once is None):
            raise InvalidInput(
                "state the candidates either for each week or once", field="candidates_per_week"
            )
        return self


@dataclass(frozen=True, slots=True)
class GainForecast:
    """Lifts are over the first default, so they are negative where lower is better."""

    days: float
    lift: float
    """Of everything served outside the holdout, trials included, as `GetGain` reports it."""
    lift_low: float
    lift_high: float
    """Eight sites in ten get a lift between these two."""
    extra_conversions: float
    final_lift: float
    """Of what is being served at the end."""
    promotions: float
    days_to_first_promotion: float | None
    """The median, or None if most sites have no promotion by the end."""
    candidates_tried: float
    assumptions: str

    @property
    def summary(self) -> str:
        ends = f"{units.lift(self.lift_low)} to {units.lift(self.lift_high)}"
        return (
            f"Over {units.days(self.days)}, expect {units.lift(self.lift)} against today's "
            f"default, trials included. Eight sites in ten would get {ends}."
        )


def forecast_gain(
    program: Program, prospects: Prospects, past_lifts: Sequence[float] = ()
) -> GainForecast:
    """The same question always gets the same answer. An error's `field` is the answer to change.

    Ideas' lifts are drawn from `past_lifts`, or else from the normal that the prospects describe.
    """
    autopilot = program.autopilot
    if autopilot is None:
        raise InvalidInput("only an autopilot has a gain to forecast")
    mean, precision = _baseline(autopilot, prospects)
    daily = prospects.visitors_per_week / 7 * program.traffic_share
    planned_days = autopilot.expected_visitors and autopilot.expected_visitors / daily
    days = prospects.days or planned_days or USUAL_DAYS
    pace = Pace(days / _PERIODS, daily * precision, planned_days)
    spread = _USUAL_SPREAD if prospects.spread is None else prospects.spread

    rng = np.random.default_rng(0)
    supplied = _supplied(prospects, pace)
    ranks = _even_ranks(rng, supplied[-1])
    if past_lifts:
        lifts = np.sort(past_lifts)[(ranks * len(past_lifts)).astype(int)]
    else:
        lifts = autopilot.signs[0] * (prospects.typical_lift + spread * special.ndtri(ranks))
    ratios = np.maximum(1 + lifts, _LEAST_RATIO)
    sites = [ImaginedSite(autopilot, own, pace, rng).run(supplied) for own in ratios]

    gains = np.array([np.mean(site.served) for site in sites]) - 1
    lift, reach = float(gains.mean()), float(special.ndtri(0.9) * gains.std(ddof=1))
    first = float(np.median([min(site.promoted, default=np.inf) for site in sites]))
    first = first * pace.period_days + program.outcome_window / timedelta(days=1)
    return GainForecast(
        days,
        lift,
        max(lift - reach, float(gains.min())),
        min(lift + reach, float(gains.max())),
        lift * mean * daily * days * (1 - autopilot.holdout_share),
        float(np.mean([site.served[-1] for site in sites])) - 1,
        float(np.mean([len(site.promoted) for site in sites])),
        first if first <= days else None,
        float(np.mean([site.tried for site in sites])),
        "" if past_lifts else _assumptions(autopilot, prospects, mean, spread),
    )


def _baseline(autopilot: Autopilot, prospects: Prospects) -> tuple[float, float]:
    """The mean outcome, and how many conversions would tell as much as one visitor's outcome."""
    mean, sd = prospects.typical_rate, prospects.observation_sd
    if not autopilot.metrics[""].sd_follows_mean:
        if mean is None or sd is None:
            raise InvalidInput(
                "for a count or a sum, state a visitor's typical outcome and its sd",
                field="typical_rate" if mean is None else "observation_sd",
            )
        return mean, 1 / (1 + (sd / mean) ** 2)
    if sd is not None:
        raise InvalidInput("only a count or a sum has an sd to state", field="observation_sd")
    if mean is not None and mean >= 1:
        raise InvalidInput(
            f"a rate must be under 100%: {units.BareNumber(mean)}", field="typical_rate"
        )
    return mean or USUAL_RATE, mean or USUAL_RATE


def _supplied(prospects: Prospects, pace: Pace) -> list[int]:
    """The candidates submitted by the start of each period. A week's come together."""
    weeks = np.arange(_PERIODS) * pace.period_days // 7 + 1
    counts = weeks * (prospects.candidates_per_week or 0) + (prospects.candidates_once or 0)
    return list(np.minimum(counts, _MOST_IDEAS).astype(int).tolist())


def _even_ranks(rng: np.random.Generator, count: int) -> Floats:
    """Draws between 0 and 1, a row for each site, spread evenly so that few sites are enough."""
    strata = rng.permuted(np.tile(np.arange(_SITES)[:, None], count), axis=0)
    return np.asarray((strata + rng.uniform(1e-9, 1 - 1e-9, strata.shape)) / _SITES)


def _assumptions(autopilot: Autopilot, prospects: Prospects, mean: float, spread: float) -> str:
    metric = autopilot.metrics[""]
    typical = units.lift(autopilot.signs[0] * prospects.typical_lift, exact=True)
    sentences = [
        f"It assumes a {metric.quantity} of {metric.show(mean, exact=True)} today, and ideas "
        f"whose true lifts are {typical} ± {units.share(spread, exact=True)} and do not fade.",
        "The gain depends most on that spread, which is only a guess until you have results."
        * (prospects.spread is None),
        "It assumes that each promotion is approved at once." * autopilot.require_approval,
        "It assumes that no idea harms a guardrail." * bool(autopilot.guardrails),
    ]
    return " ".join(filter(None, sentences))
