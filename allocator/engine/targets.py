"""What makes a candidate a winner."""

from typing import Self

from pydantic import model_validator

from allocator.engine.validation import Bounded, Lift, Settings


class Target(Settings):
    above: Bounded | None = None
    below: Bounded | None = None
    lift: Lift | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        self.require_one_of("above", "below", "lift")
        return self

    def __str__(self) -> str:
        if self.lift is not None:
            return f"a lift above {self.lift * 100:g}%"
        return f"above {self.above:g}" if self.below is None else f"below {self.below:g}"
