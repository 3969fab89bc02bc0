"""Priors fitted to a table of past results."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from allocator.errors import InvalidInput
from allocator.files import Results, Table, names, read_results
from allocator.files.cells import shown
from allocator.files.history import (
    Summaries,
    pair_with_controls,
    read_summaries,
    summarise_visitors,
    warn_of_repeats,
)
from allocator.files.measures import measured_columns
from allocator.stats import Normal, Prior
from allocator.stats.fitting import fit_counts, fit_normal, fit_rates, fit_shares

SHARE = "share of conversions"


@dataclass(frozen=True)
class Request:
    """The columns to read and the prior to fit. Each field is the option of the same name."""

    successes: str | None = None
    trials: str | None = None
    rate: str | None = None
    sd: str | None = None
    candidate: str | None = None
    value: str | None = None
    test: str | None = None
    min_trials: int = 0
    family: str | None = None
    components: int | None = None
    missing: str | None = None
    rate_unit: str | None = None


@dataclass(frozen=True)
class Fit:
    """A prior on some quantity, with each candidate's observed value of it and number of trials."""

    prior: Prior
    quantity: str
    observed: NDArray[Any]
    trials: NDArray[Any] | None


def fit_prior(table: Table, request: Request) -> Fit:
    """Fit the kind of prior that the request's columns call for."""
    trials, rate, sd, test = request.trials, request.rate, request.sd, request.test
    family, components = request.family, request.components
    if request.value:
        if not request.candidate or any((request.successes, trials, rate, sd, test)):
            raise InvalidInput(
                "a row per visitor takes --candidate and --value, and no other column"
            )
        return _fit_visitors(table, request.candidate, request.value, request)
    if request.candidate and (sd or test):
        raise InvalidInput("--candidate sums counts, so it takes no --sd or --test")
    if not any((request.successes, trials, rate, sd, test)) and (
        found := _find_visitors(table, request)
    ):
        return _fit_visitors(table, *found, request)
    results = read_results(
        table,
        successes=request.successes,
        trials=trials,
        rate=rate,
        min_trials=request.min_trials,
        numeric=bool(sd),
        candidate=request.candidate,
        missing=request.missing,
        rate_unit=request.rate_unit,
    )
    if not (test or sd or request.candidate):
        warn_of_repeats(table, results)
    if test:
        if sd or family == "normal":
            raise InvalidInput("--test fits Betas, so it takes no --sd or --family normal")
        return _fit_lift(table, results, test, components)
    if not sd and family != "normal":
        return _fit_beta(table, results, rate, components)
    if not (rate and trials and sd) or family == "beta":
        raise InvalidInput(
            "--sd goes with the normal family, which needs --rate (the mean), --trials and --sd"
        )
    return _fit_normal(read_summaries(table, results, mean=rate, sd=sd), components)


def _fit_beta(table: Table, results: Results, rate: str | None, components: int | None) -> Fit:
    if results.successes is not None and results.trials is not None:
        prior = fit_counts(results.trials, results.successes, components=components)
        return Fit(prior, "rate", results.rates, results.trials)
    try:
        table.require_within(rate or "rate", results.rates, 0, 1, results.indices)
    except InvalidInput as error:
        advice = "write 3% as 3% or 0.03, or add --sd and --trials if these are numeric means"
        raise InvalidInput(f"{error}; {advice}", field=error.field) from None
    return Fit(fit_rates(results.rates, components=components), "rate", results.rates, None)


def _fit_lift(table: Table, results: Results, test: str, components: int | None) -> Fit:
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
    return Fit(prior, SHARE, shares, conversions.round().clip(1, 2**53))


def _find_visitors(table: Table, request: Request) -> tuple[str, str] | None:
    """The columns of the candidate and the outcome, if each row is plainly one visitor."""
    measured = measured_columns(table)
    outcomes = [name for name in measured if names.outcome_rank(name) is not None]
    labels = (
        [request.candidate]
        if request.candidate
        else list(filter(names.LABELS[0].matches, table.columns))
    )
    if (
        len(labels) != 1
        or measured != outcomes
        or len(outcomes) != 1
        or names.RATE.within(outcomes[0])
    ):
        return None
    if 2 * len(table.column(labels[0]).distinct) > len(table):
        return None
    table.notes.append(
        f"{table.name}: took each row as a visitor, who saw {shown(labels[0])} "
        f"and has the outcome {shown(outcomes[0])}"
    )
    return labels[0], outcomes[0]


def _fit_visitors(table: Table, candidate: str, value: str, request: Request) -> Fit:
    family, components = request.family, request.components
    everyone = summarise_visitors(table, candidate=candidate, value=value, missing=request.missing)
    kept = everyone.n >= request.min_trials
    n, means = everyone.n[kept], everyone.means[kept]
    values = table.numbers(value, allow_missing=True)
    numeric = ~(np.isin(values, (0, 1)) | np.isnan(values))
    if family == "beta" and numeric.any():
        raise table.error(int(numeric.argmax()), value, "--family beta takes outcomes of 0 or 1")
    if family == "normal" or numeric.any():
        return _fit_normal(Summaries(n, means, everyone.scatter[kept]), components)
    return Fit(fit_counts(n, (n * means).round(), components=components), "rate", means, n)


def _fit_normal(summaries: Summaries, components: int | None) -> Fit:
    if components not in (None, 1):
        raise InvalidInput("--components mixes Betas; the normal family has one")
    n, means = summaries.n, summaries.means
    # Squares about zero would lose a small scatter beside a large mean.
    centre = float(means[0]) if len(means) else 0.0
    offsets = means - centre
    found = fit_normal(n, n * offsets, summaries.scatter + n * offsets**2)
    return Fit(Normal(found.mean + centre, found.sd, found.observation_sd), "mean", means, n)
