"""`allocator compare`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator import limits, units
from allocator.cli import file_options as options
from allocator.cli.output import JsonFlag, note, print_json, print_line, print_table, progress
from allocator.cli.quantities import fraction_option, number_option, parse_number
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.analysis.comparison import Entry

_MOST_TARGETS = 50


def register(app: typer.Typer) -> None:
    app.command()(compare)


def compare(
    file: options.DataFile,
    successes: options.Successes = None,
    trials: options.Trials = None,
    rate: options.Rate = None,
    min_trials: options.MinTrials = 0,
    candidate: options.Candidate = None,
    above: Annotated[
        list[str] | None,
        typer.Option(metavar="NUMBER", help="A target; repeat it. Unset: eight, from the data."),
    ] = None,
    below: Annotated[
        list[str] | None, typer.Option(metavar="NUMBER", help="A target, where less is better.")
    ] = None,
    alpha: Annotated[float, fraction_option("The bound on false discoveries.")] = 0.05,
    horizon: Annotated[
        int | None,
        typer.Option(min=1, max=limits.HORIZON, help="Unset: the paper's, scaled to the prior."),
    ] = None,
    size: Annotated[
        int | None,
        typer.Option(min=1, max=limits.HORIZON, help="Of fixed tests. Unset: horizon / 5."),
    ] = None,
    candidate_cost: Annotated[float, number_option("In visitors, for the optimal policy.")] = 0,
    mixture: Annotated[
        bool, typer.Option("--mixture", help="Fit a mixture of Betas, not one Beta by moments.")
    ] = False,
    observation_sd: Annotated[
        float | None,
        number_option("The sd of one visitor's outcome, if --rate holds numeric means."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the results: .png, .svg or .pdf.")] = None,
    missing: options.Missing = None,
    rate_unit: options.RateUnit = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare all six search policies, taking each row's rate as a candidate's truth."""
    from allocator import stats
    from allocator.analysis import comparison
    from allocator.engine import priors
    from allocator.files import read_results
    from allocator.files.history import warn_of_repeats
    from allocator.stats.checks import check_within

    if above and below:
        raise InvalidInput("give --above or --below, not both")
    targets = sorted({parse_number(text) for text in above or below or ()})
    if len(targets) > _MOST_TARGETS:
        raise InvalidInput(f"give at most {_MOST_TARGETS} targets (got {len(targets)})")
    check_within("--candidate-cost", candidate_cost, 0, 1e12)
    if plot:
        from allocator.plots.figure import check_destination

        check_destination(plot)
    wanted = successes, trials, rate, candidate
    with options.open_table([file], encoding, decimal, sheet, wanted) as table:
        results = read_results(
            table,
            successes=successes,
            trials=trials,
            rate=rate,
            min_trials=min_trials,
            numeric=observation_sd is not None,
            candidate=candidate,
            missing=missing,
            rate_unit=rate_unit,
        )
        warn_of_repeats(table, results)
    with progress("Fitting"):
        truths, prior = results.rates, comparison.fit_prior(results, mixture, observation_sd)
    horizon = horizon or comparison.default_horizon(prior)
    policies = comparison.contestants(horizon, size)
    targets = targets or comparison.default_thresholds(truths)
    problems = [stats.Problem(prior, target, alpha, bool(below)) for target in targets]

    entries: list[Entry] = []
    with progress("Evaluating", len(problems) * len(policies)) as advance:
        for problem in problems:
            for entry in comparison.compare(problem, truths, policies, candidate_cost):
                entries.append(entry)
                advance(len(entries))
    if not any(entry.performance for entry in entries):
        raise InvalidInput(entries[0].failure)

    if plot:
        with progress("Drawing"):
            from allocator.plots.comparison import plot_comparison
            from allocator.plots.figure import save

            quantity = "rate" if observation_sd is None else "mean"
            save(plot_comparison(entries, prior, truths, alpha, quantity), plot)
    show = units.rate if observation_sd is None else units.estimate
    for entry in entries:
        if entry.failure:
            note(f"note: {entry.policy} at {show(entry.threshold, exact=True)}: {entry.failure}")
    side, size = "below" if below else "above", policies["fixed_sample"][1]
    if as_json:
        settings = {"candidates": len(truths), "prior": priors.Prior.of(prior).to_dict()}
        used = {"alpha": alpha, "horizon": horizon, "size": size, "candidate_cost": candidate_cost}
        print_json(settings | used | {"results": [_document(entry, side) for entry in entries]})
        return
    print_line(
        f"{len(truths):,} candidates; prior mean {show(prior.mean)}, sd {show(prior.sd)}; "
        f"alpha {units.share(alpha, exact=True)}; horizon {horizon:,}; fixed tests of {size:,}"
    )
    _tabulate(entries, side, show)


def _document(entry: "Entry", side: str) -> dict[str, Any]:
    document = {"policy": entry.policy, "target": {side: entry.threshold}}
    if (found := entry.performance) is None:
        return document | {"failure": entry.failure}
    return document | {
        "visitors_per_discovery": found.observations_per_discovery,
        "candidates_per_discovery": found.candidates_per_discovery,
        "false_discovery_proportion": found.false_discovery_proportion,
        "power": found.power,
    }


def _tabulate(entries: Sequence["Entry"], side: str, show: Callable[..., str]) -> None:
    def cells(entry: "Entry") -> list[str]:
        if (found := entry.performance) is None:
            return [units.UNKNOWN] * 4
        return [
            units.estimate(found.observations_per_discovery),
            units.estimate(found.candidates_per_discovery),
            units.share(found.false_discovery_proportion),
            units.share(found.power),
        ]

    print_table(
        [side, "policy", "visitors", "candidates", "false", "power"],
        [[show(entry.threshold, exact=True), entry.policy, *cells(entry)] for entry in entries],
        title="Per discovery",
    )
