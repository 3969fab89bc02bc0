"""How long one `Assign` takes: alone, at half load, and beside the heaviest other work."""

import asyncio
import itertools
import random
import sqlite3
import statistics
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import closing
from pathlib import Path

import psycopg
from rig import PATIENT, SEARCH, Server, drive, head, new_visitors, prepare, row, submission

from allocator.v1 import decision_service_pb2 as log_pb
from allocator.v1.decision_service_pb2_grpc import DecisionServiceStub
from allocator.v1.program_service_pb2_grpc import ProgramServiceStub
from tests.daemons import Postgres

CHORE_SECONDS = 2


async def timed(call: Callable[[], Awaitable[None]], start: float) -> float:
    await call()
    return time.perf_counter() - start


async def one_caller(server: Server) -> list[float]:
    return [
        await timed(lambda each=each: server.assign(each), time.perf_counter())
        for each in new_visitors(1000)
    ]


async def arrivals(server: Server, per_second: float) -> list[float]:
    """Poisson arrivals, timed from when each was due, so that a stall counts against them all."""
    gaps, due, calls = random.Random(2), time.perf_counter(), []
    for visitor_id in new_visitors(round(2 * per_second)):
        due += gaps.expovariate(per_second)
        while (early := due - time.perf_counter()) > 0:
            await asyncio.sleep(max(early, 0.001))
        calls.append(asyncio.create_task(timed(lambda v=visitor_id: server.assign(v), due)))
    return await asyncio.gather(*calls)


def bare_commits(folder: Path) -> list[float]:
    with closing(sqlite3.connect(folder / "bare.db", isolation_level=None)) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        connection.execute("CREATE TABLE IF NOT EXISTS visits (number)")
        seconds = []
        for number in range(1000):
            start = time.perf_counter()
            connection.execute("INSERT INTO visits VALUES (?)", [number])
            seconds.append(time.perf_counter() - start)
    return seconds


async def latency(folder: Path, options: Namespace) -> None:
    samples: dict[str, list[float]] = defaultdict(list)
    async with Server(None) as empty, Server(f"sqlite:///{folder}/latency.db") as server:
        await prepare(server)
        half = (await drive([server], Server.assign, new_visitors(10_000), 64, 10_000))[0] / 2
        for _ in range(options.rounds):
            samples["a bare SQLite commit"] += bare_commits(folder)
            for name, each in (("empty handler", empty), ("`Assign`", server)):
                samples[f"{name}, one caller"] += await one_caller(each)
                samples[f"{name}, {half:,.0f} calls/s"] += await arrivals(each, half)
    head("latency", "p50", "p99")
    for name, seconds in samples.items():
        cuts = statistics.quantiles(seconds, n=100)
        row(name, f"{1000 * cuts[49]:.2f} ms", f"{1000 * cuts[98]:.2f} ms")


Chore = Callable[[], Awaitable[object]]


async def beside(title: str, server: Server, chores: dict[str, Chore], rounds: int) -> None:
    """One caller assigns new visitors, alone and during each chore in turn."""
    samples: dict[str, list[float]] = defaultdict(list)
    for _ in range(rounds):
        for name, chore in ({"nothing": lambda: asyncio.sleep(CHORE_SECONDS)} | chores).items():
            work = asyncio.ensure_future(chore())
            while not work.done():
                start = time.perf_counter()
                await server.assign(new_visitors(1)[0])
                samples[name].append(time.perf_counter() - start)
            work.result()
    cuts = {
        name: statistics.quantiles(each, n=100, method="inclusive")
        for name, each in samples.items()
    }
    head(f"{title}: one caller's `Assign`, beside", "p50", "p99", "longest", "p99 over p99 alone")
    for name, each in cuts.items():
        times = (f"{1000 * seconds:.1f} ms" for seconds in (each[49], each[98], max(samples[name])))
        row(name, *times, f"{each[98] / cuts['nothing'][98]:.1f}")


async def heavy_chores(server: Server, rounds: int) -> dict[str, Chore]:
    """Requests are built beforehand, so that the client is not what delays its own calls."""
    await server.create("logged", SEARCH | {"candidate_cost": 0, "max_running": 1024}, 20_000)
    for _ in range(40):
        visitors = new_visitors(500)
        await server.assign_batch(visitors, "logged")
        await server.report_batch(visitors, "logged")
    submissions = []
    for number in range(rounds):
        await server.create(f"long{number}", PATIENT, 1)
        submissions.append(submission(f"long{number}", 20_000))
    log, programs = DecisionServiceStub(server.channel), ProgramServiceStub(server.channel)
    horizons = itertools.count(10_000_000, -1)

    async def solve() -> None:
        horizon = next(horizons)
        await server.create(f"huge{horizon}", SEARCH | {"horizon": horizon, "candidate_cost": 0}, 1)

    async def read_the_log() -> None:
        end = time.perf_counter() + CHORE_SECONDS
        while time.perf_counter() < end:
            await log.ListDecisions(
                log_pb.ListDecisionsRequest(program_id="logged", page_size=1000)
            )

    async def watch_without_reading() -> None:
        request = log_pb.WatchDecisionsRequest(program_id="logged")
        watches = [log.WatchDecisions(request) for _ in range(20)]
        await asyncio.sleep(CHORE_SECONDS)
        for each in watches:
            each.cancel()

    return {
        "a solve at horizon 10,000,000": solve,
        "pages of 1,000 decisions, back to back": read_the_log,
        "20 watchers that read nothing": watch_without_reading,
        "a submission of 20,000 candidates": lambda: programs.SubmitCandidates(submissions.pop()),
    }


async def interference(folder: Path, options: Namespace) -> None:
    async with Server(f"sqlite:///{folder}/interference.db") as server:
        await server.create("patient", PATIENT, 32)
        await beside("SQLite", server, await heavy_chores(server, options.rounds), options.rounds)

    with Postgres(durable=True) as database:
        async with Server(database.get_uri()) as server:
            for program_id in ("patient", "stuck"):
                await server.create(program_id, PATIENT, 32)

            async def lock_a_program() -> None:
                async with await psycopg.AsyncConnection.connect(database.get_uri()) as rival:
                    await rival.execute(
                        "SELECT FROM states JOIN programs USING (program)"
                        " WHERE program_id = 'stuck' FOR UPDATE OF states"
                    )
                    calls = []
                    for visitor_id in new_visitors(20 * CHORE_SECONDS):
                        calls.append(asyncio.create_task(server.assign(visitor_id, "stuck")))
                        await asyncio.sleep(0.05)
                await asyncio.gather(*calls)

            chores: dict[str, Chore] = {"a locked program, with 20 calls a second": lock_a_program}
            await beside("PostgreSQL", server, chores, options.rounds)
