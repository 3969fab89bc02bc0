"""`allocator analyze` and `allocator fit-mixing`: A/B tests that have already run."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator.cli.file_options import DataFile, Decimal, Encoding, Sheet, print_notes
from allocator.cli.output import JsonFlag, note, print_json, print_line, print_table, row_ranges
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.analysis.ab_records import Flaw
    from allocator.analysis.ab_tests import Analysis, Replay
    from allocator.engine.ab.results import Comparison

_HEADERS = ("Variant", "Goal", "Visitors", "Control", "Mean", "Lift", "Interval", "q", "Result")


def register(app: typer.Typer) -> None:
    app.command()(analyze)
    app.command()(fit_mixing)


def analyze(
    file: DataFile,
    program: Annotated[
        Path | None, typer.Option(help="A program file whose ab_test gives the rule and goals.")
    ] = None,
    test: Annotated[str | None, typer.Option(help="Only the test with this id.")] = None,
    goal: Annotated[
        list[str] | None, typer.Option(help="A goal; repeat for more. The first is the primary.")
    ] = None,
    arm: Annotated[str | None, typer.Option(help="The column with each visitor's arm.")] = None,
    control: Annotated[str | None, typer.Option(help="The control's name in that column.")] = None,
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
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: JsonFlag = False,
) -> None:
    """Analyse A/B tests from a row for each visitor, or from cumulative summaries."""
    from allocator.analysis import ab_records, ab_tests
    from allocator.files import read_table

    if plot:
        from allocator.plots.figure import check_destination

        check_destination(plot)
    ab_test = _read_settings(program, alpha, correction)
    if goal and "goals" in ab_test:
        raise InvalidInput(f"{program} lists the goals already; leave out --goal")
    request = ab_tests.Request(ab_test, test, goal or (), arm, control)
    columns = (*ab_records.KNOWN_COLUMNS, arm, *request.goal_ids)
    table = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, columns=columns)
    try:
        if baseline is None:
            analysis = ab_tests.analyze(table, request)
        else:
            analysis = ab_tests.analyze_one_sample(table, request, baseline)
    finally:
        print_notes(table)
    if plot:
        _plot(analysis, plot)
    _note_flaws(analysis.flaws)
    if as_json:
        print_json(_document(analysis))
    else:
        _print_analysis(analysis)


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
    from allocator.files import read_table

    table = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, columns=KNOWN_COLUMNS)
    try:
        fits, flaws = fit_mixing_by_goal(table)
    finally:
        print_notes(table)
    _note_flaws(flaws)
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


def _note_flaws(flaws: Sequence["Flaw"]) -> None:
    rows = defaultdict(list)
    for flaw in flaws:
        rows[flaw.cause].append(flaw.row)
    for cause, numbers in rows.items():
        note(f"left out {row_ranges(numbers)}: {cause}")


def _document(analysis: "Analysis") -> dict[str, object]:
    tests = [
        {"test_id": test.test_id, "endings": list(map(asdict, test.endings))} | asdict(test.results)
        for test in analysis.tests
    ]
    flaws = list(map(asdict, analysis.flaws))
    return {"time_unit": analysis.time_unit, "tests": tests, "flaws": flaws}


def _print_analysis(analysis: "Analysis") -> None:
    rows = [row for test in analysis.tests for row in _rows(test, analysis.time_unit)]
    first = 0 if analysis.tests[0].test_id else 1
    print_table(("Test", *_HEADERS)[first:], (row[first:] for row in rows))
    significant = sum(c.significant for test in analysis.tests for c in test.results.comparisons)
    print_line(
        f"Tests: {len(analysis.tests):,}. Significant comparisons: {significant:,} of "
        f"{len(rows):,}. Rows left out: {len(analysis.flaws):,}."
    )
    print_line("Each variant's first goal is the primary. Intervals bound the difference in means.")


def _rows(test: "Replay", time_unit: str) -> Iterator[list[str]]:
    endings = {(ending.candidate_id, ending.goal_id): ending for ending in test.endings}
    for row in test.results.comparisons:
        result = _standing(row)
        if ending := endings.get((row.candidate_id, row.goal_id)):
            stop = f"stops as {ending.cause} at {time_unit} = {ending.time:,.10g}"
            result = stop if row.q_value is None else f"{result}; {stop}"
        ends = row.difference_low, row.difference_high
        yield [
            test.test_id,
            row.candidate_id,
            row.goal_id,
            f"{row.observations:,}",
            _number(row.control_mean, ".4g"),
            _number(row.mean, ".4g"),
            _number(row.lift, "+.2%"),
            "-" if None in ends else " to ".join(_number(end, "+.3g") for end in ends),
            _number(row.q_value, ".2g"),
            result,
        ]


def _standing(row: "Comparison") -> str:
    if row.significant:
        return "higher" if (row.difference or 0) > 0 else "lower"
    return "not enough data" if row.q_value is None else "not significant"


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
