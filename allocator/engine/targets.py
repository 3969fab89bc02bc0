"""What makes a candidate a winner."""

from collections.abc import Callable
from typing import Self

from pydantic import model_validator

from allocator import units
from allocator.engine.validation import Bounded, Lift, Settings


class Target(Settings):
    above: Bounded | None = None
    below: Bounded | None = None
    lift: Lift | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        self.require_one_of("above", "below", "lift")
        return self

    def phrase(
        self, lower_is_better: bool = False, show: Callable[..., str] = units.estimate
    ) -> str:
        """The target in a few words, such as "a lift above 5%". `show` formats a fixed one."""
        if self.lift is not None and lower_is_better:
            return f"a fall of more than {units.share(self.lift, exact=True)}"
        if self.lift is not None:
            return f"a lift above {units.share(self.lift, exact=True)}"
        side, mean = ("above", self.above) if self.below is None else ("below", self.below)
        return f"{side} {show(mean, exact=True)}"
