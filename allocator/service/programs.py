"""Creating, reading and changing programs."""

import json
import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from sqlalchemy import Connection

from allocator.engine import actions, silence
from allocator.engine.kind import Job, Preparation
from allocator.engine.kinds import kind_of, needs_preparing
from allocator.engine.reporting import count_silence
from allocator.engine.settings import Program
from allocator.engine.silence import HeldSilence
from allocator.engine.state import Phase, State
from allocator.engine.updating import changed_fields, updated
from allocator.errors import AlreadyExists, InvalidInput, NotFound, Unavailable
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.history import StoredHistory
from allocator.service.paging import Page, Pager
from allocator.service.past_tests import EarlierPrograms
from allocator.service.status import ProgramView, describe, view_program
from allocator.store import candidates, programs
from allocator.store.formats import Unreadable
from allocator.store.programs import StoredProgram
from allocator.store.transaction import Transaction

_UPDATE_ATTEMPTS = 5
_PHASE_ACTIONS = {
    Phase.ACTIVE: "resume_program",
    Phase.PAUSED: "pause_program",
    Phase.ARCHIVED: "archive_program",
}


@dataclass(frozen=True, slots=True)
class ProgramsPage(Page[ProgramView]):
    unreachable: Sequence[str]
    """The ids of the page's programs that this server cannot read."""


async def create_program(service: Service, caller: Caller, settings: Program) -> ProgramView:
    program_id = settings.program_id
    caller.require("create_program", program_id)
    try:
        existing = await view_program(service, program_id)
    except NotFound:
        blank = State.new(settings, b"", service.now_ms())
        kind = kind_of(settings)
        job = await service.read(lambda each: kind.prepare(blank, EarlierPrograms(each)))
        prepared = await service.solves.run(job)
        await service.writer.run(partial(_insert, caller, settings, prepared))
        existing = await view_program(service, program_id)
    if existing.state is Phase.ARCHIVED:
        raise AlreadyExists(
            f"program {program_id!r} is archived, and its id cannot be used again; choose another"
        )
    if differences := changed_fields(existing.settings, settings.as_stored(existing.settings)):
        raise AlreadyExists(
            f"program {program_id!r} exists, and differs in {', '.join(differences)}; "
            "update it, or choose another id"
        )
    return existing


async def prepare_if_stale(service: Service, program_id: str) -> None:
    """Solve again if the program's traffic or its supply of candidates has moved."""

    def plan(connection: Connection, program: StoredProgram) -> tuple[int, Job | None]:
        state, history = program.state, StoredHistory(connection, program)
        stale = needs_preparing(state)
        return program.revision, kind_of(state.settings).prepare(state, history) if stale else None

    revision, job = await service.view(program_id, plan)
    if job is None:
        return
    prepared = await service.solves.run(job)

    def install(transaction: Transaction) -> None:
        # An update, or another server's solve, may have come first.
        if transaction.program.revision == revision and needs_preparing(transaction.state):
            transaction.audit("service", "solve_thresholds", prepared(transaction.batch))

    await service.writer.change(program_id, install)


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
) -> ProgramsPage:
    caller.require("list_programs")
    pager = Pager(("programs", show_archived), page_size, page_token)

    def read(connection: Connection) -> ProgramsPage:
        rows = programs.list_programs(
            connection, pager.after[0], pager.size + 1, caller.programs, show_archived
        )
        views: dict[str, ProgramView] = {}
        for program_id, key, progress in rows[: pager.size]:
            with suppress(Unreadable):
                program = service.loader.load(connection, key, progress)
                views[program_id] = describe(service, connection, program)
        page = pager.cut(
            rows,
            lambda row: [row[1]],
            lambda row: len(json.dumps(views[row[0]].settings.to_dict())) if row[0] in views else 0,
        )
        listed = [program_id for program_id, _, _ in page.items]
        return ProgramsPage(
            [views[each] for each in listed if each in views],
            page.next_page_token,
            [each for each in listed if each not in views],
        )

    return await service.read(read)


async def update_program(
    service: Service,
    caller: Caller,
    program_id: str,
    given: Mapping[str, Any],
    paths: Sequence[str] = (),
) -> ProgramView:
    caller.require("update_program", program_id)
    if not paths and not given.keys() - {"program_id"}:
        raise InvalidInput("the update sets no field, and has no update_mask", field="program")

    def plan(connection: Connection, program: StoredProgram) -> Revision | None:
        state = program.state
        actions.require_open(state)
        settings = updated(state, given, paths)
        if not (fields := changed_fields(state.settings, settings)):
            return None

        def store(transaction: Transaction, prepared: Preparation | None) -> None:
            programs.update_settings(transaction.connection, transaction.program, settings)
            if "default_payload" in fields:
                candidates.clear_promotions(transaction.connection, transaction.key)
            if "outcome_window" in fields:
                transaction.state.tracking.delays.late = 0
            if prepared:
                prepared(transaction.batch)
            transaction.audit(caller.name, "update_program", ", ".join(fields))

        kind, after = kind_of(settings), replace(state, settings=settings)
        history = StoredHistory(connection, program)
        return Revision(None if kind.is_prepared(after) else kind.prepare(after, history), store)

    return await revise(service, program_id, plan)


class Revision(NamedTuple):
    """A change of a program's settings: the slow work that it needs, if any, and its storing."""

    prepare: Job | None
    store: Callable[[Transaction, Preparation | None], None]


async def revise(
    service: Service, program_id: str, plan: Callable[[Connection, StoredProgram], Revision | None]
) -> ProgramView:
    """Make the change that `plan` works out on a snapshot, if it gives one.

    Solving takes too long to hold the program's lock, so a rival change means starting over.
    """
    for _ in range(_UPDATE_ATTEMPTS):
        seen, change = await service.view(program_id, lambda *at: (at[1].revision, plan(*at)))
        if change is None:
            return await view_program(service, program_id)
        prepared = await service.solves.run(change.prepare) if change.prepare else None
        if await service.writer.change(program_id, partial(_store, seen, change, prepared)):
            return await view_program(service, program_id)
    raise Unavailable(f"others keep changing program {program_id!r}; it is safe to retry")


def _store(
    seen_revision: int, change: Revision, prepared: Preparation | None, transaction: Transaction
) -> bool:
    if transaction.program.revision != seen_revision:
        return False
    actions.require_open(transaction.state)
    change.store(transaction, prepared)
    return True


async def set_phase(
    service: Service,
    caller: Caller,
    program_id: str,
    phase: Phase,
    ruling: HeldSilence | None = None,
) -> ProgramView:
    """Pause, resume or archive. A `ruling` settles the silence that has been held, if any has."""
    action = _PHASE_ACTIONS[phase]
    caller.require(action, program_id)

    def change(transaction: Transaction) -> None:
        batch, state = transaction.batch, transaction.state
        is_held = state.clock.held_after_ms is not None
        detail = silence.rule(batch, ruling) if ruling and is_held else ""
        if detail or state.phase is not phase:
            actions.set_phase(batch, phase)
            transaction.audit(caller.name, action, detail)
            count_silence(batch)

    await service.writer.change(program_id, change)
    return await view_program(service, program_id)
