"""Plain questions about a site, and the search that their answers describe."""

import math
from datetime import timedelta
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from allocator import limits
from allocator.engine.search.settings import Supply
from allocator.engine.settings import Program
from allocator.engine.validation import Bounded, Duration, Lift, Positive, Settings
from allocator.errors import InvalidInput

_FEWEST_WINNERS = 1e-5


class Questions(Settings):
    """What a team knows before it starts.

    `spread` is the standard deviation among candidates: of their lifts under a `lift` target, and
    otherwise of their rates. With `observation_sd` the metric is numeric, and rates are means.
    A lift in conversions needs neither `spread` nor `typical_rate`: the service learns both.
    """

    program_id: str = ""
    typical_rate: Bounded | None = None
    spread: Positive | None = None
    above: Bounded | None = None
    below: Bounded | None = None
    lift: Lift | None = None
    lower_is_better: bool = False
    typical_lift: Lift | None = None
    observation_sd: Positive | None = None
    visitors_per_week: Positive
    candidates_per_week: Positive | None = None
    candidates_once: int | None = None
    outcome_window: Duration = timedelta(hours=1)
    delay: Duration | None = None
    delay_p90: Duration | None = None
    max_running: Annotated[int, Field(ge=1, le=limits.RUNNING_CANDIDATES)] | None = None

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        if [self.above, self.below, self.lift].count(None) != 2:
            raise InvalidInput("give one target: above, below or lift")
        return self

    def program(self) -> Program:
        """The search that these answers describe. An error's `field` is the answer to change."""
        self._require_consistent()
        search: dict[str, Any] = {
            "target": {"above": self.above, "below": self.below, "lift": self.lift},
            "prior": self._prior(),
            "baseline": None if self.lift is None else self.typical_rate,
            "supply": self.model_dump(include=set(Supply.model_fields), exclude_none=True),
            "max_running": self.max_running,
            "lower_is_better": self.lower_is_better,
        }
        settings = {"program_id": self.program_id, "outcome_window": self.outcome_window}
        if self.spread is None:
            return Program.parse(settings | {"search": search})
        name, target, typical = self._target()
        spreads = (target - typical) / self.spread * (-1 if name == "below" else 1)
        gap = f"{target:g} is {abs(spreads):,.1f} spreads"
        try:
            program = Program.parse(settings | {"search": search})
        except InvalidInput as error:
            if error.field != "search" or spreads > -1:
                raise
            raise InvalidInput(
                f"nearly every candidate meets the target untested: {gap} worse than the typical "
                f"{typical:g}; ask for more or widen the spread ({self.spread:g})",
                field=name,
            ) from None
        assert program.search
        if program.search.problem.probability(0, 0) < _FEWEST_WINNERS:
            raise InvalidInput(
                f"next to no candidate meets the target: {gap} better than the typical "
                f"{typical:g}; ask for less or widen the spread ({self.spread:g})",
                field=name,
            )
        return program

    def _target(self) -> tuple[str, float, float]:
        """The target's name and value, and the typical value that it is set against."""
        if self.lift is not None:
            return "lift", self.lift, self.typical_lift or 0
        assert self.typical_rate is not None
        if self.above is not None:
            return "above", self.above, self.typical_rate
        assert self.below is not None
        return "below", self.below, self.typical_rate

    def _prior(self) -> dict[str, Any] | None:
        if self.spread is None:
            return None
        noise = {"observation_sd": self.observation_sd}
        if self.lift is not None:
            return {"lift": {"typical": self.typical_lift or 0, "spread": self.spread} | noise}
        if self.observation_sd:
            return {"normal": {"mean": self.typical_rate, "sd": self.spread} | noise}
        return {"rate": {"typical": self.typical_rate, "spread": self.spread}}

    def _require_consistent(self) -> None:
        """A program's own checks would name settings that nobody was asked about."""
        if (self.candidates_per_week is None) == (self.candidates_once is None):
            raise InvalidInput(
                "state the candidates either for each week or once", field="candidates_per_week"
            )
        if self.lift is None and self.typical_lift is not None:
            raise InvalidInput("a typical lift needs a lift as the target", field="typical_lift")
        if self.lower_is_better and self.above is not None:
            raise InvalidInput(
                "if lower is better, the target is a lift or a rate to get below",
                field="lower_is_better",
            )
        if self.lower_is_better and (self.lift or 0) >= 1:
            raise InvalidInput("nothing can fall by 100% or more; write 5% as 0.05", field="lift")
        if self.typical_lift is not None and self.spread is None:
            raise InvalidInput("a typical lift needs a spread too", field="spread")
        if self.lift is None or self.observation_sd:
            for name in ("typical_rate", "spread"):
                if getattr(self, name) is None:
                    raise InvalidInput(
                        f"state the {name.replace('_', ' ')}; only a search for a lift in "
                        "conversions can learn it",
                        field=name,
                    )
        if self.observation_sd:
            if self.lift is not None and (self.typical_rate or 0) <= 0:
                raise InvalidInput(
                    f"a lift needs a typical mean above 0 (got {self.typical_rate:g}); "
                    "state the target as above or below",
                    field="typical_rate",
                )
            return
        for name in ("typical_rate", "above", "below"):
            if (rate := getattr(self, name)) is not None and not 0 < rate < 1:
                raise InvalidInput(
                    f"the {'typical' if name == 'typical_rate' else 'target'} rate must be between "
                    f"0 and 1 (got {rate:g}); write 3% as 0.03, or give the observation sd of a "
                    "numeric metric",
                    field=name,
                )
        rate = self.typical_rate or 0
        if self.lift is None and (self.spread or 0) >= math.sqrt(rate * (1 - rate)):
            raise InvalidInput(
                f"rates that average {rate:g} cannot spread by {self.spread:g}; state the spread "
                f"as a rate, such as {min(rate, 1 - rate) / 4:.2g}",
                field="spread",
            )
