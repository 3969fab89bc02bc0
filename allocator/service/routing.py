"""What routers ask. Each answer comes from the writer, and rests on what is committed."""

from collections.abc import Iterable, Sequence, Sized
from functools import partial

from sqlalchemy import Connection

from allocator import limits
from allocator.engine.assignments import Answer, Content, Outcome, Receipt
from allocator.engine.reporting import report
from allocator.engine.validation import encode_id
from allocator.errors import InvalidInput
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.store.numbers import NumberKind, read_number_kind
from allocator.store.programs import StoredProgram
from allocator.store.transaction import Transaction


async def assign(service: Service, caller: Caller, program_id: str, visitor_id: str) -> Answer:
    caller.require("assign", program_id)
    encode_id(visitor_id, "visitor_id")
    service.rates.spend(caller, 1)
    with service.routers:
        return (await service.writer.assign(program_id, (visitor_id,)))[0]


async def batch_assign(
    service: Service, caller: Caller, program_id: str, visitor_ids: Sequence[str]
) -> list[Answer]:
    caller.require("batch_assign", program_id)
    require_size(visitor_ids, "visitor_ids")
    service.rates.spend(caller, len(visitor_ids) or 1)
    with service.routers:
        return await service.writer.assign(program_id, visitor_ids)


async def report_outcome(
    service: Service, caller: Caller, program_id: str, outcome: Outcome
) -> Receipt:
    caller.require("report_outcome", program_id)
    if not outcome.assignment_id:
        encode_id(outcome.visitor_id, "outcome.visitor_id")
    service.rates.spend(caller, 1)
    with service.routers:
        return (await service.writer.report(program_id, (outcome,)))[0]


async def batch_report_outcomes(
    service: Service,
    caller: Caller,
    program_id: str,
    outcomes: Sequence[Outcome],
    *,
    validate_only: bool = False,
) -> list[Receipt]:
    caller.require("batch_report_outcomes", program_id)
    require_size(outcomes, "outcomes")
    service.rates.spend(caller, len(outcomes) or 1)
    if not validate_only:
        with service.routers:
            return await service.writer.report(program_id, outcomes)
    caller.require("validate_outcomes")

    def rehearse(connection: Connection, program: StoredProgram) -> list[Receipt]:
        service.committer.allow_for_outage(program.state)
        return report(Transaction(connection, program, service.now_ms()).batch, outcomes)

    return await service.view(program_id, rehearse)


async def has_fractions(service: Service, program_id: str) -> bool:
    """Whether any payload of the program is a number that is not whole."""
    kind = service.number_kinds.get(program_id, NumberKind())
    edition = service.committer.editions.get(program_id)
    if not kind.has_fractions and kind.edition != edition:
        kind = await service.read(partial(read_number_kind, program_id=program_id, known=kind))
        service.number_kinds[program_id] = kind._replace(edition=edition)
    return kind.has_fractions


def payload_places(contents: Iterable[Content]) -> dict[str, int]:
    """The distinct payloads in the order of their first use, each with its index."""
    distinct = dict.fromkeys(content.payload for content in contents)
    return {payload: index for index, payload in enumerate(distinct)}


def require_size(items: Sized, field: str, limit: int = limits.BATCH_ITEMS) -> None:
    if len(items) > limit:
        raise InvalidInput(
            f"{field} has {len(items):,} items; the limit is {limit:,}, so send several batches",
            field=field,
        )
