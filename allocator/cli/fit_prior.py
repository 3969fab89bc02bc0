"""`allocator fit-prior`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from allocator import limits
from allocator.cli import file_options as options
from allocator.cli.file_options import column_option
from allocator.cli.output import JsonFlag, note, print_fields, print_json, print_table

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
        Family | None, typer.Option(help="Unset: beta for 0-or-1 outcomes, else normal.")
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
    with options.open_table([file], encoding, decimal, sheet, wanted) as table:
        fit = priors.fit_prior(table, request)

    if len(fit.observed) < _ROUGH_BELOW:
        note(f"note: {len(fit.observed)} candidates give only a rough prior, likely too narrow")
    if plot:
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
    low, median, high = quantiles = [prior.quantile(p) for p in (0.05, 0.5, 0.95)]
    fields = [
        ("candidates", f"{len(fit.observed):,}"),
        (fit.quantity, f"{prior.mean:.6g} on average, sd {prior.sd:.4g}"),
        ("9 in 10 lie in", f"{low:.6g} to {high:.6g}"),
    ]
    if fit.quantity == SHARE:
        low, median, high = (share / max(1 - share, 1e-15) - 1 for share in quantiles)
        fields.append(("as a lift", f"{median:+.1%} typically, 9 in 10 {low:+.1%} to {high:+.1%}"))
    if isinstance(prior, Normal):
        print_fields([*fields, ("observation sd", f"{prior.observation_sd:.4g} for one visitor")])
        return
    print_fields(fields)
    print_table(
        ["weight", "a", "b", "mean", "sd"],
        [
            [
                f"{weight:.3f}",
                f"{beta.a:.6g}",
                f"{beta.b:.6g}",
                f"{beta.mean:.4g}",
                f"{beta.sd:.4g}",
            ]
            for weight, beta in BetaMixture.of(prior).parts
        ],
    )
