"""The sentence that opens a program: what it has found, what that is worth, and what to do next.

Each kind of program has a module that words its finding. The advice is the finding's own, unless
something more pressing stands in the way, which is the same for every kind.
"""

from collections.abc import Callable, Sequence

from sqlalchemy import Connection

from allocator import units
from allocator.engine.state import Phase, State
from allocator.engine.warnings import ProgramWarning, WarningKind
from allocator.service.briefing import ab_test, autopilot, search
from allocator.service.briefing.parts import Advice, Briefing, Finding, NextStep
from allocator.store.programs import StoredProgram

__all__ = ["Briefing", "NextStep", "brief"]

_FINDINGS: dict[str, Callable[[Connection, StoredProgram], Finding]] = {
    "search": search.finding,
    "autopilot": autopilot.finding,
    "ab_test": ab_test.finding,
}
# These put every finding in doubt, the gravest first.
_DOUBTS = {
    WarningKind.NO_OUTCOMES: Advice(
        "outcomes are not arriving, so check that your site reports them", NextStep.SET_UP
    ),
    WarningKind.SAMPLE_RATIO_MISMATCH: Advice(
        "the visitors are not split as intended, so check your site before you trust that",
        NextStep.SET_UP,
    ),
    WarningKind.PRIOR_MISFIT: Advice(
        "the results contradict the prior, so refit it before you trust them", NextStep.REFIT
    ),
}
_ARCHIVED = Advice("it is archived, so create a new program to test more", NextStep.CREATE)
_PAUSED = Advice("it is paused, so resume it to go on", NextStep.RESUME)
_RUNNING_DRY = Advice("few candidates are left, so submit more", NextStep.SUBMIT)


def brief(
    connection: Connection, program: StoredProgram, warnings: Sequence[ProgramWarning]
) -> Briefing:
    state = program.state
    if state.counts.visitors:
        finding = _FINDINGS[state.settings.kind.field](connection, program)
    else:
        finding = _before_any_visitor(state)
    advice = _more_pressing(state, finding, {each.kind for each in warnings}) or finding.advice
    return Briefing(f"{finding.text}; {advice.text}.", advice.step, advice.candidate_id)


def _before_any_visitor(state: State) -> Finding:
    if ready := state.counts.submitted - state.counts.withdrawn:
        text = f"No visitor has arrived yet to try {units.count(ready, 'candidate')}"
        return Finding(text, Advice("connect your site to begin", NextStep.SET_UP))
    if state.settings.ab_test:
        advice = Advice("create a new program to test others", NextStep.CREATE)
        return Finding("Every variant was withdrawn before a visitor arrived", advice)
    advice = Advice("submit your ideas as candidates", NextStep.SUBMIT)
    return Finding("There is nothing to test yet", advice)


def _more_pressing(state: State, finding: Finding, warned: set[WarningKind]) -> Advice | None:
    if state.phase is not Phase.ACTIVE:
        return _PAUSED if state.phase is Phase.PAUSED else _ARCHIVED
    if finding.advice.step is NextStep.CREATE:
        return None
    if doubt := next((advice for kind, advice in _DOUBTS.items() if kind in warned), None):
        return doubt
    is_idle = finding.advice.step is NextStep.WAIT
    return _RUNNING_DRY if is_idle and WarningKind.QUEUE_RUNNING_DRY in warned else None
