"""`allocator analyze` and `allocator fit-mixing`: A/B tests that have already run."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator import units
from allocator.cli import file_options as options
from allocator.cli.file_options import DataFile, Decimal, Encoding, Sheet, column_option
from allocator.cli.output import JsonFlag, note, print_json, print_line, print_table, progress
from allocator.cli.quantities import fraction_option, number_option
from allocator.cli.startup import start_lightly
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.analysis.ab_tests import Analysis


def register(app: typer.Typer) -> None:
    app.command()(analyze)
    app.command()(fit_mixing)


def analyze(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help=f"{options.FORMATS} Or one for each arm."),
    ],
    program: Annotated[
        Path | None, typer.Option(help="A program file whose ab_test gives the rule and goals.")
    ] = None,
    test: Annotated[str | None, typer.Option(help="Only the test with this id.")] = None,
    goal: Annotated[
        list[str] | None,
        column_option(
            "--goal",
            "An outcome, COLUMN=TEXT or COLUMN/COLUMN. Repeat it, with the primary first.",
        ),
    ] = None,
    arm: Annotated[str | None, column_option("--arm", "What each row's visitors saw.")] = None,
    unit: Annotated[
        str | None, column_option("--unit", "The visitor's id, or 'row' to count every row.")
    ] = None,
    trials: Annotated[
        str | None, column_option("--trials", "In rows of totals, the visitors.")
    ] = None,
    order: Annotated[
        str | None,
        column_option("--order", "When visitors came; 'rows' for the file's order; or 'none'."),
    ] = None,
    covariate: Annotated[
        str | None,
        column_option("--covariate", "A number from before the test, which removes noise (CUPED)."),
    ] = None,
    cap: Annotated[
        float | None, number_option("Count the primary goal's outcomes as at most this size.")
    ] = None,
    cap_percentile: Annotated[
        float | None,
        number_option("Cap numbers at this percentile, such as 99. 100 cuts nothing."),
    ] = None,
    control: Annotated[str | None, typer.Option(help="The arm that is the control.")] = None,
    lower_is_better: Annotated[
        bool | None,
        typer.Option("--lower-is-better/--higher-is-better", help="For the primary goal."),
    ] = None,
    cumulative: Annotated[
        bool | None, typer.Option(help="Whether each row's totals include the earlier rows'.")
    ] = None,
    baseline: Annotated[
        float | None, number_option("Test all visitors against this known mean instead.")
    ] = None,
    alpha: Annotated[float | None, fraction_option("Default: the program's, or 5%.")] = None,
    correction: Annotated[
        str | None,
        typer.Option(help="bonferroni, benjamini_hochberg or benjamini_yekutieli (the default)."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw significance and intervals over time to this file.")
    ] = None,
    missing: options.Missing = None,
    rate_unit: options.RateUnit = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Analyse A/B tests from rows of visitors, of counts or of cumulative summaries."""
    start_lightly()
    from allocator.analysis import ab_tests
    from allocator.analysis.ab_evidence import Request
    from allocator.analysis.ab_report import report

    if plot:
        from allocator.plots.figure import check_destination

        check_destination(plot)
    ab_test = _read_settings(program, alpha, correction)
    of_goals = goal, lower_is_better, covariate, cap, cap_percentile
    if "goals" in ab_test and any(each not in (None, []) for each in of_goals):
        raise InvalidInput(
            f"{program} lists the goals already; leave out --goal, --covariate, the caps and the "
            "direction"
        )
    request = Request(
        ab_test,
        test,
        goal or (),
        arm,
        control,
        unit=unit,
        trials=trials,
        order=order,
        missing=missing,
        rate_unit=rate_unit,
        cumulative=cumulative,
        lower_is_better=lower_is_better,
        from_program=program is not None,
        baseline=baseline,
        covariate=covariate,
        cap=cap,
        cap_percentile=cap_percentile,
    )
    with (
        options.open_table(files, encoding, decimal, sheet, request.columns) as table,
        progress("Analysing", 1) as done,
    ):
        analysis = ab_tests.analyze(table, request, done)
    if plot:
        with progress("Drawing"):
            _plot(analysis, plot)
    words = report(analysis)
    for line in words.left_out:
        note(line)
    if as_json:
        note(analysis.reading)
        print_json(_document(analysis))
        return
    print_line(analysis.reading)
    print_table(words.headers, words.rows)
    print_line("\n".join(words.remarks))


def fit_mixing(
    file: DataFile,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit each goal's mixing_sd, which tunes the mSPRT, to summaries of past A/B tests."""
    from allocator.analysis.ab_evidence import Request
    from allocator.analysis.ab_records import fit_mixing_by_goal
    from allocator.analysis.ab_report import describe_flaws

    with options.open_table([file], encoding, decimal, sheet, Request().columns) as table:
        fits, flaws = fit_mixing_by_goal(table)
    for line in describe_flaws(flaws):
        note(line)
    if as_json:
        print_json({"goals": [{"goal_id": g, "mixing_sd": f.mixing_sd} for g, f in fits.items()]})
        return
    rows = (
        (g, len(fit.shrunk_differences), units.estimate(fit.mixing_sd)) for g, fit in fits.items()
    )
    print_table(("Goal", "Past comparisons", "mixing_sd"), rows)


def _read_settings(
    program: Path | None, alpha: float | None, correction: str | None
) -> dict[str, Any]:
    from allocator.files import read_document

    settings: Any = {}
    if program:
        document = read_document(program)
        settings = document.get("ab_test", document.get("abTest"))
        if not isinstance(settings, dict):
            raise InvalidInput(f"{program} has no ab_test with keys and values", field="ab_test")
    if alpha is not None:
        settings["alpha"] = alpha
    if correction is not None and isinstance(settings.setdefault("msprt", {}), dict):
        settings["msprt"]["correction"] = correction
    return dict(settings)


def _document(analysis: "Analysis") -> dict[str, object]:
    tests = []
    for test in analysis.tests:
        results = asdict(test.results)
        del results["design"]["lift_prior"]
        tests.append(
            {
                "test_id": test.test_id,
                "control": test.control,
                "sequential": test.sequential,
                "endings": list(map(asdict, test.endings)),
                "at_one_look": list(map(asdict, test.at_one_look)),
            }
            | results
        )
    flaws = list(map(asdict, analysis.flaws))
    reading = " ".join(analysis.reading.splitlines())
    return {"time_unit": analysis.time_unit, "reading": reading, "tests": tests, "flaws": flaws}


def _plot(analysis: "Analysis", path: Path) -> None:
    from allocator.plots.ab_test import plot_ab_test
    from allocator.plots.figure import save

    if len(analysis.tests) > 1:
        raise InvalidInput(
            f"--plot draws one test, and the file has {len(analysis.tests)}; choose it with "
            f"--test, such as --test {analysis.tests[0].test_id}"
        )
    save(plot_ab_test(analysis.tests[0], analysis.time_unit), path)
