"""The server's memory, and how soon it refuses, when far more is sent than it can take."""

import asyncio
import statistics
import time
from collections import Counter
from pathlib import Path

import grpc
from rig import PATIENT, Server, head, new_visitors, row

from allocator.v1.router_service_pb2 import BatchAssignRequest

METHOD = "/allocator.v1.RouterService/BatchAssign"


def peak_megabytes(server: Server) -> float:
    """Linux's own high-water mark, which misses no moment."""
    status = Path(f"/proc/{server.usage.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


async def flood(server: Server, data: bytes, count: int, connections: int) -> list[str]:
    own = [("grpc.use_local_subchannel_pool", 1)]
    channels = [grpc.aio.insecure_channel(server.address, own) for _ in range(connections)]
    before, refused = server.usage.memory_info().rss / 1e6, []

    async def send(channel: grpc.aio.Channel) -> str:
        start = time.perf_counter()
        code = await channel.unary_unary(METHOD)(data).code()
        if code is grpc.StatusCode.RESOURCE_EXHAUSTED:
            refused.append(time.perf_counter() - start)
        return str(code.name)

    calls = []
    for number in range(count):
        calls.append(asyncio.create_task(send(channels[number % connections])))
        # Each request is copied as it is sent, and the replies must be read meanwhile.
        await asyncio.sleep(0)
    codes = Counter(await asyncio.gather(*calls))
    for channel in channels:
        await channel.close()
    return [
        ", ".join(f"{number:,} `{code}`" for code, number in sorted(codes.items())),
        f"{statistics.median(refused):.2f} s" if refused else "",
        f"{before:.0f} MB",
        f"{peak_megabytes(server):.0f} MB",
    ]


async def overload(folder: Path, _: object) -> None:
    large = ["x" * 7000] * 2000
    floods = {
        "2,000 batches of 2,000 visitors": (new_visitors(2000), 2000, 1),
        "250 requests of 14 MB": (large, 250, 1),
        "the same on 25 connections": (large, 250, 25),
    }
    head(
        "sent without waiting",
        "replies",
        "median time to a refusal",
        "memory before",
        "at its peak",
    )
    for number, (name, (visitor_ids, count, connections)) in enumerate(floods.items()):
        async with Server(f"sqlite:///{folder}/flood{number}.db") as server:
            await server.create("patient", PATIENT, 32)
            request = BatchAssignRequest(program_id="patient", visitor_ids=visitor_ids)
            row(name, *await flood(server, request.SerializeToString(), count, connections))
