"""What can be read from an uploaded file: candidates, an A/B test, or how much ideas differ."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from allocator import limits, units
from allocator.analysis import ab_arms, ab_tests, priors
from allocator.analysis.ab_evidence import Request
from allocator.errors import InvalidInput
from allocator.files import Table, parse_table
from allocator.files.bounds import require_at_most
from allocator.files.packing import unpack
from allocator.files.stacking import stack
from allocator.files.submission import read_submission
from allocator.stats import Beta

_FEWEST_FOR_A_GOOD_FIT = 50
_READING = ("encoding", "decimal", "sheet")


class File(NamedTuple):
    name: str
    content: bytes

    def unpacked(self) -> bytes:
        content = unpack(self.content, self.name)
        require_at_most(limits.UNPACKED_UPLOAD_BYTES, len(content), "bytes unpacked", self.name)
        return content


@dataclass(frozen=True)
class Upload:
    files: Sequence[File]
    options: Mapping[str, str] = field(default_factory=dict)
    """How to read them, by the names of the commands' options. A switch is "yes" or "no"."""

    def stated(self, *names: str) -> dict[str, Any]:
        return {name: self.options[name] for name in names if name in self.options}

    def switch(self, name: str) -> bool | None:
        return self.options[name] == "yes" if name in self.options else None

    def table(self, columns: Iterable[str | None]) -> Table:
        reading = self.stated(*_READING)
        reading["columns"] = list(columns)
        return stack([parse_table(each.unpacked(), each.name, **reading) for each in self.files])


def read_candidates(upload: Upload, default: Any) -> tuple[list[dict[str, Any]], list[str]]:
    """The candidates for a program with this default payload, and what had to be assumed."""
    file, notes = upload.files[0], list[str]()
    reading = upload.stated(*_READING)
    return read_submission(file.unpacked(), file.name, default, notes, **reading), notes


class RecordedTests(NamedTuple):
    analysis: ab_tests.Analysis
    columns: list[str]
    notes: list[str]


def analyze(upload: Upload) -> RecordedTests:
    option = upload.options.get
    request = Request(
        test_id=option("test"),
        goal_ids=list(upload.stated("goal").values()),
        arm_column=option("arm"),
        cap=units.read_number(upload.options["cap"]) if option("cap") else None,
        cumulative=upload.switch("cumulative"),
        lower_is_better=upload.switch("lower_is_better"),
        **upload.stated("control", "unit", "trials", "order", "covariate", "missing", "rate_unit"),
    )
    table = upload.table(request.columns)
    analysis = ab_tests.analyze(table, request)
    if len(analysis.tests) > 1:
        # Histories are most of the result's size, and only a single test is charted.
        for test in analysis.tests:
            test.history.clear()
    return RecordedTests(analysis, table.columns, table.notes)


class PastIdeas(NamedTuple):
    """A prior that was fitted to past results, in the terms of a lift target."""

    ideas: int
    typical_lift: float
    spread: float
    """The standard deviation of the ideas' true lifts."""
    typical_outcome: float | None
    """The average idea's rate or mean. It is None if the file gave only comparisons."""
    is_rate: bool
    notes: list[str]


def fit_past_ideas(upload: Upload) -> PastIdeas:
    """Ideas are compared with the control of their test, or else with their own average."""
    columns = upload.stated("successes", "trials", "rate", "candidate")
    table = upload.table([*columns.values(), *ab_arms.TEST_COLUMNS])
    least = upload.options.get("min_trials", "0")
    if not (least.isdecimal() and len(least) < 16):
        raise InvalidInput(f"--min-trials must be a whole number (got {least!r})")
    request = priors.Request(
        test=_column_of_tests(table),
        min_trials=int(least),
        components=1,
        **columns | upload.stated("missing", "rate_unit"),
    )
    fit = priors.fit_prior(table, request)
    prior, count = fit.prior, len(fit.observed)
    if count < _FEWEST_FOR_A_GOOD_FIT:
        table.notes.append(f"{count} ideas give only a rough spread, which is likely too narrow")
    if fit.quantity != priors.SHARE:
        if prior.mean <= 0:
            raise InvalidInput(f"the outcomes in {table.name} must average above 0 to give lifts")
        return PastIdeas(
            count, 0.0, prior.sd / prior.mean, prior.mean, fit.quantity == "rate", table.notes
        )
    assert isinstance(prior, Beta)
    if prior.b <= 2:
        raise InvalidInput(f"the lifts in {table.name} are too wild to have a spread")
    # Where the share of conversions is Beta, the ratio of the two rates is beta prime.
    ratio = prior.a / (prior.b - 1)
    spread = math.sqrt(ratio * (ratio + 1) / (prior.b - 2))
    return PastIdeas(count, ratio - 1, spread, None, True, table.notes)


def _column_of_tests(table: Table) -> str | None:
    """The column that groups the rows into tests, if there is one."""
    name = table.first_present(*ab_arms.TEST_COLUMNS, "test", "experiment")
    if not name or not 1 < len(table.column(name).distinct) <= len(table) / 2:
        return None
    table.notes.append(f"{table.name}: took the first row of each {name!r} as its control")
    return name
