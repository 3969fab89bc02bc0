"""What an A/B test has found."""

from sqlalchemy import Connection

from allocator import units
from allocator.engine.ab.results import Comparison
from allocator.engine.ab.run import AbRun
from allocator.engine.causes import Cause
from allocator.service.briefing.parts import Advice, Finding, NextStep, name_of, tested_effect
from allocator.store import candidates
from allocator.store.programs import StoredProgram, load_run


def finding(connection: Connection, program: StoredProgram) -> Finding:
    state = program.state
    run = load_run(connection, program, state.counts.runs)
    assert isinstance(run, AbRun)
    results, goal = run.monitor.results(), run.test.goals[0]
    causes = {arm.candidate_id: arm.cause for arm in results.arms}
    names = {each.candidate_id: name_of(each.candidate_id, each.payload) for each in run.contents}

    def merit(each: Comparison) -> float:
        return goal.sign * (each.difference or 0)

    primary = [each for each in results.comparisons if each.goal_id == goal.goal_id]
    ranked = sorted(primary, key=merit, reverse=True)
    running = [each for each in ranked if causes[each.candidate_id] is None]
    winners = [each for each in ranked if causes[each.candidate_id] is Cause.BETTER]
    visitors = units.count(state.counts.visitors, "visitor")
    if not winners and running:
        leader, text = running[0], f"It has no winner yet after {visitors}"
        if merit(leader) > 0 and leader.lift is not None:
            name, lift = names[leader.candidate_id], units.lift(leader.lift)
            text += f", and the lift of {lift} for {name} could still be chance"
        return Finding(text, Advice("leave it running", NextStep.WAIT, leader.candidate_id))
    if not winners:
        text = f"It ended after {visitors} without showing any variant to be better"
        return Finding(text, Advice("keep the default, and try new ideas", NextStep.CREATE))

    promoted = candidates.last_promoted(connection, program.key)
    live = [each for each in winners if promoted and each.candidate_id == promoted.candidate_id]
    best = (live or winners)[0]
    name = names[best.candidate_id]
    # A ratio's difference is not an amount for each visitor, so it cannot be added up.
    metric = None if goal.denominator else goal.metric
    effect = tested_effect(state, metric, best, goal.lower_is_better)
    if not live:
        advice = Advice("make it the default", NextStep.PROMOTE, best.candidate_id)
        return Finding(f"It has found a winner, {name}, which {effect}", advice)
    text = f"The default is now its winner, {name}, which {effect} against the old one"
    if running:
        return Finding(text, Advice("leave the rest running", NextStep.WAIT))
    return Finding(text, Advice("create a new program to test your next ideas", NextStep.CREATE))
