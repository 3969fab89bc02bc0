"""Time the dashboard's pages on a large program and a small one, and print a Markdown table.

    python -m benchmarks.dashboard [--decisions N]

Real traffic fills both, each in its own SQLite database, so that every table has its true size.
"""

import argparse
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import count
from tempfile import TemporaryDirectory

import httpx

from allocator.server import process
from tests.harness import Server

SMALL = 1000
RUNNING = 256
REPEATS = 21
PAGES = {
    "Programs": "/",
    "Overview": "/programs/p",
    "Queue": "/programs/p/candidates?state=queued",
    "Rejected candidates": "/programs/p/candidates?state=rejected",
    "One candidate": "/programs/p/candidate?id=c500",
    "Log": "/programs/p/decisions",
    "Log, by verdict": "/programs/p/decisions?verdict=discovered",
    "Log, by candidate": "/programs/p/decisions?candidate=c500",
    "Log, by its first day": "/programs/p/decisions?until=2027-01-15",
    "Log, by a day with nothing": "/programs/p/decisions?since=2030-01-01",
}
SHARING = 200
LIFT_PAGES = {
    "Overview": "/programs/lift",
    "Overview, showing all": "/programs/lift?all=1",
    "One candidate": "/programs/lift/candidate?id=c7",
}


def fill(server: Server, decisions: int) -> int:
    """Leave the same number of candidates running and queued, whatever the size."""
    server.create(search={"max_running": RUNNING})
    chance, numbers = random.Random(0), count()
    ids = (f"c{number}" for number in count())
    while True:
        status = server.status()
        server.submit([next(ids) for _ in range(2 * RUNNING - status.queued)])
        visitors = [f"v{next(numbers)}" for _ in range(RUNNING)]
        server.assign_all(visitors)
        if (decided := status.discovered + status.rejected) >= decisions:
            return decided
        server.report_all({visitor: int(chance.random() < 0.3) for visitor in visitors})
        server.clock.now_ms += 3_600_000


def time_lift_search(server: Server, client: httpx.Client) -> None:
    """A control's conversion changes every estimate, so there is traffic before each request."""
    search = {"target": {"lift": 0.05}, "max_running": SHARING}
    program = {"program_id": "lift", "outcome_window": "86400s", "search": search}
    server.call("CreateProgram", program=program)
    server.submit([f"c{number}" for number in range(SHARING)], "lift")
    server.maintain()
    chance, numbers = random.Random(0), count()

    def after_traffic(path: str) -> float:
        visitors = [f"v{next(numbers)}" for _ in range(300)]
        server.assign_all(visitors, "lift")
        server.report_all({each: 1 for each in visitors if chance.random() < 0.2}, "lift")
        return cpu_seconds(client, path)

    rounds = [list(map(after_traffic, LIFT_PAGES.values())) for _ in range(REPEATS)]
    print(f"\n| With {server.status('lift').running} running in a lift search | Time |")
    print("| --- | --- |")
    for name, seconds in zip(LIFT_PAGES, zip(*rounds, strict=True), strict=True):
        print(f"| {name} | {1e3 * statistics.median(seconds):.1f} ms |")


def cpu_seconds(client: httpx.Client, path: str) -> float:
    """The server is in this process, so this is its time and the client's."""
    start = time.process_time()
    client.get(path).raise_for_status()
    return time.process_time() - start


def export(client: httpx.Client) -> tuple[int, float]:
    start = time.process_time()
    with client.stream("GET", "/programs/p/decisions.csv") as reply:
        rows = sum(chunk.count(b"\n") for chunk in reply.iter_bytes()) - 1
    return rows, time.process_time() - start


def assign_seconds(server: Server, visitor_id: str) -> float:
    time.sleep(0.02)
    start = time.perf_counter()
    server.assign(visitor_id)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--decisions", type=int, default=100_000)
    process.tune()
    with ExitStack() as stack:
        folder, clients, sizes = stack.enter_context(TemporaryDirectory()), [], []
        for index, wanted in enumerate((SMALL, parser.parse_args().decisions)):
            server = stack.enter_context(closing(Server(f"sqlite:///{folder}/{index}.db")))
            sizes.append(fill(server, wanted))
            client = httpx.Client(base_url=server.http_url, trust_env=False, timeout=120)
            clients.append(stack.enter_context(client))

        print("| Page | {:,} decisions | {:,} decisions | Ratio |".format(*sizes))
        print("| --- | --- | --- | --- |")
        for name, path in PAGES.items():
            rounds = [[cpu_seconds(client, path) for client in clients] for _ in range(REPEATS)]
            small, large = map(statistics.median, zip(*rounds, strict=True))
            print(f"| {name} | {1e3 * small:.1f} ms | {1e3 * large:.1f} ms | {large / small:.2f} |")
        print("\nExport: {:,} rows in {:.1f} s of CPU.".format(*export(clients[-1])))

        alone, beside = [assign_seconds(server, f"alone{number}") for number in range(200)], []
        with ThreadPoolExecutor(1) as pool:
            exporting = pool.submit(export, clients[-1])
            while not exporting.done():
                beside.append(assign_seconds(server, f"beside{len(beside)}"))
        for name, waits in (("alone", alone), ("during an export", beside)):
            median, longest = 1e3 * statistics.median(waits), 1e3 * max(waits)
            print(f"Assign {name}: median {median:.1f} ms, longest {longest:.0f} ms.")

        server.restart()
        seconds = cpu_seconds(clients[-1], f"{server.http_url}/")
        print(f"The first page after a restart, which checks the prior: {1e3 * seconds:.0f} ms.")

        clients[-1].base_url = server.http_url
        time_lift_search(server, clients[-1])


if __name__ == "__main__":
    main()
