"""A candidate's page, and what people do there."""

from typing import Any

from starlette.responses import Response

from allocator import units
from allocator.engine.search.confirmation import ConfirmationSettings
from allocator.errors import InvalidInput
from allocator.service import candidates, charts, discoveries, programs
from allocator.service.gain import get_gain
from allocator.service.labels import clip, quoted
from allocator.store.decisions import DecisionFilter
from allocator.web.call import Call, program_url
from allocator.web.decisions import read_log
from allocator.web.forms import read_form
from allocator.web.pages import came_from, page, redirect


async def candidate_page(call: Call) -> Response:
    program, candidate_id = await programs.get_program(*call.scope), call.query("id")
    candidate = await candidates.get_candidate(*call.scope, candidate_id)
    settings, context = program.settings, dict[str, Any](path=None, trend=None, gain=None)
    if settings.search:
        context["path"] = await charts.get_path(*call.scope, candidate_id)
    if settings.autopilot:
        gain = context["gain"] = await get_gain(*call.scope)
        rivals = [gain.test.candidate_id, gain.test.rival_id] if gain.test else []
        context["payloads"] = await charts.get_payloads(*call.scope, rivals)
    elif settings.ab_test or candidate.confirmation:
        context["trend"] = await charts.get_trend(*call.scope, candidate_id)
    log = await read_log(call, DecisionFilter(candidate_id=candidate_id))
    return await page(
        call, "candidate.html", program=program, candidate=candidate, log=log, **context
    )


async def reprioritise(call: Call) -> Response:
    typed = (await read_form(call))["priority"]
    try:
        priority = int(typed)
    except ValueError:
        raise InvalidInput(
            f"priority must be a whole number (got {clip(typed, 20)!r})", field="priority"
        ) from None
    moved = await candidates.reprioritise_candidate(*call.scope, call.query("id"), priority)
    place = f"number {moved.queue_position:,} in the queue" if moved.queue_position else moved.state
    return _done(call, f"{_name(moved)} is now {place}.")


async def withdraw(call: Call) -> Response:
    stopped = await candidates.withdraw_candidate(*call.scope, call.query("id"))
    is_search = (await programs.get_program(*call.scope)).settings.search
    verb = "Stopped the confirmation of" if is_search and stopped.confirmation else "Withdrew"
    return _done(call, f"{verb} {_name(stopped)}.")


async def confirm(call: Call) -> Response:
    form = await read_form(call)
    readers = {"traffic_share": form.fraction, "alpha": form.fraction}
    typed = (name for name in ConfirmationSettings.model_fields if form[name])
    given = {name: readers.get(name, form.number)(name) for name in typed}
    wanted = ConfirmationSettings.parse(given)
    tested = await discoveries.confirm_candidate(*call.scope, call.query("id"), wanted)
    return _done(call, f"{_name(tested)} is now in an A/B test against the default.")


async def promote(call: Call) -> Response:
    program = await discoveries.promote_candidate(*call.scope, call.query("id"))
    default, share = quoted(program.settings.default_payload), program.status.default_share
    seen = f"{units.share(share)} of new visitors see it."
    seen += " The rest are still in the experiment." * (share < 1)
    return _done(call, f"Promoted. The default is now {default}. {seen}")


async def demote(call: Call) -> Response:
    program = await discoveries.demote_candidate(*call.scope, call.query("id"))
    return _done(call, f"Undone. The default is {quoted(program.settings.default_payload)} again.")


def _name(candidate: candidates.CandidateView) -> str:
    return quoted(candidate.payload, candidate.candidate_id)


def _done(call: Call, notice: str) -> Response:
    own_page = program_url(call.program_id, "/candidate", id=call.query("id"))
    return redirect(came_from(call, own_page), notice)
