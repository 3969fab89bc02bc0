"""A file of past results, read as the true means of a simulated site's candidates."""

from contextlib import suppress
from statistics import fmean
from typing import NamedTuple

from allocator import limits
from allocator.engine.settings import Program
from allocator.errors import InvalidInput
from allocator.files import Table, read_results
from allocator.files.history import pair_with_controls
from allocator.simulation.truths import Truth

# Simulated outcomes scatter about their means, and must still be valid.
_LARGEST_MEAN = limits.OUTCOME_MAGNITUDE / 1e4


class Columns(NamedTuple):
    """The names of the file's columns, where the user has stated them."""

    successes: str | None
    trials: str | None
    rate: str | None
    label: str | None
    test: str | None
    """Groups rows into tests, in each of which the first row is the control."""
    candidate: str | None
    """Rows that agree in it are summed."""


def read_truths(
    table: Table,
    program: Program,
    columns: Columns,
    min_trials: int,
    missing: str | None,
    rate_unit: str | None,
    baseline: float | None = None,
) -> list[Truth]:
    """A candidate for each row that has enough trials and is not a control.

    `baseline` is the mean of an autopilot's first default. Unset, it is the controls' average, or
    without controls the rows'.
    """
    search = program.search
    if columns.test and search and search.target.lift is None:
        raise InvalidInput("--test gives each row a control, so it needs a lift target")
    lowest, highest = program.metrics[0].mean_range
    results = read_results(
        table,
        successes=columns.successes,
        trials=columns.trials,
        rate=columns.rate,
        min_trials=min_trials,
        label=columns.label or _wordiest_column(table),
        numeric=highest > 1,
        candidate=columns.candidate,
        missing=missing,
        rate_unit=rate_unit,
    )
    if columns.rate:
        bounds = max(lowest, -_LARGEST_MEAN), min(highest, _LARGEST_MEAN)
        table.require_within(columns.rate, results.rates, *bounds, results.indices)
    means, labels = results.rates.tolist(), results.labels
    if not columns.test:
        # A search on a number measures its baseline, and has only a guess until then.
        guesses = search and search.has_control and not search.baseline and highest > 1
        if search and not guesses:
            control = search.observer.usual_control()
        elif (control := baseline or fmean(means)) <= 0:
            raise InvalidInput(f"the rows of {table.name} must average above 0 to have lifts")
        return [Truth(*row, control) for row in zip(labels, means, strict=True)]

    pairs = zip(*pair_with_controls(table, results, test=columns.test), strict=True)
    rows = [Truth(labels[own], means[own], means[control]) for own, control in pairs]
    # Where neither arm ever converts there is no lift, and nothing would end the candidate.
    rows = [row for row in rows if max(row.mean, row.control) > lowest]
    if not search or search.observer.shares_control:
        rows = _on_one_control(rows, search.baseline if search else baseline, highest)
    if not rows:
        raise InvalidInput(f"no test in {table.name} has a candidate to set against a control")
    return rows


def _on_one_control(rows: list[Truth], baseline: float | None, highest: float) -> list[Truth]:
    """The same lifts over one control, whose rate is the baseline or else the controls' average."""
    rows = [row for row in rows if row.control > 0]
    rate = baseline or fmean([row.control for row in rows] or [0])
    return [Truth(row.label, min(rate * row.mean / row.control, highest), rate) for row in rows]


def _wordiest_column(table: Table) -> str | None:
    letters = {}
    for name in table.columns:
        with suppress(InvalidInput):
            letters[name] = sum(map(str.isalpha, "".join(table.text(name)[:100])))
    return max(filter(letters.get, letters), key=letters.__getitem__, default=None)
