"""`allocator plan`."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator.cli.file_options import load_program
from allocator.cli.output import JsonFlag, note, print_fields, print_json, print_line, progress
from allocator.cli.quantities import number_option
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.engine.settings import Program
    from allocator.planning.plans import Plan

_METRIC = "Questions, in place of a program file"
_SITE = "The site, with questions or to override a program file"
_SUPPLY = ("visitors_per_week", "candidates_per_week")
_SITE_ANSWERS = (*_SUPPLY, "outcome_window", "max_running", "program_id")


def register(app: typer.Typer) -> None:
    app.command()(plan)


def _site(description: str, metavar: str) -> Any:
    return typer.Option(help=description, metavar=metavar, rich_help_panel=_SITE)


def plan(
    file: Annotated[
        Path | None, typer.Argument(metavar="[PROGRAM]", help="A JSON or TOML program file.")
    ] = None,
    typical_rate: Annotated[
        float | None, number_option("The usual rate, such as 3%, or the usual mean.", _METRIC)
    ] = None,
    spread: Annotated[
        float | None,
        number_option("The sd of candidates' true rates; with --lift, of their lifts.", _METRIC),
    ] = None,
    above: Annotated[float | None, number_option("The target: a rate to beat.", _METRIC)] = None,
    below: Annotated[float | None, number_option("Or a rate to get under.", _METRIC)] = None,
    lift: Annotated[float | None, number_option("Or a lift over a control.", _METRIC)] = None,
    typical_lift: Annotated[
        float | None, number_option("The average candidate's lift. Unset: 0.", _METRIC)
    ] = None,
    observation_sd: Annotated[
        float | None, number_option("For a numeric metric: the sd of one outcome.", _METRIC)
    ] = None,
    visitors_per_week: Annotated[float | None, number_option("The traffic.", _SITE)] = None,
    candidates_per_week: Annotated[float | None, number_option("The team's ideas.", _SITE)] = None,
    outcome_window: Annotated[
        str | None, _site("How long a visitor has to convert. Unset: 1h.", "DURATION")
    ] = None,
    max_running: Annotated[int | None, _site("Candidates at once. Unset: 32.", "COUNT")] = None,
    program_id: Annotated[str | None, _site("For --write. Unset: the file's name.", "ID")] = None,
    write: Annotated[Path | None, typer.Option(help="Save the program: .toml or .json.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the trade-off: .png, .svg or .pdf.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Forecast a search, from a program file or from plain questions.

    Try: --typical-rate 3% --spread 0.3% --above 3.3% --visitors-per-week 100,000
    --candidates-per-week 20
    """
    given = locals()
    from allocator.planning import plans
    from allocator.planning.questions import Questions

    answers = {name: given[name] for name in Questions.model_fields if given[name] is not None}
    program = _from_file(file, answers) if file else _from_questions(answers)
    if write:
        _check_new(write)
    if plot:
        from allocator.plots.figure import check_destination

        check_destination(plot)
    with progress("Solving"):
        found = plans.plan(program)

    if plot:
        if found.forecast is None:
            raise InvalidInput(f"--plot draws the forecast, which needs {_lacking(found)}")
        from allocator.plots.figure import save
        from allocator.plots.plan import plot_plan

        save(plot_plan(found), plot)
    if write:
        _write(program, write)
    if found.forecast is None:
        note(f"note: a forecast over time needs {_lacking(found)}")
    if as_json:
        print_json(_document(found))
    else:
        _show(found, program)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _from_questions(answers: dict[str, Any]) -> "Program":
    from allocator.planning.questions import Questions

    fields = Questions.model_fields
    missing = [_flag(name) for name in fields if fields[name].is_required() and name not in answers]
    if not answers.keys() & {"above", "below", "lift"}:
        missing.append("a target (--above, --below or --lift)")
    if missing:
        raise InvalidInput(f"give a program file, or else {', '.join(missing)}")
    try:
        return Questions.parse(answers).program()
    except InvalidInput as error:
        raise _blame_flag(error, answers) from None


def _from_file(file: Path, answers: dict[str, Any]) -> "Program":
    if extra := [_flag(name) for name in answers if name not in _SITE_ANSWERS]:
        raise InvalidInput(f"{file} states the prior and target, so leave out {', '.join(extra)}")
    program = load_program(file)
    if program.search is None or not answers:
        return program
    document = program.to_dict()
    search = document["search"]
    for name, value in answers.items():
        if name in _SUPPLY:
            search.setdefault("supply", {})[name] = value
        else:
            (search if name == "max_running" else document)[name] = value
    if len(supply := search.get("supply", _SUPPLY)) < len(_SUPPLY):
        absent = next(name for name in _SUPPLY if name not in supply)
        raise InvalidInput(f"{file} states no supply, so give {_flag(absent)} too")
    try:
        return program.parse(document)
    except InvalidInput as error:
        raise _blame_flag(error, answers) from None


def _blame_flag(error: InvalidInput, answers: dict[str, Any]) -> InvalidInput:
    """Name the option that was typed, in place of the setting that it became."""
    name, message = error.field.rpartition(".")[2], str(error)
    if name not in answers:
        return error
    rest = message.removeprefix(error.field)
    return InvalidInput(_flag(name) + (f": {message}" if rest == message else rest), field=name)


def _check_new(path: Path) -> None:
    if path.exists():
        raise InvalidInput(f"{path} exists already; remove it, or --write another file")


def _write(program: "Program", path: Path) -> None:
    from allocator.engine.settings import PROGRAM_ID
    from allocator.files import write_document

    named = PROGRAM_ID.search(re.sub(r"\s+", "-", path.stem))
    program_id = program.program_id or (named[0] if named else "search")
    stated = program.model_dump(mode="json", exclude_none=True, exclude_unset=True)
    write_document(path, {"program_id": program_id} | stated | {"program_id": program_id})
    note(f"wrote {path}")


def _lacking(found: "Plan") -> str:
    supply = "--visitors-per-week and --candidates-per-week, or search.supply"
    return supply if found.unit == "visitors" else f"search.baseline, with {supply}"


def _document(found: "Plan") -> dict[str, Any]:
    """The `Plan` message as proto JSON."""
    document = asdict(found)
    if found.forecast:
        document["forecast"]["bottleneck"] = f"BOTTLENECK_{found.forecast.bottleneck.name}"
    else:
        del document["forecast"]
    return document


def _show(found: "Plan", program: "Program") -> None:
    from allocator.planning.forecast import in_words, rounded

    search, forecast, unit = program.search, found.forecast, found.unit
    assert search
    winners = f"{rounded(100 * search.problem.probability(0, 0))}% of candidates"
    fields = [("Target", f"{search.target.phrase(search.lower_is_better)}, which {winners} meet")]
    if forecast:
        fields += [
            ("Discoveries", f"{rounded(forecast.discoveries_per_quarter)} a quarter"),
            ("A candidate runs", f"{in_words(forecast.days_per_candidate)} on average"),
        ]
    candidates = f"{rounded(found.candidates_per_discovery)} candidates"
    longest = found.horizon * search.observer.visitors_per_observation
    # Where the horizon counts conversions, the visitors that they take are a matter of chance.
    estimated = search.observer.visitors_per_observation > len(search.observer.arms)
    most = f"about {rounded(longest)}" if estimated else f"{longest:,.0f}"
    fields += [
        ("A discovery takes", f"{rounded(found.visitors_per_discovery)} {unit} and {candidates}"),
        (
            "A candidate takes",
            f"{rounded(found.visitors_per_candidate)} {unit} on average, and at most {most}",
        ),
        ("Candidate cost", f"{rounded(found.candidate_cost)} {unit}"),
        ("False discoveries", f"{found.false_discovery_proportion:.1%}"),
        ("Winners found", f"{found.power:.1%}"),
    ]
    print_fields(fields)
    if forecast:
        print_line()
        for sentence in re.split(r"(?<=\.) ", forecast.advice):
            print_line(sentence)
