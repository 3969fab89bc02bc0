"""`allocator thresholds`."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from allocator.cli.file_options import ProgramFile, load_program
from allocator.cli.output import JsonFlag, note, progress
from allocator.errors import InvalidInput

if TYPE_CHECKING:
    from allocator.engine.search.policy import SolvedPolicy
    from allocator.stats import Thresholds

_CHUNK_ROWS = 50_000


def register(app: typer.Typer) -> None:
    app.command()(thresholds)


def thresholds(
    program: ProgramFile,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the accept and reject regions: .png, .svg or .pdf.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Print a search's thresholds as CSV.

    After n observations, accept if total >= accept_at, and reject if total < reject_below.
    """
    from allocator.planning.plans import even_policy

    if plot:
        from allocator.plots.figure import check_destination

        check_destination(plot)
    settings = load_program(program)
    with progress("Solving"):
        policy = even_policy(settings)
        if plot:
            _draw(policy, plot)
    if meaning := policy.observer.explanation:
        note(f"note: {meaning}")
    _stream(_as_json(policy) if as_json else _as_csv(policy.solution.thresholds))


def _as_csv(table: "Thresholds") -> Iterator[str]:
    yield "n,accept_at,reject_below\n"
    for start in range(0, table.horizon, _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        accept, reject = table.accept_at[rows].tolist(), table.reject_below[rows].tolist()
        cells = zip(range(start + 1, start + 1 + len(accept)), accept, reject, strict=True)
        yield "%r,%r,%r\n" * len(accept) % tuple(chain.from_iterable(cells))


def _as_json(policy: "SolvedPolicy") -> Iterator[str]:
    """The shape of `GetThresholdsResponse`, which writes infinities as strings."""
    summary, table = policy.summary, policy.solution.thresholds
    described = asdict(summary) | {"target": summary.target.to_dict()}
    del described["is_rate"]
    yield f'{{"policy": {json.dumps(described)},\n "first_count": 1'
    for name, totals in (("accept_at", table.accept_at), ("reject_below", table.reject_below)):
        yield f',\n "{name}": ['
        for start in range(0, table.horizon, _CHUNK_ROWS):
            text = json.dumps(totals[start : start + _CHUNK_ROWS].tolist())[1:-1]
            quoted = text.replace("Infinity", '"Infinity"').replace('-"', '"-')
            yield f", {quoted}" if start else quoted
        yield "]"
    yield "}\n"


def _stream(chunks: Iterable[str]) -> None:
    try:
        sys.stdout.writelines(chunks)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has all it wants. Python flushes once more on exit, which must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _draw(policy: "SolvedPolicy", path: Path) -> None:
    from allocator import stats
    from allocator.engine.search.settings import POLICIES
    from allocator.plots.figure import save
    from allocator.plots.thresholds import plot_thresholds

    search, solution = policy.search, policy.solution
    name = "heuristic" if search.policy_name == "optimal" else "optimal"
    others = {}
    # A policy that can discover nothing here is left out of the comparison.
    with suppress(InvalidInput):
        others[name] = stats.solve(
            search.problem,
            POLICIES[name](),
            horizon=solution.thresholds.horizon,
            candidate_cost=solution.candidate_cost,
        ).thresholds
    save(plot_thresholds(search, solution.thresholds, others), path)
