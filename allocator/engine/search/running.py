"""What a search has under way, sorted by the type of run."""

from allocator.engine.ab.run import AbRun
from allocator.engine.search.run import SearchRun
from allocator.engine.state import State


def candidate_runs(state: State) -> list[SearchRun]:
    """The runs of the candidates that are between their thresholds, oldest first."""
    return [run for run in state.runs.values() if isinstance(run, SearchRun)]


def confirmations(state: State) -> list[AbRun]:
    """The A/B tests of discoveries that are running, oldest first."""
    return [run for run in state.runs.values() if isinstance(run, AbRun)]
