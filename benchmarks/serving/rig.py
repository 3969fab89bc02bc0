"""Servers in processes of their own, and the one client that loads them all."""

import asyncio
import itertools
import json
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

import grpc
import psutil
from google.protobuf.json_format import ParseDict

from allocator.v1 import program_service_pb2 as program_pb
from allocator.v1 import router_service_pb2 as pb
from allocator.v1.program_service_pb2_grpc import ProgramServiceStub
from allocator.v1.router_service_pb2_grpc import RouterServiceStub

RATE = 0.03
SEARCH = {"prior": {"rate": {"typical": RATE, "spread": 0.003}}, "target": {"above": 0.033}}
# Under these thresholds no candidate ends, so every visitor is stored and every outcome counts.
PATIENT = SEARCH | {"fixed_sample": {"size": 500_000}}
# Under these, a candidate is decided every few hundred visitors.
DECIDING = SEARCH | {"candidate_cost": 50, "horizon": 100_000}
LIFT = {
    "prior": {"lift": {"spread": 0.1}},
    "target": {"lift": 0},
    "fixed_sample": {"size": 500_000},
}

_visitor_numbers = itertools.count()
chance = random.Random(1).random


def new_visitors(count: int) -> list[str]:
    return [f"visitor-{number}" for number in itertools.islice(_visitor_numbers, count)]


def submission(program_id: str, candidates: int) -> program_pb.SubmitCandidatesRequest:
    payload = {"title": "A headline of about the usual length for the site"}
    queue = [{"candidate_id": f"c{number}", "payload": payload} for number in range(candidates)]
    request = {"program_id": program_id, "candidates": queue}
    return ParseDict(request, program_pb.SubmitCandidatesRequest())


class Server:
    def __init__(self, database: str | None) -> None:
        """The service on this database or, given None, the empty server."""
        command = ["-m", "allocator", "serve", "--listen", "127.0.0.1:0", "--http-listen", "off"]
        empty = str(Path(__file__).with_name("empty_server.py"))
        command = [*command, "--database", database] if database else [empty]
        self._process = subprocess.Popen(
            [sys.executable, *command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        self.is_empty = database is None
        self.usage = psutil.Process(self._process.pid)
        assert self._process.stdout
        self.address = json.loads(self._process.stdout.readline())["grpc"]
        self.channel = grpc.aio.insecure_channel(self.address)
        self.router = RouterServiceStub(self.channel)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.channel.close()
        self._process.terminate()
        self._process.wait()

    @property
    def cpu_seconds(self) -> float:
        return float(sum(self.usage.cpu_times()[:2]))

    async def create_program(self, program_id: str, settings: dict[str, Any]) -> None:
        program = {"program_id": program_id, "outcome_window": "86400s"} | settings
        request = ParseDict({"program": program}, program_pb.CreateProgramRequest())
        await ProgramServiceStub(self.channel).CreateProgram(request)

    async def create(self, program_id: str, search: dict[str, Any], candidates: int) -> None:
        await self.create_program(program_id, {"search": search})
        await ProgramServiceStub(self.channel).SubmitCandidates(submission(program_id, candidates))

    async def count_running(self, program_id: str) -> int:
        request = program_pb.GetProgramRequest(program_id=program_id)
        return int((await ProgramServiceStub(self.channel).GetProgram(request)).status.running)

    async def assign(self, visitor_id: str, program_id: str = "patient") -> None:
        request = pb.AssignRequest(program_id=program_id, visitor_id=visitor_id)
        reply = await self.router.Assign(request)
        assert reply.assignment.assignment_id or self.is_empty

    async def report(self, visitor_id: str, program_id: str = "patient") -> None:
        outcome = pb.Outcome(visitor_id=visitor_id, value=chance() < RATE)
        request = pb.ReportOutcomeRequest(program_id=program_id, outcome=outcome)
        assert (await self.router.ReportOutcome(request)).result == pb.OUTCOME_RESULT_RECORDED

    async def visit(self, visitor_id: str) -> None:
        await self.assign(visitor_id, "deciding")
        await self.report(visitor_id, "deciding")

    async def assign_batch(self, visitor_ids: list[str], program_id: str = "patient") -> None:
        request = pb.BatchAssignRequest(program_id=program_id, visitor_ids=visitor_ids)
        assert (await self.router.BatchAssign(request)).assignments[-1].assignment_id

    async def report_batch(self, visitor_ids: list[str], program_id: str = "patient") -> None:
        request = pb.BatchReportOutcomesRequest(program_id=program_id)
        for visitor_id in visitor_ids:
            request.outcomes.add(visitor_id=visitor_id, value=chance() < RATE)
        results = (await self.router.BatchReportOutcomes(request)).results
        assert set(results) == {pb.OUTCOME_RESULT_RECORDED}


class Speed(NamedTuple):
    per_second: float
    server_cpu_us: float
    """For each unit."""


async def drive(
    servers: list[Server],
    call: Callable[[Server, Any], Awaitable[object]],
    items: Iterable[Any],
    in_flight: int,
    units: int,
) -> Speed:
    """Make a call for each item, with the callers shared out among the servers."""
    waiting = iter(items)

    async def caller(server: Server) -> None:
        for item in waiting:
            await call(server, item)

    cpu, start = sum(each.cpu_seconds for each in servers), time.perf_counter()
    await asyncio.gather(*map(caller, itertools.islice(itertools.cycle(servers), in_flight)))
    seconds = time.perf_counter() - start
    cpu = sum(each.cpu_seconds for each in servers) - cpu
    return Speed(units / seconds, 1e6 * cpu / units)


def in_batches(visitor_ids: list[str], size: int) -> list[list[str]]:
    return [visitor_ids[start : start + size] for start in range(0, len(visitor_ids), size)]


async def prepare(server: Server) -> None:
    await server.create("patient", PATIENT, 32)
    await server.create("deciding", DECIDING, 5000)


def with_range(ratios: list[float]) -> str:
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
