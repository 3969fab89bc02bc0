"""The options that describe a simulated site, which `simulate` and `replay` share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import wraps
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator import units
from allocator.cli import file_options as files
from allocator.cli.output import JsonFlag, note, progress
from allocator.cli.quantities import number_option, parse_duration
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.engine.settings import Program
    from allocator.simulation.traffic import Traffic
    from allocator.simulation.truths import Truth

_SITE = "The site"
_MOST_IN_FLIGHT = 1_000_000
_MOST_COPIES = 128
_LARGEST_MEAN = 1e9
# With fewer, the start of each copy would weigh on the result.
_DISCOVERIES_PER_COPY = 4


def _site(description: str, *flags: str, **settings: Any) -> Any:
    return typer.Option(*flags, help=description, rich_help_panel=_SITE, **settings)


@dataclass(frozen=True)
class SiteOptions:
    program: files.ProgramFile
    file: files.DataFile
    successes: files.Successes = None
    trials: files.Trials = None
    rate: files.Rate = None
    min_trials: files.MinTrials = 0
    candidate: files.Candidate = None
    label: Annotated[
        str | None, files.column_option("--label", "Each row's name. Unset: the wordiest column.")
    ] = None
    test: Annotated[
        str | None, files.column_option("--test", "For a lift: groups rows, control first.")
    ] = None
    delay: Annotated[
        str | None, _site("How long an outcome takes, such as 20 minutes.", metavar="DURATION")
    ] = None
    delay_p90: Annotated[
        str | None,
        _site(
            "Their 90th percentile. --delay is then their median.",
            metavar="DURATION",
        ),
    ] = None
    in_flight: Annotated[
        int | None, _site("The delay, counted in visitors.", min=0, max=_MOST_IN_FLIGHT)
    ] = None
    conversions_only: Annotated[
        bool, _site("Leave other outcomes to the window's end.", "--conversions-only")
    ] = False
    visitors_per_week: Annotated[
        float | None, number_option("Unset: the program's supply, or 100,000.", _SITE)
    ] = None
    candidates_per_week: Annotated[
        float | None, number_option("Unset: the program's supply, or no limit.", _SITE)
    ] = None
    drift: Annotated[float, number_option("The highest baseline over the lowest.", _SITE)] = 1
    drift_period: Annotated[str, _site("The length of one swing.", metavar="DURATION")] = "7 days"
    copies: Annotated[
        int | None,
        _site("With instant outcomes: copies of the site run side by side.", min=1, max=1024),
    ] = None
    baseline: Annotated[
        float | None,
        number_option("For an autopilot: the first default's rate. Unset: the average.", _SITE),
    ] = None
    observation_sd: Annotated[
        float | None, number_option("For a count or a sum: the sd of one outcome.", _SITE)
    ] = None
    discoveries: Annotated[int, typer.Option(min=1, help="A search stops after this many.")] = 200
    days: Annotated[float, number_option("An autopilot stops after this many.")] = 90
    max_visitors: Annotated[float, number_option("Stop after this many.")] = 2_000_000
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Of the site's chances.")] = 0
    encoding: files.Encoding = None
    decimal: files.Decimal = None
    sheet: files.Sheet = None
    missing: files.Missing = None
    rate_unit: files.RateUnit = None
    as_json: JsonFlag = False

    @property
    def ideal(self) -> bool:
        """Whether no option departs from the paper's assumptions."""
        stated = (self.delay, self.in_flight, self.conversions_only, self.candidates_per_week)
        return not any(stated) and self.drift == 1

    def load(
        self, candidates_once: int | None = None
    ) -> tuple["Program", list["Truth"], "Traffic"]:
        program = files.load_program(self.program)
        if program.ab_test:
            raise InvalidInput(
                f"{self.program} is an A/B test, and this needs a search or an autopilot; see "
                "`allocator analyze`"
            )
        if program.search and self.baseline is not None:
            raise InvalidInput("--baseline is for an autopilot; a search states search.baseline")
        self._check_outcomes(program)
        rows, traffic = self._truths(program), self._traffic(program, candidates_once)
        return program, rows, replace(traffic, outcome_sd=self._outcome_sd(program, rows))

    def is_exact_for(self, program: "Program") -> bool:
        """Whether the site is the paper's, and the search has nothing to wait for or to learn."""
        known = program.search and program.search.observer.is_ready and not self.observation_sd
        return bool(self.ideal and known and not program.metrics[0].cuts_wild_values)

    def autopilot_visitors(self, traffic: "Traffic") -> int:
        return max(round(self.days * traffic.visitors_per_week / 7), 1)

    def _outcome_sd(self, program: "Program", rows: list["Truth"]) -> float | None:
        """The sd of a visitor's count or sum: as given, as the prior states it, or as usual."""
        metric, search = program.metrics[0], program.search
        if metric.sd_follows_mean or self.observation_sd:
            return self.observation_sd
        if search and (stated := search.observer.question.prior.observation_sd):
            return stated
        variation = search.observer.question.variation if search else metric.variation(None)
        sd = variation * fmean(abs(row.control or row.mean) for row in rows) or 1
        note(f"note: --observation-sd is not stated, so it is taken to be {units.estimate(sd)}")
        return sd

    def _check_outcomes(self, program: "Program") -> None:
        from allocator.stats.checks import check_within

        metric = program.metrics[0]
        if metric.sd_follows_mean and self.observation_sd is not None:
            raise InvalidInput("give --observation-sd only for a count or a sum")
        highest = min(metric.mean_range[1], _LARGEST_MEAN)
        for flag, value, most in (
            ("--baseline", self.baseline, highest),
            ("--observation-sd", self.observation_sd, _LARGEST_MEAN),
        ):
            if value is not None:
                check_within(flag, value, 1e-9, most)

    def _traffic(self, program: "Program", once: int | None) -> "Traffic":
        from allocator.simulation.traffic import USUAL_VISITORS_PER_WEEK, Traffic
        from allocator.stats.checks import check_within

        if self.delay is not None and self.in_flight is not None:
            raise InvalidInput("give --delay or --in-flight, not both")
        if once and self.candidates_per_week is not None:
            raise InvalidInput("give --candidates-per-week or --candidates-once, not both")
        for flag, value, least, most in (
            ("--visitors-per-week", self.visitors_per_week, 1, 1e12),
            ("--candidates-per-week", self.candidates_per_week, 0.01, 1e9),
            ("--drift", self.drift, 1, 1000),
            ("--days", self.days, 0.001, 3650),
            ("--max-visitors", self.max_visitors, 1, 1e12),
        ):
            if value is not None:
                check_within(flag, value, least, most)

        week, in_flight = timedelta(weeks=1), self.in_flight or 0
        visitors, candidates = self.visitors_per_week, self.candidates_per_week
        if (supply := program.search and program.search.supply) and (once or not self.ideal):
            visitors = visitors or supply.visitors_per_week
            candidates = None if once else candidates or supply.candidates_per_week or None
        # A count in flight implies traffic enough to be reported well within the window.
        implied = 2 * in_flight * (week / program.outcome_window)
        visitors = visitors or max(USUAL_VISITORS_PER_WEEK, implied)
        if self.delay is not None:
            in_flight = round(visitors * (parse_duration("--delay", self.delay) / week))
        spread = 1.0
        if self.delay_p90 is not None:
            median = parse_duration("--delay", self.delay or "0s")
            if not timedelta(0) < median <= (slow := parse_duration("--delay-p90", self.delay_p90)):
                raise InvalidInput("--delay-p90 needs a --delay above 0, and no longer than itself")
            in_flight = max(in_flight, 1)
            spread = max(visitors * (slow / week) / in_flight, 1)
        shared = not program.search or program.search.observer.shares_control
        copies = 1 if shared else min(self.discoveries // _DISCOVERIES_PER_COPY or 1, _MOST_COPIES)
        period = parse_duration("--drift-period", self.drift_period) // timedelta(milliseconds=1)
        traffic = Traffic(
            visitors,
            candidates,
            in_flight,
            delay_spread=spread,
            conversions_only=self.conversions_only,
            drift=self.drift,
            drift_period_ms=max(period, 1),
            copies=self.copies or copies,
            candidates_once=once,
        )
        if self.copies and not (program.search and traffic.instant):
            raise InvalidInput(
                "--copies needs a search, instant outcomes and no limit on candidates"
            )
        return traffic

    def _truths(self, program: "Program") -> list["Truth"]:
        from allocator.simulation.recorded import Columns, read_truths

        columns = Columns(
            self.successes, self.trials, self.rate, self.label, self.test, self.candidate
        )
        reading = self.encoding, self.decimal, self.sheet, columns
        with files.open_table([self.file], *reading) as table, progress("Reading"):
            return read_truths(
                table,
                program,
                columns,
                self.min_trials,
                self.missing,
                self.rate_unit,
                self.baseline,
            )


def with_site_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `SiteOptions` in place of the command's first parameter."""
    shared = inspect.signature(SiteOptions).parameters
    parameters = [*shared.values(), *list(inspect.signature(command).parameters.values())[1:]]

    @wraps(command)
    def run(**values: Any) -> None:
        command(SiteOptions(**{name: values.pop(name) for name in shared}), **values)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
