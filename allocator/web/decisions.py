"""The decision log, as pages and as CSV."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time
from functools import partial

from pydantic import JsonValue
from starlette.responses import Response, StreamingResponse

from allocator import limits
from allocator.engine.decisions import Decision, Verdict, to_ms
from allocator.errors import InvalidInput
from allocator.files.export import DECISION_COLUMNS, csv_line
from allocator.service import charts, decisions, programs
from allocator.service.paging import Page
from allocator.store.decisions import DecisionFilter
from allocator.web.call import Call
from allocator.web.pages import page

_DECISIONS = 50
_DAY_MS = 86_400_000
_FILTERS = ("verdict", "candidate", "since", "until")


@dataclass(frozen=True, slots=True)
class Entry:
    decision: Decision
    payload: JsonValue


async def read_log(
    call: Call, wanted: DecisionFilter, size: int = _DECISIONS, token: str = ""
) -> Page[Entry]:
    found = await decisions.list_decisions(*call.scope, wanted, size, token)
    payloads = await charts.get_payloads(*call.scope, [each.candidate_id for each in found.items])
    entries = [Entry(each, payloads.get(each.candidate_id)) for each in found.items]
    return Page(entries, found.next_page_token)


async def decisions_page(call: Call) -> Response:
    program = await programs.get_program(*call.scope)
    log = await read_log(call, replace(_wanted(call), newest_first=True), token=call.query("page"))
    filters = {name: call.query(name) for name in _FILTERS}
    return await page(call, "decisions.html", program=program, log=log, filters=filters)


async def export_decisions(call: Call) -> Response:
    """A page at a time. A failure midway drops the connection, so no part passes for the whole."""
    read = partial(decisions.list_decisions, *call.scope, _wanted(call), limits.PAGE_SIZE)

    async def chunks(found: Page[Decision]) -> AsyncIterator[str]:
        # Without the byte-order mark, Excel would not read it as UTF-8.
        yield "\ufeff" + csv_line(map("_".join, DECISION_COLUMNS))
        while True:
            yield await call.service.queries.run(partial(_rows, found.items))
            if not found.next_page_token:
                return
            call.service.gate.recheck(call.caller)
            found = await read(found.next_page_token)

    first = await read()
    headers = {"content-disposition": f'attachment; filename="{call.program_id}-decisions.csv"'}
    return StreamingResponse(chunks(first), headers=headers, media_type="text/csv")


def _rows(found: Sequence[Decision]) -> str:
    return "".join(csv_line(_cell(each, path) for path in DECISION_COLUMNS) for each in found)


def _cell(decision: Decision, path: Sequence[str]) -> object:
    value = getattr(decision, path[0])
    if len(path) > 1:
        return value and getattr(value, path[1])
    if isinstance(value, datetime):
        return value.isoformat(timespec="milliseconds").replace(".000", "").replace("+00:00", "Z")
    return (value or None) if path[0] == "confirms_sequence" else value


def _wanted(call: Call) -> DecisionFilter:
    last_day_ms = _day_ms(call, "until")
    return DecisionFilter(
        call.choice("verdict", Verdict),
        call.query("candidate"),
        _day_ms(call, "since"),
        None if last_day_ms is None else last_day_ms + _DAY_MS,
    )


def _day_ms(call: Call, name: str) -> int | None:
    if not (text := call.query(name)):
        return None
    try:
        return to_ms(datetime.combine(date.fromisoformat(text), time(), UTC))
    except ValueError:
        raise InvalidInput(f"{name} must be a date such as 2026-03-01", field=name) from None
