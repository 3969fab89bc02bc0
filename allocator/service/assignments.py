"""What is stored of each visitor: exporting it, joining it with other data, and erasing it."""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection

from allocator.engine.assignments import locate, visitor_key
from allocator.engine.validation import encode_id
from allocator.errors import InvalidInput
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.paging import Pager
from allocator.store import erasure, export
from allocator.store.programs import StoredProgram, list_programs
from allocator.store.transaction import Transaction

# With the most goals and the longest ids, a page still fits the 4 MiB that a gRPC client takes.
_ROWS_PER_PAGE = 5000


class ExportPage(NamedTuple):
    arrow_stream: bytes
    next_after: str


async def export_assignments(
    service: Service, caller: Caller, program_id: str, after: str = "", page_size: int = 0
) -> ExportPage:
    """Each page has a snapshot of its own, since a long one would make the database's log grow."""
    caller.require("export_assignments", program_id)
    size = Pager(program_id, page_size, "", default=_ROWS_PER_PAGE, most=_ROWS_PER_PAGE).size
    place = locate(after) if after else (0, 0)
    if place is None:
        raise InvalidInput(
            f"after is {after[:64]!r}, but must be an assignment_id, such as 1-4999-0a1b2c3d",
            field="after",
        )

    def read(connection: Connection, program: StoredProgram) -> ExportPage:
        # A server that never exports is spared Arrow's memory.
        from allocator.service.export_rows import table_of, to_stream

        table = table_of(program.state.settings, export.stretches(connection, program, place, size))
        last = table["assignment_id"][-1].as_py() if len(table) == size else ""
        return ExportPage(to_stream(table), last)

    return await service.view(program_id, read)


async def get_salt(service: Service, caller: Caller, program_id: str) -> str:
    caller.require("get_salt", program_id)
    return await service.view(program_id, lambda _, program: program.state.salt.hex())


async def erase_visitor(
    service: Service, caller: Caller, visitor_id: str, program_id: str = ""
) -> dict[str, int]:
    """Each program has a transaction of its own, so a retry finishes an interrupted erasure."""
    if program_id:
        caller.require("erase_visitor", program_id)
    else:
        caller.require_everywhere("erase_visitor")
    encode_id(visitor_id, "visitor_id")
    erased = {}
    for each in [program_id] if program_id else await service.read(_every_program):
        if count := await _erase_from(service, caller, each, visitor_id):
            erased[each] = count
    return erased


def _every_program(connection: Connection) -> list[str]:
    return [program_id for program_id, *_ in list_programs(connection, 0, None, (), archived=True)]


async def _erase_from(service: Service, caller: Caller, program_id: str, visitor_id: str) -> int:
    def find(connection: Connection, program: StoredProgram) -> tuple[int, Collection[int]]:
        visitor = visitor_key(program.state.salt, visitor_id)
        assert visitor is not None
        return visitor, erasure.event_deadlines(connection, program.key, visitor)

    def erase(transaction: Transaction) -> int:
        if count := erasure.erase(transaction, visitor, deadlines):
            transaction.audit(caller.name, "erase_visitor")
        return count

    visitor, deadlines = await service.view(program_id, find)
    return await service.writer.change(program_id, erase)
