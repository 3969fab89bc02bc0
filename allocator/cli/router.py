"""`allocator assign`, `report` and `health`: a router's calls, by hand."""

from typing import Annotated, Any

import typer

from allocator.cli.messages import Fields, enum_text, payload_json, print_message
from allocator.cli.output import JsonFlag
from allocator.cli.quantities import number_option
from allocator.cli.remote import ProgramId, Remote, with_server
from allocator.errors import InvalidInput, Unavailable

_HEALTH_TIMEOUT_SECONDS = 5


def register(app: typer.Typer) -> None:
    for command in (assign, report, health):
        app.command()(command)


@with_server
def assign(
    server: Remote,
    program_id: ProgramId,
    visitor_id: Annotated[str, typer.Argument(metavar="VISITOR_ID")],
    attributes: Annotated[
        str, typer.Option(metavar="JSON", help='For an audience, such as {"country": "DE"}.')
    ] = "",
    as_json: JsonFlag = False,
) -> None:
    """Ask what to show a visitor. This enrols them, as a router's call would."""

    def describe(reply: Any) -> Fields:
        yield "payload", payload_json(reply.assignment.payload)
        yield "reason", enum_text(reply.assignment, "reason")
        yield "candidate", reply.assignment.candidate_id
        yield "assignment", reply.assignment.assignment_id

    reply = server.call(
        "Assign", program_id=program_id, visitor_id=visitor_id, attributes=_parse(attributes)
    )
    print_message(reply, describe, as_json)


def _parse(attributes: str) -> dict[str, Any] | None:
    if not attributes:
        return None
    from allocator.files.json_text import json_fault, parse_json

    try:
        parsed = parse_json(attributes)
    except ValueError as fault:
        raise InvalidInput(f"--attributes: {json_fault(fault)}") from None
    if not isinstance(parsed, dict):
        raise InvalidInput('--attributes takes a JSON object, such as {"country": "DE"}')
    return parsed


@with_server
def report(
    server: Remote,
    program_id: ProgramId,
    visitor_id: Annotated[str, typer.Argument(metavar="[VISITOR_ID]")] = "",
    value: Annotated[float, number_option("0 or 1, or a number for a numeric metric.")] = 1,
    assignment_id: Annotated[
        str, typer.Option("--assignment", metavar="ID", help="In place of the visitor.")
    ] = "",
    goal_id: Annotated[
        str, typer.Option("--goal", metavar="ID", help="Default: the primary goal.")
    ] = "",
    as_json: JsonFlag = False,
) -> None:
    """Report what a visitor did. Exits 2 unless the value is stored."""
    if bool(visitor_id) == bool(assignment_id):
        raise InvalidInput("give either a visitor id or --assignment")
    outcome = {
        "visitor_id": visitor_id,
        "assignment_id": assignment_id,
        "value": value,
        "goal_id": goal_id,
    }
    reply = server.call("ReportOutcome", program_id=program_id, outcome=outcome)
    result = enum_text(reply, "result")
    print_message(reply, lambda _: [("result", result)], as_json)
    if result not in ("recorded", "duplicate"):
        raise InvalidInput(f"not stored: {reply.problem or result.replace('_', ' ')}")


@with_server
def health(server: Remote, as_json: JsonFlag = False) -> None:
    """Exit 0 if the server is ready to write, and 1 if not. It waits 5 seconds by default."""
    import grpc
    from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
    from grpc_health.v1.health_pb2_grpc import HealthStub

    timeout_seconds = server.timeout_seconds or _HEALTH_TIMEOUT_SECONDS
    try:
        reply = HealthStub(server.channel).Check(HealthCheckRequest(), timeout=timeout_seconds)
    except grpc.RpcError as error:
        raise Unavailable(str(server.explain(error))) from None
    status = HealthCheckResponse.ServingStatus.Name(reply.status).lower()
    print_message(reply, lambda _: [("status", status)], as_json)
    if reply.status != HealthCheckResponse.SERVING:
        raise Unavailable(f"the server at {server.address} is up, but not ready to write")
