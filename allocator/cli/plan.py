"""`allocator plan`."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator.cli.file_options import load_program
from allocator.cli.output import JsonFlag, note, print_json, progress
from allocator.cli.plan_report import plan_document, print_gain_forecast, print_plan
from allocator.cli.quantities import fraction_option, number_option, question
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.engine.settings import Program

_METRIC = "Questions, in place of a program file"
_SITE = "The site, with questions or to override a program file"
_IDEAS = ("candidates_per_week", "candidates_once")
_SUPPLY = ("visitors_per_week", *_IDEAS, "delay", "delay_p90")
_ANY_IDEAS = "--candidates-per-week (or --candidates-once)"
_A_SUPPLY = f"--visitors-per-week and {_ANY_IDEAS}, or search.supply"
_PROGRAM_ANSWERS = ("outcome_window", "program_id")
_SITE_ANSWERS = (*_SUPPLY, *_PROGRAM_ANSWERS, "max_running")
_METRIC_ANSWERS = ("event", "aggregation")
_MAY_BE_MISSING = ("typical_rate", "typical_value", "spread", "observation_sd")
_OTHERS = ("file", "autopilot", "write", "plot", "as_json")


def register(app: typer.Typer) -> None:
    app.command()(plan)


def _metric(description: str, metavar: str) -> Any:
    return typer.Option(help=description, metavar=metavar, rich_help_panel=_METRIC)


def _site(description: str, metavar: str) -> Any:
    return typer.Option(help=description, metavar=metavar, rich_help_panel=_SITE)


def plan(
    file: Annotated[
        Path | None, typer.Argument(metavar="[PROGRAM]", help="A JSON or TOML program file.")
    ] = None,
    autopilot: Annotated[
        bool, typer.Option("--autopilot", help="Plan an autopilot.", rich_help_panel=_METRIC)
    ] = False,
    event: Annotated[str | None, _metric("The event to listen for.", "NAME")] = None,
    aggregation: Annotated[
        str | None, _metric("How a visitor's events add up. Unset: any.", "any|count|sum")
    ] = None,
    typical_rate: Annotated[
        float | None,
        number_option(
            "The share who convert, such as 3%. With only --observation-sd, the usual mean.",
            _METRIC,
        ),
    ] = None,
    typical_value: Annotated[
        float | None, number_option("The usual count or sum of a visitor who converts.", _METRIC)
    ] = None,
    spread: Annotated[
        float | None,
        number_option(
            "The sd of candidates' true rates. With --lift, of their lifts; unset, it is learned.",
            _METRIC,
        ),
    ] = None,
    above: Annotated[float | None, number_option("The target: a rate to beat.", _METRIC)] = None,
    below: Annotated[float | None, number_option("Or a rate to get under.", _METRIC)] = None,
    lift: Annotated[float | None, fraction_option("Or a lift over a control.", _METRIC)] = None,
    lower_is_better: Annotated[
        bool | None,
        typer.Option("--lower-is-better", help="Lifts are falls.", rich_help_panel=_METRIC),
    ] = None,
    typical_lift: Annotated[
        float | None, fraction_option("The average candidate's lift. Unset: 0.", _METRIC)
    ] = None,
    observation_sd: Annotated[
        float | None, number_option("For a numeric metric: the sd of one outcome.", _METRIC)
    ] = None,
    visitors_per_week: Annotated[float | None, number_option("The traffic.", _SITE)] = None,
    candidates_per_week: Annotated[float | None, number_option("The team's ideas.", _SITE)] = None,
    candidates_once: Annotated[
        int | None, _site("Or its ideas, if no more will follow.", "COUNT")
    ] = None,
    outcome_window: Annotated[
        str | None, _site("How long a visitor has to convert. Unset: 1 hour.", "DURATION")
    ] = None,
    delay: Annotated[
        str | None, _site("The median time that a visitor takes to convert.", "DURATION")
    ] = None,
    delay_p90: Annotated[
        str | None, _site("The time within which 90% of conversions come.", "DURATION")
    ] = None,
    max_running: Annotated[
        int | None, _site("Candidates at once. Unset, the service chooses.", "COUNT")
    ] = None,
    days: Annotated[
        float | None, number_option("For an autopilot: how far to look. Unset: 90.", _SITE)
    ] = None,
    program_id: Annotated[str | None, _site("For --write. Unset: the file's name.", "ID")] = None,
    write: Annotated[Path | None, typer.Option(help="Save the program: .toml or .json.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the trade-off: .png, .svg or .pdf.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Forecast a search or an autopilot, from a program file or from plain questions.

    Try: --lift 5% --visitors-per-week 100,000 --candidates-per-week 20

    For an autopilot, put --autopilot in place of the lift.
    """
    given = locals()
    answers = {
        name: value for name, value in given.items() if value is not None and name not in _OTHERS
    }
    if write:
        _check_new(write)
    stated = load_program(file) if file else None
    if autopilot and file:
        raise InvalidInput(f"{file} says what kind of program it is, so leave out --autopilot")
    is_autopilot = autopilot or bool(stated and stated.autopilot)
    if is_autopilot or lift is not None:
        question("--spread", spread)
    if is_autopilot:
        if plot:
            raise InvalidInput("--plot draws a search's trade-off, and an autopilot has none")
        program = _plan_autopilot(stated, answers, as_json)
    else:
        if days is not None:
            raise InvalidInput("--days is for an autopilot; a search's forecast is for a quarter")
        program = _from_file(file, stated, answers) if file and stated else _from_questions(answers)
        _plan_search(program, answers, plot, as_json)
    if write:
        _write(program, write)


def _plan_autopilot(stated: "Program | None", answers: dict[str, Any], as_json: bool) -> "Program":
    from allocator.engine.settings import Program
    from allocator.planning.autopilot import Prospects, forecast_gain
    from allocator.planning.questions import usual_outcome

    if missing := _missing_supply(answers):
        raise InvalidInput(f"an autopilot's forecast needs {' and '.join(missing)}")
    site = {name: answers[name] for name in answers.keys() & Prospects.model_fields.keys()}
    settings = {name: answers[name] for name in answers.keys() & _PROGRAM_ANSWERS}
    metric = {} if stated else {name: answers[name] for name in answers.keys() & _METRIC_ANSWERS}
    own = {} if stated else {name: answers[name] for name in answers.keys() & {"lower_is_better"}}
    used = {*site, *settings, *metric, *own, "typical_value"}
    if extra := [_flag(name) for name in answers if name not in used]:
        raise InvalidInput(f"this autopilot's forecast does not use {', '.join(extra)}")
    own |= {"metric": metric} if metric else {}
    try:
        program = Program.parse((stated.to_dict() if stated else {"autopilot": own}) | settings)
        if "typical_value" in answers or (metric and not program.metrics[0].sd_follows_mean):
            asked = answers.get("typical_rate"), answers.get("typical_value")
            mean, sd = usual_outcome(program.metrics[0], *asked)
            site = {"observation_sd": sd} | site | {"typical_rate": mean}
        with progress("Forecasting"):
            found = forecast_gain(program, Prospects.parse(site))
    except InvalidInput as error:
        raise _blame_flag(error, answers) from None
    if as_json:
        print_json(asdict(found))
    else:
        print_gain_forecast(found, program)
    return program


def _plan_search(
    program: "Program", answers: dict[str, Any], plot: Path | None, as_json: bool
) -> None:
    from allocator.planning import plans

    if plot:
        from allocator.plots.figure import check_destination

        check_destination(plot)
    with progress("Solving"):
        try:
            found = plans.plan(program)
        except InvalidInput as error:
            raise _blame_flag(error, answers) from None

    if plot:
        if found.forecast is None:
            raise InvalidInput(f"--plot draws the forecast, which needs {_A_SUPPLY}")
        with progress("Drawing"):
            from allocator.plots.figure import save
            from allocator.plots.plan import plot_plan

            save(plot_plan(found), plot)
    if found.forecast is None:
        note(f"note: a forecast over time needs {_A_SUPPLY}")
    if as_json:
        print_json(plan_document(found))
    else:
        print_plan(found, program)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _missing_supply(stated: dict[str, Any]) -> list[str]:
    needs = {"--visitors-per-week": {"visitors_per_week"}, _ANY_IDEAS: set(_IDEAS)}
    return [flags for flags, names in needs.items() if names.isdisjoint(stated)]


def _from_questions(answers: dict[str, Any]) -> "Program":
    from allocator.planning.questions import Questions

    missing = _missing_supply(answers)
    if not answers.keys() & {"above", "below", "lift"}:
        missing.append("a target (--above, --below or --lift)")
    if missing:
        raise InvalidInput(f"give a program file, or else {', '.join(missing)}")
    try:
        return Questions.parse(answers).program()
    except InvalidInput as error:
        raise _blame_flag(error, answers) from None


def _from_file(file: Path, program: "Program", answers: dict[str, Any]) -> "Program":
    if extra := [_flag(name) for name in answers if name not in _SITE_ANSWERS]:
        raise InvalidInput(f"{file} states the prior and target, so leave out {', '.join(extra)}")
    if program.search is None or not answers:
        return program
    document = program.to_dict()
    search = document["search"]
    # An option replaces the file's ideas or delays whole, in whichever form it states them.
    for replaced, options in ((_IDEAS, _IDEAS), (("delay_p90",), ("delay",))):
        for name in replaced if answers.keys() & options else ():
            search.get("supply", {}).pop(name, None)
    for name, value in answers.items():
        if name in _SUPPLY:
            search.setdefault("supply", {})[name] = value
        else:
            (search if name == "max_running" else document)[name] = value
    if "supply" in search and (absent := _missing_supply(search["supply"])):
        raise InvalidInput(f"{file} states no supply, so give {' and '.join(absent)} too")
    try:
        return program.parse(document)
    except InvalidInput as error:
        raise _blame_flag(error, answers) from None


def _blame_flag(error: InvalidInput, answers: dict[str, Any]) -> InvalidInput:
    """Name the option that was typed, in place of the setting that it became."""
    name, message = error.field.rpartition(".")[2], str(error)
    if name not in {*answers, *_MAY_BE_MISSING} or "prior" in error.field:
        return error
    rest = message.removeprefix(error.field)
    return InvalidInput(_flag(name) + (f": {message}" if rest == message else rest), field=name)


def _check_new(path: Path) -> None:
    if path.exists():
        raise InvalidInput(f"{path} exists already; remove it, or --write another file")


def _write(program: "Program", path: Path) -> None:
    from allocator.engine.settings import PROGRAM_ID
    from allocator.engine.validation import FOR_PEOPLE
    from allocator.files import write_document

    named = PROGRAM_ID.search(re.sub(r"\s+", "-", path.stem))
    program_id = program.program_id or (named[0] if named else program.kind.field)
    # A JSON file stays proto JSON, so that it can be sent to the API as it is.
    context = FOR_PEOPLE if path.suffix.lower() == ".toml" else None
    stated = program.model_dump(mode="json", exclude_none=True, exclude_unset=True, context=context)
    write_document(path, {"program_id": program_id} | stated | {"program_id": program_id})
    note(f"wrote {path}")
