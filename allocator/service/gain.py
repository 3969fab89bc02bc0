"""What an autopilot has earned."""

from dataclasses import replace

from sqlalchemy import Connection

from allocator.engine.autopilot.host import CHRONICLE
from allocator.engine.autopilot.results import Gain, GainPoint, Reign, ReignCause
from allocator.engine.autopilot.standings import gain_so_far
from allocator.engine.decisions import to_time
from allocator.errors import FailedPrecondition
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.stats.autopilot.betting import Total, lift_over_holdout
from allocator.store import decisions
from allocator.store.programs import StoredProgram

_MOST_POINTS = 200


async def get_gain(service: Service, caller: Caller, program_id: str) -> Gain:
    caller.require("get_gain", program_id)
    return await service.view(program_id, read_gain)


def read_gain(connection: Connection, program: StoredProgram) -> Gain:
    settings = program.state.settings
    if settings.autopilot is None:
        raise FailedPrecondition(
            f"program {settings.program_id!r} is {settings.kind.with_article()}, and only an "
            "autopilot measures its gain"
        )
    entries = decisions.path(connection, program.key, [CHRONICLE])
    champions = [
        Reign(each.evidence["champion"], to_time(each.time_ms), ReignCause(each.evidence["cause"]))
        for each in entries
        if "champion" in each.evidence
    ]
    noted, history = [each for each in entries if "proofs" in each.evidence], []
    for each in noted[:: -(len(noted) // _MOST_POINTS + 1)][::-1]:
        served, holdout = (Total(**each.evidence["proofs"][name]) for name in ("served", "holdout"))
        if lifts := lift_over_holdout(served, holdout):
            history.append(GainPoint(to_time(each.time_ms), served.visitors, *lifts))
    return replace(gain_so_far(program.state), history=tuple(history), champions=tuple(champions))
