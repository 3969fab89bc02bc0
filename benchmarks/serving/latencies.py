"""How long one `Assign` takes: alone, at half load, and beside the heaviest other work."""

import asyncio
import random
import sqlite3
import statistics
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import closing
from pathlib import Path

from rig import SEARCH, Server, drive, head, new_visitors, prepare, row

from allocator.v1 import decision_service_pb2 as log_pb
from allocator.v1.decision_service_pb2_grpc import DecisionServiceStub

ROUNDS = 5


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


async def latency(folder: Path, _: object) -> None:
    samples: dict[str, list[float]] = defaultdict(list)
    async with Server(None) as empty, Server(f"sqlite:///{folder}/latency.db") as server:
        await prepare(server)
        half = (await drive([server], Server.assign, new_visitors(10_000), 64, 10_000))[0] / 2
        for _ in range(ROUNDS):
            samples["a bare SQLite commit"] += bare_commits(folder)
            for name, each in (("empty handler", empty), ("`Assign`", server)):
                samples[f"{name}, one caller"] += await one_caller(each)
                samples[f"{name}, {half:,.0f} calls/s"] += await arrivals(each, half)
    head("latency", "p50", "p99")
    for name, seconds in samples.items():
        cuts = statistics.quantiles(seconds, n=100)
        row(name, f"{1000 * cuts[49]:.2f} ms", f"{1000 * cuts[98]:.2f} ms")


async def interference(folder: Path, _: object) -> None:
    async with Server(f"sqlite:///{folder}/interference.db") as server:
        await prepare(server)
        await server.create("logged", SEARCH | {"candidate_cost": 0, "max_running": 1024}, 20_000)
        for _ in range(40):
            visitors = new_visitors(500)
            await server.assign_batch(visitors, "logged")
            await server.report_batch(visitors, "logged")
        log = DecisionServiceStub(server.channel)

        async def read_the_log() -> None:
            for _ in range(30):
                await log.ListDecisions(
                    log_pb.ListDecisionsRequest(program_id="logged", page_size=1000)
                )

        async def watch_without_reading() -> None:
            request = log_pb.WatchDecisionsRequest(program_id="logged")
            watches = [log.WatchDecisions(request) for _ in range(20)]
            await asyncio.sleep(5)
            for each in watches:
                each.cancel()

        chores: dict[str, Callable[[], Awaitable[object]]] = {
            "nothing": lambda: asyncio.sleep(5),
            "a solve at horizon 10,000,000": lambda: server.create(
                "huge", SEARCH | {"horizon": 10_000_000, "candidate_cost": 0}, 1
            ),
            "pages of 1,000 decisions, back to back": read_the_log,
            "20 watchers that read nothing": watch_without_reading,
            "a submission of 20,000 candidates": lambda: server.create("long", SEARCH, 20_000),
        }
        head("one caller's `Assign`, beside", "p50", "p99", "longest")
        for name, chore in chores.items():
            work, seconds = asyncio.ensure_future(chore()), []
            while not work.done():
                start = time.perf_counter()
                await server.assign(new_visitors(1)[0])
                seconds.append(time.perf_counter() - start)
            work.result()
            cuts = statistics.quantiles(seconds, n=100, method="inclusive")
            row(name, *(f"{1000 * each:.1f} ms" for each in (cuts[49], cuts[98], max(seconds))))
