"""Pages of programs: all at a glance, and one in full."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from starlette.responses import Response

from allocator import units
from allocator.engine.autopilot.settings import Autopilot
from allocator.engine.candidates import CandidateState
from allocator.engine.decisions import Verdict, to_time
from allocator.engine.silence import HeldSilence
from allocator.engine.state import Phase
from allocator.errors import FailedPrecondition
from allocator.service import candidates, charts, programs
from allocator.service.gain import get_gain
from allocator.store.decisions import DecisionFilter
from allocator.web.call import Call, program_url
from allocator.web.decisions import read_log
from allocator.web.pages import came_from, page, redirect

_PROGRAMS = 50
_LEADERS = 20
_GLIMPSE = 5


async def programs_page(call: Call) -> Response:
    found = await programs.list_programs(
        call.service,
        call.caller,
        _PROGRAMS,
        call.query("page"),
        show_archived=bool(call.query("archived")),
    )
    return await page(call, "programs.html", found=found)


async def program_page(call: Call) -> Response:
    program = await programs.get_program(*call.scope)
    kind = program.settings.kind.field
    shown, named = await _OVERVIEWS[kind](call)
    named = [*named, program.status.briefing.candidate_id]
    return await page(
        call,
        f"{kind}.html",
        program=program,
        payloads=await charts.get_payloads(*call.scope, named),
        outdated=await charts.find_outdated(*call.scope, named),
        **shown,
    )


class _Overview(NamedTuple):
    """What the template of one kind of program shows, and the candidates that it names."""

    context: dict[str, Any]
    candidate_ids: Sequence[str]


async def _search(call: Call) -> _Overview:
    ranking = await charts.rank_running(*call.scope, None if call.query("all") else _LEADERS)
    opened = call.query("chart")
    is_listed = any(row.candidate_id == opened for row in ranking.rows)
    latest = await read_log(call, DecisionFilter(Verdict.DISCOVERED, newest_first=True), _GLIMPSE)
    context = {
        "ranking": ranking,
        "leaders": _LEADERS,
        "path": await charts.get_path(*call.scope, opened) if is_listed else None,
        "queue": await candidates.list_candidates(*call.scope, CandidateState.QUEUED, _GLIMPSE),
        "discoveries": latest,
    }
    return _Overview(context, [entry.decision.candidate_id for entry in latest.items])


async def _autopilot(call: Call) -> _Overview:
    gain = await get_gain(*call.scope)
    context = {
        "gain": gain,
        "now": to_time(call.service.now_ms()),
        "queue": await candidates.list_candidates(*call.scope, CandidateState.QUEUED, _GLIMPSE),
    }
    named = [arm.candidate_id for arm in gain.traffic]
    named += [reign.candidate_id for reign in gain.champions]
    return _Overview(context, named)


async def _ab_test(call: Call) -> _Overview:
    trend = await charts.get_trend(*call.scope, goal_id=call.query("goal"))
    return _Overview({"trend": trend}, list(trend.looks))


_OVERVIEWS = {"search": _search, "autopilot": _autopilot, "ab_test": _ab_test}


async def pause(call: Call) -> Response:
    await programs.set_phase(*call.scope, Phase.PAUSED)
    return _done(call, "Paused. Every visitor sees the default.")


async def resume(call: Call) -> Response:
    """A ruling may find nothing held by the time it arrives, so the notice says what was done."""
    ruling, before = call.choice("silence", HeldSilence), await programs.get_program(*call.scope)
    after = await programs.set_phase(*call.scope, Phase.ACTIVE, ruling)
    told = ["Resumed."] if before.state is Phase.PAUSED or not ruling else []
    if ruling is HeldSilence.VOID:
        voided = after.status.voided_visitors - before.status.voided_visitors
        told.append(f"Left {units.count(voided, 'visitor')} out of the evidence.")
    elif ruling:
        told.append("The silence will be counted.")
    return _done(call, " ".join(told))


async def pin(call: Call) -> Response:
    return await _set_pinned(call, True, "Pinned. Everyone outside the holdout sees the champion.")


async def unpin(call: Call) -> Response:
    return await _set_pinned(call, False, "Unpinned. Candidates get traffic again.")


async def _set_pinned(call: Call, pinned: bool, notice: str) -> Response:
    kind = (await programs.get_program(*call.scope)).settings.kind
    if not isinstance(kind, Autopilot):
        raise FailedPrecondition(f"this is {kind.with_article()}, which has no champion to pin")
    given = {"autopilot": {"pinned": pinned}}
    await programs.update_program(*call.scope, given, ["autopilot.pinned"])
    return _done(call, notice)


def _done(call: Call, notice: str) -> Response:
    return redirect(came_from(call, program_url(call.program_id)), notice)
