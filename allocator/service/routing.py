"""What routers ask. Each answer comes from the writer, and rests on what is committed."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from functools import partial
from typing import Any

from sqlalchemy import Connection

from allocator import limits
from allocator.engine import previews
from allocator.engine.assignments import Answer, Content, Outcome, Reason, Receipt
from allocator.engine.attributes import NO_ATTRIBUTES, Attributes, why_refused
from allocator.engine.calls import Call, serve
from allocator.engine.validation import encode_id
from allocator.errors import InvalidInput
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.store.numbers import NumberKind, read_number_kind
from allocator.store.previews import shown_by
from allocator.store.programs import StoredProgram
from allocator.store.transaction import Transaction


async def assign(
    service: Service,
    caller: Caller,
    program_id: str,
    visitor_id: str,
    attributes: Attributes = NO_ATTRIBUTES,
    preview_token: str = "",
) -> Answer:
    caller.require("assign", program_id)
    encode_id(visitor_id, "visitor_id")
    if problem := why_refused(attributes):
        raise InvalidInput(problem, field="attributes")
    service.rates.spend(caller, 1)
    if preview_token and previews.concerns(preview_token, program_id):
        return (await _answer_uncounted(service, program_id, {0: preview_token}))[0]
    answer: Answer = (await deliver(service, program_id, Call((visitor_id,), (attributes,))))[0]
    return answer


async def batch_assign(
    service: Service,
    caller: Caller,
    program_id: str,
    visitor_ids: Sequence[str],
    attributes: Sequence[Attributes] = (),
    preview_tokens: Mapping[int, str] | None = None,
) -> tuple[list[Answer], dict[int, str]]:
    """An answer for each visitor, and by their indexes why any attributes were refused."""
    caller.require("batch_assign", program_id)
    tokens = preview_tokens or {}
    _check_batch(visitor_ids, attributes, tokens)
    service.rates.spend(caller, len(visitor_ids) or 1)
    problems = {i: problem for i, each in enumerate(attributes) if (problem := why_refused(each))}
    tokens = {i: token for i, token in tokens.items() if previews.concerns(token, program_id)}
    if not (tokens or problems):
        return await deliver(service, program_id, Call(visitor_ids, attributes)), {}
    answers = await _answer_uncounted(service, program_id, tokens, problems)
    if rest := [index for index in range(len(visitor_ids)) if index not in answers]:
        call = Call([visitor_ids[i] for i in rest], attributes and [attributes[i] for i in rest])
        answers.update(zip(rest, await deliver(service, program_id, call), strict=True))
    return [answers[index] for index in range(len(visitor_ids))], problems


def _check_batch(visitor_ids: Sized, attributes: Sized, tokens: Mapping[int, str]) -> None:
    require_size(visitor_ids, "visitor_ids")
    if len(attributes) not in (0, len(visitor_ids)):
        raise InvalidInput(
            f"attributes has {len(attributes):,} items for {len(visitor_ids):,} visitor_ids; "
            "give one for each visitor, or none",
            field="attributes",
        )
    if strays := [index for index in tokens if not 0 <= index < len(visitor_ids)]:
        message = f"preview_tokens has the index {min(strays)}, which no visitor has"
        raise InvalidInput(message, field="preview_tokens")
    require_size(set(tokens.values()), "preview_tokens", limits.BATCH_PREVIEWS)


async def _answer_uncounted(
    service: Service, program_id: str, tokens: Mapping[int, str], refused: Iterable[int] = ()
) -> dict[int, Answer]:
    """By their indexes, the answers for previews and for visitors whose attributes are refused."""

    def read(connection: Connection, program: StoredProgram) -> dict[int, Answer]:
        now_ms = service.now_ms()
        shown = {each: shown_by(connection, program, each, now_ms) for each in set(tokens.values())}
        contents = {index: shown[token] for index, token in tokens.items()}
        contents |= dict.fromkeys(refused, program.state.default(Reason.INVALID_ATTRIBUTES))
        return {index: ("", content) for index, content in contents.items()}

    answers = await service.view(program_id, read, service.router_jobs)
    service.metrics.count_replies(program_id, answers.values(), ())
    return answers


async def report_outcome(
    service: Service, caller: Caller, program_id: str, outcome: Outcome
) -> Receipt:
    caller.require("report_outcome", program_id)
    if not outcome.assignment_id:
        encode_id(outcome.visitor_id, "outcome.visitor_id")
    service.rates.spend(caller, 1)
    receipt: Receipt = (await deliver(service, program_id, Call(outcomes=(outcome,))))[0]
    return receipt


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
    if validate_only:
        caller.require("validate_outcomes")
    return await deliver(service, program_id, Call(outcomes=outcomes), validate_only)


async def deliver(
    service: Service, program_id: str, call: Call, validate_only: bool = False
) -> list[Any]:
    """The program's reply, once committed. With `validate_only`, what it would be."""
    if not validate_only:
        with service.routers:
            return await service.writer.serve(program_id, call)

    def rehearse(connection: Connection, program: StoredProgram) -> list[Any]:
        service.committer.allow_for_outage(program.state)
        return serve(Transaction(connection, program, service.now_ms()).batch, [call])[0]

    return await service.view(program_id, rehearse)


async def reads_attributes(service: Service, program_id: str) -> bool:
    state = await service.view(program_id, lambda _, program: program.state, service.router_jobs)
    settings = state.settings
    return bool((settings.audience and settings.audience.rules) or settings.kind.covariates)


async def has_fractions(service: Service, program_id: str) -> bool:
    """Whether any payload of the program is a number that is not whole."""
    kind = service.number_kinds.get(program_id, NumberKind())
    edition = service.committer.editions.get(program_id)
    if not kind.has_fractions and kind.edition != edition:
        read = partial(read_number_kind, program_id=program_id, known=kind)
        kind = await service.read(read, service.router_jobs)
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
