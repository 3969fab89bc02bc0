"""`allocator analyze` and `allocator fit-mixing`: A/B tests that have already run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator.cli import file_options as options
from allocator.cli.ab_report import document, note_flaws, print_analysis
from allocator.cli.file_options import DataFile, Decimal, Encoding, Sheet, column_option
from allocator.cli.output import JsonFlag, note, print_json, print_table, progress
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
            "--goal", "An outcome, or COLUMN=TEXT. Repeatable; the first is the primary."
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
    control: Annotated[str | None, typer.Option(help="The arm that is the control.")] = None,
    lower_is_better: Annotated[
        bool | None,
        typer.Option("--lower-is-better/--higher-is-better", help="For the primary goal."),
    ] = None,
    cumulative: Annotated[
        bool | None, typer.Option(help="Whether each row's totals include the earlier rows'.")
    ] = None,
    baseline: Annotated[
        float | None, typer.Option(help="Test all visitors against this known mean instead.")
    ] = None,
    alpha: Annotated[float | None, typer.Option(help="Default: the program's, or 0.05.")] = None,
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
    from allocator.analysis import ab_records, ab_tests
    from allocator.analysis.ab_evidence import Request

    if plot:
        from allocator.plots.figure import check_destination

        check_destination(plot)
    ab_test = _read_settings(program, alpha, correction)
    if (goal or lower_is_better is not None) and "goals" in ab_test:
        raise InvalidInput(f"{program} lists the goals already; leave out --goal and the direction")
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
    )
    columns = (*ab_records.KNOWN_COLUMNS, arm, trials, *request.goal_ids)
    with (
        options.open_table(files, encoding, decimal, sheet, columns) as table,
        progress("Analysing"),
    ):
        if baseline is None:
            analysis = ab_tests.analyze(table, request)
        else:
            analysis = ab_tests.analyze_one_sample(table, request, baseline)
    if plot:
        _plot(analysis, plot)
    note_flaws(analysis.flaws)
    if as_json:
        note(analysis.reading)
        print_json(document(analysis))
    else:
        print_analysis(analysis)


def fit_mixing(
    file: DataFile,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit each goal's mixing_sd, which tunes the mSPRT, to summaries of past A/B tests."""
    from allocator.analysis.ab_records import KNOWN_COLUMNS
    from allocator.analysis.ab_tests import fit_mixing_by_goal

    with options.open_table([file], encoding, decimal, sheet, KNOWN_COLUMNS) as table:
        fits, flaws = fit_mixing_by_goal(table)
    note_flaws(flaws)
    if as_json:
        print_json({"goals": [{"goal_id": g, "mixing_sd": f.mixing_sd} for g, f in fits.items()]})
        return
    rows = ((g, len(fit.shrunk_differences), f"{fit.mixing_sd:.3g}") for g, fit in fits.items())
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


def _plot(analysis: "Analysis", path: Path) -> None:
    from allocator.plots.ab_test import plot_ab_test
    from allocator.plots.figure import save

    if len(analysis.tests) > 1:
        raise InvalidInput(
            f"--plot draws one test, and the file has {len(analysis.tests)}; choose it with "
            f"--test, such as --test {analysis.tests[0].test_id}"
        )
    save(plot_ab_test(analysis.tests[0], analysis.time_unit), path)
