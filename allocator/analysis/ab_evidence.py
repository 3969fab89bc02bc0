"""What is asked of a recorded A/B test, and what its file says, whatever the file's layout."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator.engine.ab.settings import Goal

Floats = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]

Progress = Callable[[float], None]
"""It is told what share of the work is done."""

ARM_COLUMNS = ("candidate_id", "variant_id", "variant", "arm", "group")
SUMMARY_COLUMNS = ("count_c", "count_t", "mean_c", "mean_t", "variance_c", "variance_t")


@dataclass(frozen=True)
class Request:
    """What to analyse. Whatever is left unset is found from the file.

    `ab_test` holds a program's settings, and the file supplies the variants and goals that it
    leaves out. The other fields are the options of `allocator analyze`.
    """

    ab_test: Mapping[str, Any] = field(default_factory=dict)
    test_id: str | None = None
    goal_ids: Sequence[str] = ()
    arm_column: str | None = None
    control: str | None = None
    unit: str | None = None
    trials: str | None = None
    order: str | None = None
    missing: str | None = None
    rate_unit: str | None = None
    cumulative: bool | None = None
    lower_is_better: bool | None = None
    from_program: bool = False
    """Whether a program states the stopping rule, which takes the rows to be in order."""
    baseline: float | None = None
    covariate: str | None = None
    cap: float | None = None
    cap_percentile: float | None = None

    @property
    def columns(self) -> tuple[str | None, ...]:
        """The names by which a file's reader can tell the header from a title above it."""
        stated = self.arm_column, self.trials, self.covariate, *self.goal_ids
        return (*ARM_COLUMNS, "user_id", *SUMMARY_COLUMNS, *stated)


@dataclass(frozen=True, slots=True)
class Flaw:
    """A row that was left out, and why."""

    test_id: str
    row: int
    cause: str


@dataclass(frozen=True, eq=False)
class Measure:
    """One goal's outcomes, for each entry of the evidence. A total of NaN is left out."""

    goal: Goal
    totals: Floats
    scatter: Floats | None = None
    """The squared deviations of an entry's visitors from their own mean, if it has several."""
    nonzero: Floats | None = None
    covariates: Floats | None = None
    """Each visitor's number for the goal's covariate, or NaN."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """Entries that are each one visitor or, given `sizes`, that many visitors of one arm."""

    unit: str
    """What an entry is, in words."""
    rows: Indices
    """The row of the table that gives each entry's test, arm and time."""
    measures: list[Measure]
    sizes: Floats | None = None
    flaws: list[Flaw] = field(default_factory=list)
