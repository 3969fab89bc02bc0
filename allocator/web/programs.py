"""Pages of programs: all at a glance, and one in full."""

from starlette.responses import Response

from allocator.engine.candidates import CandidateState
from allocator.engine.decisions import Verdict
from allocator.engine.silence import HeldSilence
from allocator.engine.state import Phase
from allocator.errors import InvalidInput
from allocator.service import candidates, charts, programs
from allocator.store.decisions import DecisionFilter
from allocator.web.call import Call, program_url
from allocator.web.decisions import read_log
from allocator.web.pages import came_from, page, redirect

_PROGRAMS = 50
_PATHS = 12
_GLIMPSE = 5
_RESUMED = {
    None: "Resumed.",
    HeldSilence.VOID: "Resumed, without the visitors who were waiting for an outcome.",
    HeldSilence.COUNT: "Resumed. The silence will be counted.",
}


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
    if program.settings.ab_test:
        trend = await charts.get_trend(*call.scope, goal_id=call.query("goal"))
        return await page(call, "ab_test.html", program=program, trend=trend)

    start = call.query("from") or "0"
    if not (start.isascii() and start.isdigit() and len(start) < 10):
        raise InvalidInput("from must be a whole number", field="from")
    paths, running = await charts.list_paths(*call.scope, int(start), _PATHS)
    latest = DecisionFilter(Verdict.DISCOVERED, newest_first=True)
    return await page(
        call,
        "search.html",
        program=program,
        paths=paths,
        running=running,
        start=int(start),
        step=_PATHS,
        queue=await candidates.list_candidates(*call.scope, CandidateState.QUEUED, _GLIMPSE),
        discoveries=await read_log(call, latest, _GLIMPSE),
    )


async def settings_page(call: Call) -> Response:
    return await page(call, "settings.html", program=await programs.get_program(*call.scope))


async def pause(call: Call) -> Response:
    return await _set_phase(call, Phase.PAUSED, "Paused. Every visitor sees the default.")


async def resume(call: Call) -> Response:
    ruling = call.choice("silence", HeldSilence)
    return await _set_phase(call, Phase.ACTIVE, _RESUMED[ruling], ruling)


async def _set_phase(
    call: Call, phase: Phase, notice: str, ruling: HeldSilence | None = None
) -> Response:
    await programs.set_phase(*call.scope, phase, ruling)
    return redirect(came_from(call, program_url(call.program_id)), notice)
