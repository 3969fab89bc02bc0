"""What an autopilot has earned."""

from sqlalchemy import Connection

from allocator import units
from allocator.engine.autopilot.host import MOST_TRIED
from allocator.engine.autopilot.results import Gain, Role
from allocator.engine.autopilot.settings import Autopilot
from allocator.engine.autopilot.standings import gain_so_far, host_of
from allocator.service.briefing.parts import Advice, Finding, NextStep, name_of
from allocator.service.gain import read_gain
from allocator.store import candidates
from allocator.store.programs import StoredProgram


def finding(connection: Connection, program: StoredProgram) -> Finding:
    state, settings = program.state, program.state.settings.autopilot
    assert settings
    gain, champion = gain_so_far(state), candidates.last_promoted(connection, program.key)
    if champion:
        text = f"It has made {name_of(champion.candidate_id, champion.payload)} the default"
    else:
        visitors = units.count(state.counts.visitors, "visitor")
        stands = "is back at" if _has_changed_default(connection, program) else "still has"
        text = f"It {stands} its first default after {visitors}"
    text += _earned(settings, gain)

    if waiting := [each for each in gain.traffic if each.role is Role.AWAITING_APPROVAL]:
        best = max(waiting, key=lambda each: each.chance_of_best).candidate_id
        name = name_of(best, candidates.get(connection, program.key, best).payload)
        advice = f"{name} has been proven better, so approve it as the default"
        return Finding(text, Advice(advice, NextStep.PROMOTE, best))
    if (host := host_of(state)) and state.counts.runs - host.number >= MOST_TRIED:
        advice = "it can try no more candidates, so create another with the champion as its default"
        return Finding(text, Advice(advice, NextStep.CREATE))
    if settings.pinned:
        return Finding(text, Advice("it is pinned, so it tries nothing new", NextStep.WAIT))
    return Finding(text, Advice("leave it running", NextStep.WAIT))


def _has_changed_default(connection: Connection, program: StoredProgram) -> bool:
    """Every change follows a test that was won, so without one the history need not be read."""
    host = host_of(program.state)
    return bool(host and host.memory.line.wins and read_gain(connection, program).champions)


def _earned(settings: Autopilot, gain: Gain) -> str:
    """A gain is stated as a fact only once its interval leaves out 0."""
    extra, low, high = gain.extra_conversions, gain.lift_low, gain.lift_high
    if extra is None or low is None or high is None:
        if not settings.holdout_share:
            return ", and with no holdout it cannot measure its gain"
        return ", and it is too early to measure its gain"
    is_good = (extra < 0) == settings.lower_is_better
    verb = "cost" if not is_good else "saved" if extra < 0 else "added"
    total = f"about {settings.metrics[''].show_total(abs(extra))} ({units.lift(gain.lift)})"
    if low <= 0 <= high:
        return f", and may have {verb} {total}, though that could still be chance"
    return f", and has {verb} {total} so far"
