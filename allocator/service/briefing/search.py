"""What a search has found."""

from sqlalchemy import Connection

from allocator import units
from allocator.engine.candidates import ConfirmationState
from allocator.engine.decisions import Decision
from allocator.engine.search.policy import OUTCOMES_TO_LEARN
from allocator.engine.search.running import candidate_runs
from allocator.engine.search.settings import Search
from allocator.engine.search.status import measured_baseline
from allocator.engine.state import State
from allocator.service.briefing.parts import (
    Advice,
    Finding,
    NextStep,
    name_of,
    tested_effect,
    worth,
)
from allocator.service.promotions import outdated
from allocator.store import candidates, standings
from allocator.store.candidates import Candidate
from allocator.store.programs import StoredProgram

_LEAVE_IT = Advice("leave it running", NextStep.WAIT)


def finding(connection: Connection, program: StoredProgram) -> Finding:
    state, key, search = program.state, program.key, program.state.settings.search
    assert search
    if state.policy and not state.policy.observer.is_ready:
        return Finding(_still_learning(state), _LEAVE_IT)
    promoted = candidates.last_promoted(connection, key)
    control = state.settings.default_payload_text if search.has_control else None
    best = standings.best_discovery(connection, key, search.problem.below, control)
    found = f"It has found {units.count(state.counts.discovered, 'winner')}"
    shown = best if best and not best.promotion else promoted
    if shown is None:
        unfit = f"{found}, but none that is known to beat the present default"
        return Finding(unfit if state.counts.discovered else _no_winner(state), _LEAVE_IT)

    name = name_of(shown.candidate_id, shown.payload)
    effect = _effect(state, search, standings.last_win(connection, key, shown.candidate_id))
    if shown is promoted:
        text = f"{found}, and the default is now {name}, which {effect} if everyone saw it"
        return Finding(text, _LEAVE_IT)
    which = f"{name}, which" if state.counts.discovered == 1 else f"and the best, {name},"
    advice = _advice(shown, is_outdated=bool(outdated(connection, program, [shown])))
    return Finding(f"{found}, {which} {effect}", advice)


def _still_learning(state: State) -> str:
    seen = min(state.meter.outcomes.nonzero, OUTCOMES_TO_LEARN)
    return (
        f"It shows only the default until it has learned how much visitors differ, and has counted "
        f"{units.count(seen)} of the {OUTCOMES_TO_LEARN} visitors who must convert first"
    )


def _no_winner(state: State) -> str:
    counts, running = state.counts, len(candidate_runs(state))
    text = f"It has no winner yet after {units.count(counts.visitors, 'visitor')}"
    rejected = units.count(counts.rejected, "candidate")
    if counts.rejected and running:
        return f"{text}, with {rejected} ruled out and {units.count(running)} running"
    if running:
        return f"{text}, with {units.count(running, 'candidate')} running"
    return f"{text}, with {rejected} ruled out" if counts.rejected else text


def _advice(best: Candidate, *, is_outdated: bool) -> Advice:
    if best.confirmation == ConfirmationState.RUNNING:
        return Advice("wait for its confirmation to end", NextStep.WAIT, best.candidate_id)
    if is_outdated:
        return Advice("test it against the present default", NextStep.CONFIRM, best.candidate_id)
    return Advice("make it the default", NextStep.PROMOTE, best.candidate_id)


def _effect(state: State, search: Search, win: Decision) -> str:
    """The winner's estimate, and what that comes to."""
    metric, posterior, lower = search.primary_metric, win.posterior, search.problem.below
    if win.comparison:
        return tested_effect(state, metric, win.comparison, lower)
    assert posterior
    if not search.has_control:
        beyond = worth(state, metric, posterior.mean - search.problem.threshold, lower)
        mean = f"has a {metric.quantity} of about {metric.show(posterior.mean)}"
        return f"{mean} and, against the target, {beyond}"
    if posterior.lift is None:
        return worth(state, metric, posterior.mean, lower)
    lift = f"has a lift of about {units.lift(posterior.lift)}"
    baseline = measured_baseline(state) or search.baseline or state.meter.conversion_rate
    if baseline is None:
        return lift
    return f"{lift} and {worth(state, metric, posterior.lift * baseline, lower)}"
