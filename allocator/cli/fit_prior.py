"""`allocator fit-prior`."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator import limits
from allocator.cli import file_options as options
from allocator.cli.file_options import column_option, print_notes
from allocator.cli.output import JsonFlag, note, print_fields, print_json, print_table
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from allocator.files import Results, Table
    from allocator.files.history import Summaries
    from allocator.stats import Prior

_ROUGH_BELOW = 50
_SHARE = "share of conversions"


class Family(StrEnum):
    BETA = "beta"
    NORMAL = "normal"


@dataclass(frozen=True)
class _Fit:
    prior: "Prior"
    quantity: str
    observed: "NDArray[Any]"
    trials: "NDArray[Any] | None"


def register(app: typer.Typer) -> None:
    app.command("fit-prior")(fit_prior)


def fit_prior(
    file: options.DataFile,
    successes: options.Successes = None,
    trials: options.Trials = None,
    rate: options.Rate = None,
    min_trials: options.MinTrials = 0,
    sd: Annotated[
        str | None, column_option("--sd", "The sd of each row's outcomes; --rate is their mean.")
    ] = None,
    candidate: Annotated[
        str | None, column_option("--candidate", "With a row per visitor: what they were shown.")
    ] = None,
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
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a prior to past results. Include the losers, or it will be too hopeful."""
    from allocator.engine import priors
    from allocator.files import read_results, read_table
    from allocator.files.history import read_summaries

    if plot:
        from allocator.plots.figure import check_destination

        check_destination(plot)
    wanted = (successes, trials, rate, sd, candidate, value, test)
    table = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, columns=wanted)
    try:
        if candidate or value:
            if not (candidate and value) or any((successes, trials, rate, sd, test)):
                raise InvalidInput(
                    "a row per visitor takes --candidate and --value, and no other column"
                )
            fit = _fit_visitors(table, candidate, value, min_trials, family, components)
        else:
            results = read_results(
                table,
                successes=successes,
                trials=trials,
                rate=rate,
                min_trials=min_trials,
                numeric=bool(sd),
            )
            if test:
                if sd or family is Family.NORMAL:
                    raise InvalidInput("--test fits Betas, so it takes no --sd or --family normal")
                fit = _fit_lift(table, results, test, components)
            elif sd or family is Family.NORMAL:
                if not (rate and trials and sd) or family is Family.BETA:
                    raise InvalidInput(
                        "--sd goes with the normal family, which needs --rate (the mean), --trials "
                        "and --sd"
                    )
                summaries = read_summaries(table, results, mean=rate, trials=trials, sd=sd)
                fit = _fit_normal(summaries, components)
            else:
                fit = _fit_beta(table, results, rate, components)
    finally:
        print_notes(table)

    if len(fit.observed) < _ROUGH_BELOW:
        note(f"note: {len(fit.observed)} candidates give only a rough prior, likely too narrow")
    if plot:
        from allocator.plots.figure import save
        from allocator.plots.prior import plot_prior

        save(plot_prior(fit.prior, fit.observed, fit.trials, fit.quantity), plot)
    if as_json:
        print_json(priors.Prior.of(fit.prior).to_dict())
    else:
        _describe(fit)
        note("--json prints this prior as a program file's search.prior takes it")


def _fit_beta(table: "Table", results: "Results", rate: str | None, components: int | None) -> _Fit:
    from allocator.stats.fitting import fit_counts, fit_rates

    if results.successes is not None and results.trials is not None:
        prior = fit_counts(results.trials, results.successes, components=components)
        return _Fit(prior, "rate", results.rates, results.trials)
    try:
        table.require_within(rate or "", results.rates, 0, 1, results.indices)
    except InvalidInput as error:
        advice = "write 3% as 3% or 0.03, or add --sd and --trials if these are numeric means"
        raise InvalidInput(f"{error}; {advice}", field=error.field) from None
    return _Fit(fit_rates(results.rates, components=components), "rate", results.rates, None)


def _fit_lift(table: "Table", results: "Results", test: str, components: int | None) -> _Fit:
    from allocator.files.history import pair_with_controls
    from allocator.stats.fitting import fit_shares

    n, total, rates = results.trials, results.successes, results.rates
    if n is None or total is None:
        raise InvalidInput("--test needs --successes and --trials")
    own, control = pair_with_controls(table, results, test=test)
    prior = fit_shares(n[own], total[own], n[control], total[control], components=components)

    converted = total[own] + total[control] > 0
    own, control = own[converted], control[converted]
    # The conversions that an evenly split test would need to be as precise.
    pooled = (total[own] + total[control]) / (n[own] + n[control] + 1)
    conversions = 4 * pooled / (1 - pooled) / (1 / n[own] + 1 / n[control])
    shares = rates[own] / (rates[own] + rates[control])
    return _Fit(prior, _SHARE, shares, conversions.round().clip(1, 2**53))


def _fit_visitors(
    table: "Table",
    candidate: str,
    value: str,
    min_trials: int,
    family: Family | None,
    components: int | None,
) -> _Fit:
    from allocator.files.history import Summaries, summarise_visitors
    from allocator.stats.fitting import fit_counts

    everyone = summarise_visitors(table, candidate=candidate, value=value)
    kept = everyone.n >= min_trials
    n, means = everyone.n[kept], everyone.means[kept]
    values = table.numbers(value)
    numeric = (values != 0) & (values != 1)
    if family is Family.BETA and numeric.any():
        raise table.error(int(numeric.argmax()), value, "--family beta takes outcomes of 0 or 1")
    if family is Family.NORMAL or numeric.any():
        return _fit_normal(Summaries(n, means, everyone.scatter[kept]), components)
    return _Fit(fit_counts(n, (n * means).round(), components=components), "rate", means, n)


def _fit_normal(summaries: "Summaries", components: int | None) -> _Fit:
    from allocator.stats import Normal
    from allocator.stats.fitting import fit_normal

    if components not in (None, 1):
        raise InvalidInput("--components mixes Betas; the normal family has one")
    n, means = summaries.n, summaries.means
    # Squares about zero would lose a small scatter beside a large mean.
    centre = float(means[0]) if len(means) else 0.0
    offsets = means - centre
    found = fit_normal(n, n * offsets, summaries.scatter + n * offsets**2)
    return _Fit(Normal(found.mean + centre, found.sd, found.observation_sd), "mean", means, n)


def _describe(fit: _Fit) -> None:
    from allocator.stats import BetaMixture, Normal

    prior = fit.prior
    low, median, high = quantiles = [prior.quantile(p) for p in (0.05, 0.5, 0.95)]
    fields = [
        ("candidates", f"{len(fit.observed):,}"),
        (fit.quantity, f"{prior.mean:.6g} on average, sd {prior.sd:.4g}"),
        ("9 in 10 lie in", f"{low:.6g} to {high:.6g}"),
    ]
    if fit.quantity == _SHARE:
        low, median, high = (share / max(1 - share, 1e-15) - 1 for share in quantiles)
        fields.append(("as a lift", f"{median:+.1%} typically, 9 in 10 {low:+.1%} to {high:+.1%}"))
    if isinstance(prior, Normal):
        print_fields([*fields, ("observation sd", f"{prior.observation_sd:.4g}")])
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
