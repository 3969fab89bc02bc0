"""Creating, reading and changing programs."""

import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import Connection

from allocator.engine import actions
from allocator.engine.kind import Preparation
from allocator.engine.kinds import kind_of
from allocator.engine.settings import Program
from allocator.engine.state import Phase, State
from allocator.engine.updating import changed_fields, updated
from allocator.errors import AlreadyExists, InvalidInput, NotFound, Unavailable
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.paging import Page, Pager
from allocator.service.status import ProgramView, describe, view_program
from allocator.store import candidates, programs
from allocator.store.transaction import Transaction

_UPDATE_ATTEMPTS = 5
_PHASE_ACTIONS = {
    Phase.ACTIVE: "resume_program",
    Phase.PAUSED: "pause_program",
    Phase.ARCHIVED: "archive_program",
}


async def create_program(service: Service, caller: Caller, settings: Program) -> ProgramView:
    program_id = settings.program_id
    caller.require("create_program", program_id)
    try:
        existing = await view_program(service, program_id)
    except NotFound:
        blank = State.new(settings, b"", service.now_ms())
        await service.writer.run(partial(_insert, caller, settings, await prepare(service, blank)))
        existing = await view_program(service, program_id)
    if differences := changed_fields(existing.settings, settings):
        raise AlreadyExists(
            f"program {program_id!r} exists, and differs in {', '.join(differences)}; "
            "update it, or choose another id"
        )
    return existing


async def prepare(service: Service, state: State) -> Preparation:
    """Do the slow work that a program needs on a worker thread, outside any transaction."""
    return await service.solves.run(partial(kind_of(state.settings).prepare, state))


def _insert(
    caller: Caller, settings: Program, prepared: Preparation, connection: Connection, now_ms: int
) -> None:
    state = State.new(settings, secrets.token_bytes(16), now_ms)
    program = programs.insert_program(connection, state)
    if program is None:
        return
    transaction = Transaction(connection, program, now_ms)
    prepared(transaction.batch)
    transaction.audit(caller.name, "create_program")
    transaction.write()


async def get_program(service: Service, caller: Caller, program_id: str) -> ProgramView:
    caller.require("get_program", program_id)
    return await view_program(service, program_id)


async def list_programs(
    service: Service,
    caller: Caller,
    page_size: int = 0,
    page_token: str = "",
    *,
    show_archived: bool = False,
) -> Page[ProgramView]:
    caller.require("list_programs")
    pager = Pager(("programs", show_archived), page_size, page_token)

    def read(connection: Connection) -> Page[ProgramView]:
        rows = programs.list_programs(
            connection, pager.after[0], pager.size + 1, caller.programs, show_archived
        )
        page = pager.cut(
            [service.loader.load(connection, *row) for row in rows],
            lambda each: [each.key],
            lambda each: len(json.dumps(each.state.settings.to_dict())),
        )
        views = [describe(service, connection, each) for each in page.items]
        return Page(views, page.next_page_token)

    return await service.read(read)


async def update_program(
    service: Service,
    caller: Caller,
    program_id: str,
    given: Mapping[str, Any],
    paths: Sequence[str] = (),
) -> ProgramView:
    """Solving takes too long to hold the program's lock, so a rival update means starting over."""
    caller.require("update_program", program_id)
    if not paths and not given.keys() - {"program_id"}:
        raise InvalidInput("the update sets no field, and has no update_mask", field="program")
    for _ in range(_UPDATE_ATTEMPTS):
        before = await service.view(program_id, lambda _, program: program)
        state = before.state
        actions.require_open(state)
        settings = updated(state, given, paths)
        after = replace(state, settings=settings)
        prepared = None if kind_of(settings).is_prepared(after) else await prepare(service, after)
        store = partial(_store_update, caller, before.revision, settings, prepared)
        if await service.writer.change(program_id, store):
            return await view_program(service, program_id)
    raise Unavailable(f"others keep changing program {program_id!r}; it is safe to retry")


def _store_update(
    caller: Caller,
    revision: int,
    settings: Program,
    prepared: Preparation | None,
    transaction: Transaction,
) -> bool:
    if transaction.program.revision != revision:
        return False
    actions.require_open(transaction.state)
    if fields := changed_fields(transaction.state.settings, settings):
        programs.update_settings(transaction.connection, transaction.program, settings)
        if "default_payload" in fields:
            candidates.clear_promotions(transaction.connection, transaction.key)
        if prepared:
            prepared(transaction.batch)
        transaction.audit(caller.name, "update_program", ", ".join(fields))
    return True


async def set_phase(service: Service, caller: Caller, program_id: str, phase: Phase) -> ProgramView:
    """Pause, resume or archive."""
    action = _PHASE_ACTIONS[phase]
    caller.require(action, program_id)

    def change(transaction: Transaction) -> None:
        if transaction.state.phase is not phase:
            actions.set_phase(transaction.batch, phase)
            transaction.audit(caller.name, action)

    await service.writer.change(program_id, change)
    return await view_program(service, program_id)
