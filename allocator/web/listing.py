"""The list of a program's candidates, and what people do to many of them at once."""

from enum import StrEnum, auto
from urllib.parse import unquote

from starlette.responses import Response

from allocator import units
from allocator.engine.candidates import CandidateState
from allocator.errors import InvalidInput
from allocator.service import browsing, candidates, programs
from allocator.store.standings import SORTED_DECISIONS, CandidateFilter, Order
from allocator.web.call import Call, program_url
from allocator.web.forms import read_form
from allocator.web.pages import came_from, page, redirect

_CANDIDATES = 50
_PAGE_DIGITS = 6


class End(StrEnum):
    FRONT = auto()
    BACK = auto()


async def candidates_page(call: Call) -> Response:
    program, wanted, number = await programs.get_program(*call.scope), _wanted(call), _page(call)
    has_results = wanted.state in (CandidateState.RUNNING, CandidateState.DISCOVERED)
    order = call.choice("order", Order) or (Order.BEST if has_results else Order.OLDEST)
    places = range((number - 1) * _CANDIDATES, number * _CANDIDATES)
    listing = await browsing.browse_candidates(*call.scope, wanted, order, places)
    shown = {"wanted": wanted, "order": order, "places": places, "number": number}
    shown["sorted_decisions"] = SORTED_DECISIONS
    return await page(call, "candidates.html", program=program, listing=listing, **shown)


async def withdraw_many(call: Call) -> Response:
    chosen = await _chosen(call, running=True)
    count = await candidates.withdraw_candidates(*call.scope, chosen)
    told = f"Withdrew {units.count(count, 'candidate')}."
    return _done(call, told, len(chosen) - count, "had already ended")


async def move_many(call: Call) -> Response:
    chosen, end = await _chosen(call, running=False), call.choice("to", End) or End.FRONT
    count = await candidates.move_candidates(*call.scope, chosen, front=end is End.FRONT)
    told = f"Moved {units.count(count, 'candidate')} to the {end} of the queue."
    return _done(call, told, len(chosen) - count, "had left the queue")


def _wanted(call: Call) -> CandidateFilter:
    return CandidateFilter(call.choice("state", CandidateState), call.query("search").strip())


def _page(call: Call) -> int:
    typed = call.query("page") or "1"
    if not (typed.isascii() and typed.isdigit() and len(typed) <= _PAGE_DIGITS and int(typed)):
        raise InvalidInput("page must be a whole number from 1 up", field="page")
    return int(typed)


async def _chosen(call: Call, *, running: bool) -> list[str]:
    """The candidates that were ticked, or those that match the search on every page."""
    form = await read_form(call)
    if form["every_page"]:
        return await browsing.find_undecided(*call.scope, _wanted(call), running=running)
    # A browser would rewrite the line ends in an id, so the page sends each one quoted.
    chosen = list(dict.fromkeys(map(unquote, form.all("id"))))
    if not chosen:
        raise InvalidInput("no candidate is ticked, so nothing was done", field="id")
    return chosen


def _done(call: Call, told: str, skipped: int, reason: str) -> Response:
    notice = f"{told} {units.count(skipped)} {reason}." if skipped else told
    return redirect(came_from(call, program_url(call.program_id, "/candidates")), notice)
