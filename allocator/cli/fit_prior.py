"""`allocator fit-prior`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from allocator import limits, units
from allocator.cli import file_options as options
from allocator.cli.file_options import column_option
from allocator.cli.output import JsonFlag, note, print_fields, print_json, print_table, progress

if TYPE_CHECKING:
    from allocator.analysis.priors import Fit

_ROUGH_BELOW = 50


class Family(StrEnum):
    BETA = "beta"
    NORMAL = "normal"


def register(app: typer.Typer) -> None:
    app.command("fit-prior")(fit_prior)


def fit_prior(
    file: options.DataFile,
    successes: options.Successes = None,
    trials: options.Trials = None,
    rate: options.Rate = None,
    min_trials: options.MinTrials = 0,
    sd: Annotated[
        str | None, column_option("--sd", "The sd of one visitor's outcome; --rate is the mean.")
    ] = None,
    candidate: options.Candidate = None,
    value: Annotated[
        str | None, column_option("--value", "With a row per visitor: their outcome.")
    ] = None,
    test: Annotated[
        str | None,
        column_option(
            "--test", "Groups rows into tests, control first, to fit a prior for a lift."
        ),
    ] = None,
    family: Annotated[
        Family | None,
        typer.Option(
            metavar="|".join(Family), help="Unset: beta for 0-or-1 outcomes, else normal."
        ),
    ] = None,
    components: Annotated[
        int | None,
        typer.Option(
            min=1, max=limits.MIXTURE_COMPONENTS, help="Betas to mix. Unset: chosen from the data."
        ),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit against the data.")] = None,
    missing: options.Missing = None,
    rate_unit: options.RateUnit = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a prior to past results. Include the losers, or it will be too hopeful."""
    from allocator.analysis import priors
    from allocator.engine.priors import Prior

    if plot:
        from allocator.plots.figure import check_destination

        check_destination(plot)
    wanted = (successes, trials, rate, sd, candidate, value, test)
    request = priors.Request(*wanted, min_trials, family, components, missing, rate_unit)
    with options.open_table([file], encoding, decimal, sheet, wanted) as table, progress("Fitting"):
        fit = priors.fit_prior(table, request)

    if len(fit.observed) < _ROUGH_BELOW:
        note(f"note: {len(fit.observed)} candidates give only a rough prior, likely too narrow")
    if plot:
        with progress("Drawing"):
            from allocator.plots.figure import save
            from allocator.plots.prior import plot_prior

            save(plot_prior(fit.prior, fit.observed, fit.trials, fit.quantity), plot)
    if as_json:
        print_json(Prior.of(fit.prior).to_dict())
    else:
        _describe(fit)
        note("--json prints this prior as a program file's search.prior takes it")


def _describe(fit: "Fit") -> None:
    from allocator.analysis.priors import SHARE
    from allocator.stats import BetaMixture, Normal

    prior = fit.prior
    show = units.estimate if isinstance(prior, Normal) else units.rate
    quantiles = [prior.quantile(p) for p in (0.05, 0.5, 0.95)]
    fields = [
        ("candidates", units.count(len(fit.observed))),
        (fit.quantity, f"{show(prior.mean)} on average, sd {show(prior.sd)}"),
        ("9 in 10 lie in", f"{show(quantiles[0])} to {show(quantiles[-1])}"),
    ]
    if fit.quantity == SHARE:
        low, median, high = (units.lift(share / max(1 - share, 1e-15) - 1) for share in quantiles)
        fields.append(("as a lift", f"{median} typically, 9 in 10 {low} to {high}"))
    if isinstance(prior, Normal):
        print_fields([*fields, ("observation sd", f"{show(prior.observation_sd)} for one visitor")])
        return
    print_fields(fields)
    rows = (
        [
            units.share(weight),
            *map(units.estimate, (beta.a, beta.b)),
            *map(show, (beta.mean, beta.sd)),
        ]
        for weight, beta in BetaMixture.of(prior).parts
    )
    print_table(["weight", "a", "b", "mean", "sd"], rows)
