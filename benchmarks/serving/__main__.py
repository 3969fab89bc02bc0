"""Measure the server beside an empty grpc.aio handler, and print Markdown tables.

    python benchmarks/serving [PART...] [--rounds N] [--optuna PYTHON]

Every commit is durable and every visitor is distinct. Client and servers share this machine, over
loopback. A figure is the median of several rounds, in which the things compared take turns.
"""

import asyncio
import sqlite3
import statistics
import subprocess
import tempfile
import time
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing
from functools import partial
from pathlib import Path

import uvloop
from features import audiences, events
from floods import overload
from latencies import interference, latency
from rig import (
    LIFT,
    PATIENT,
    Server,
    Speed,
    drive,
    head,
    in_batches,
    new_visitors,
    prepare,
    row,
    with_range,
)

from allocator.client import AsyncClient
from tests.daemons import Postgres

CALLS = 4000
BATCHED = 40_000
EMPTY = "empty handler"

Speeds = dict[str, Speed]


async def singles(servers: list[Server]) -> Speeds:
    visitors = new_visitors(CALLS)
    return {
        "`Assign`": await drive(servers, Server.assign, visitors, 64, CALLS),
        "`Assign`, already enrolled": await drive(servers, Server.assign, visitors, 64, CALLS),
        "`ReportOutcome`": await drive(servers, Server.report, visitors, 64, CALLS),
    }


async def batches(servers: list[Server]) -> Speeds:
    each = in_batches(new_visitors(BATCHED), 500)
    return {
        "`BatchAssign` of 500": await drive(servers, Server.assign_batch, each, 8, BATCHED),
        "`BatchReportOutcomes` of 500": await drive(servers, Server.report_batch, each, 8, BATCHED),
    }


async def one_round(empty: Server, servers: list[Server]) -> Speeds:
    speeds = {EMPTY: await drive([empty], Server.assign, new_visitors(CALLS), 64, CALLS)}
    speeds |= await singles(servers)
    visitors = new_visitors(CALLS // 2)
    speeds["both in turn, with decisions"] = await drive(servers, Server.visit, visitors, 64, CALLS)
    speeds |= await batches(servers)
    async with AsyncExitStack() as stack:
        clients = {
            each: await stack.enter_async_context(AsyncClient(each.address, timeout_seconds=30))
            for each in servers
        }

        async def through_sdk(server: Server, visitor_id: str) -> None:
            shown = await clients[server].assign("patient", visitor_id, default=None)
            assert shown.assignment_id

        speeds["SDK `assign`, 1,000 callers"] = await drive(
            servers, through_sdk, new_visitors(BATCHED // 2), 1000, BATCHED // 2
        )
    return speeds


async def compare(title: str, database: str, count: int, rounds_wanted: int) -> dict[str, float]:
    async with AsyncExitStack() as stack:
        empty = await stack.enter_async_context(Server(None))
        servers = [await stack.enter_async_context(Server(database)) for _ in range(count)]
        await prepare(servers[0])
        rounds = [await one_round(empty, servers) for _ in range(rounds_wanted)]
    head(title, "per second", "beside the empty handler (range)", "server CPU for each")
    medians = {}
    for name in rounds[0]:
        ratios = [each[name].per_second / each[EMPTY].per_second for each in rounds]
        speed = Speed(*map(statistics.median, zip(*(each[name] for each in rounds), strict=True)))
        row(name, f"{speed.per_second:,.0f}", with_range(ratios), f"{speed.server_cpu_us:.0f} µs")
        medians[name] = speed.per_second
    return medians


async def throughput(folder: Path, options: Namespace) -> None:
    medians = await compare("SQLite", f"sqlite:///{folder}/throughput.db", 1, options.rounds)
    if optuna := options.optuna:
        command = [optuna, str(Path(__file__).with_name("optuna_peer.py")), str(folder)]
        version, peer = subprocess.check_output(command, text=True).split()
        ours = medians["both in turn, with decisions"] / 2
        print(f"\nVisitors a second, asked and told: {ours:,.0f} here, {float(peer):.0f} through")
        print(f"Optuna {version}: {ours / float(peer):.0f} times as many.")


async def postgres(_: Path, options: Namespace) -> None:
    with Postgres(durable=True) as database:
        for count, name in ((1, "one"), (2, "two")):
            database.execute(f"CREATE DATABASE {name}")
            await compare(
                f"PostgreSQL, {count} server(s)", database.get_uri(name), count, options.rounds
            )


async def running(folder: Path, options: Namespace) -> None:
    """A transaction rewrites the state of every running candidate. This shows what that costs."""
    counts, speeds = (1, 128), defaultdict(list)
    async with Server(f"sqlite:///{folder}/running.db") as server:
        for count in counts:
            await server.create(f"lift{count}", LIFT | {"max_running": count}, count)
            await server.assign_batch(new_visitors(2000), f"lift{count}")
            assert await server.count_running(f"lift{count}") == count
        for _ in range(options.rounds):
            for count in counts:
                assign = partial(Server.assign, program_id=f"lift{count}")
                speed = await drive([server], assign, new_visitors(CALLS), 64, CALLS)
                speeds[count].append(speed.per_second)
    head("`Assign` in a lift search", "per second", "beside 1 running (range)")
    for count, rates in speeds.items():
        ratios = [rate / alone for rate, alone in zip(rates, speeds[1], strict=True)]
        row(f"{count} running", f"{statistics.median(rates):,.0f}", with_range(ratios))


async def scale(folder: Path, options: Namespace) -> None:
    sizes = 500_000, 5_000_000
    figures: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for size in sizes:
        async with Server(f"sqlite:///{folder}/{size}.db") as server:
            await server.create("patient", PATIENT, 32)
            each = (new_visitors(2000) for _ in range(size // 2000))
            await drive([server], Server.assign_batch, each, 4, size)
            figures["memory after storing them, MB"][size] = [server.usage.memory_info().rss / 1e6]
        figures["bytes for each"][size] = [(folder / f"{size}.db").stat().st_size / size]
    for _ in range(options.rounds):
        for size in sizes:
            # Each round starts from a copy, so that the small database stays small.
            copy = folder / "copy.db"
            await asyncio.to_thread(durable_copy, folder / f"{size}.db", copy)
            start = time.perf_counter()
            async with Server(f"sqlite:///{copy}") as server:
                await server.assign(new_visitors(1)[0])
                figures["start to first reply, ms"][size].append(
                    1e3 * (time.perf_counter() - start)
                )
                for name, speed in (await singles([server]) | await batches([server])).items():
                    figures[f"{name}, per second"][size].append(speed.per_second)
    head("stored assignments", *(f"{size:,}" for size in sizes), "ratio")
    for name, by_size in figures.items():
        small, large = (statistics.median(by_size[size]) for size in sizes)
        row(name, f"{small:,.0f}", f"{large:,.0f}", f"{large / small:.2f}")


def durable_copy(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def main(*parts: Callable[[Path, Namespace], Awaitable[None]]) -> None:
    named = {each.__name__: each for each in parts}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(named))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--optuna", help="the Python of an environment with optuna and grpcio")
    options = parser.parse_args()
    if unknown := set(options.parts) - named.keys():
        parser.error(f"there is no part {min(unknown)!r}")
    for name, part in named.items():
        if name in (options.parts or named):
            # Beside the checkout: the system's temporary folder may be in memory.
            with tempfile.TemporaryDirectory(prefix=".benchmark-", dir=".") as folder:
                uvloop.run(part(Path(folder).resolve(), options))


if __name__ == "__main__":
    main(throughput, postgres, running, events, audiences, latency, interference, overload, scale)
