"""What `allocator assignments export` costs: memory, time, and the latency of `Assign` beside it.

    python benchmarks/export.py [--rows 5000000] [--format parquet]

The rows are put straight into a SQLite file, as an A/B test with a conversion and a spend goal. For
the latency, the command is suspended and resumed in turn while one caller assigns new visitors.
"""

import argparse
import json
import sqlite3
import statistics
import subprocess
import sys
import threading
import time
import uuid
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import pyarrow.parquet

sys.path.insert(0, str(Path(__file__).parents[1]))

from allocator.v1.router_service_pb2 import AssignRequest
from tests.harness import ServerProcess, eventually

TEST = {
    "variants": [{"candidate_id": "new", "payload": "new"}],
    "goals": [{"goal_id": "purchase"}, {"goal_id": "spend", "numeric": True}],
    "fixed_horizon": {"visitors_per_arm": 10**8},
}
ROUNDS, ROUND_SECONDS = 6, 1.5
MB = 1e6


def fill(path: Path, rows: int) -> None:
    """One visitor in 25 buys. The state is told of them, but its statistics stay empty."""
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "WITH RECURSIVE each(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM each LIMIT ?)"
            " INSERT INTO assignments"
            " (program, run, position, visitor, replaced_ms, arm, deadline_ms, value, other_values)"
            " SELECT 1, 1, n, (n + 1) * 91827364551 + abs(random() % 91827364551), 0, random() & 1,"
            " 1700000000000 + 50 * n, iif(n % 25, NULL, 1),"
            " iif(n % 25, NULL, json_array(abs(random() % 20000) / 100.0)) FROM each",
            [rows],
        )
        state = json.loads(database.execute("SELECT progress FROM states").fetchone()[0])
        state["runs"]["1"] |= {"assigned": rows, "resolved": rows}
        database.execute("UPDATE states SET progress = ?", [json.dumps(state)])


class Peak(threading.Thread):
    """The most resident memory that a process has had since this was made."""

    def __init__(self, process: psutil.Process) -> None:
        super().__init__(daemon=True)
        self._process = process
        self.first = self.most = process.memory_info().rss
        self.start()

    def run(self) -> None:
        try:
            while True:
                self.most = max(self.most, self._process.memory_info().rss)
                time.sleep(0.05)
        except psutil.NoSuchProcess:
            pass


def latencies(server: ServerProcess) -> list[float]:
    seconds, stop = [], time.perf_counter() + ROUND_SECONDS
    while (start := time.perf_counter()) < stop:
        server.router.Assign(AssignRequest(program_id="p", visitor_id=uuid.uuid4().hex))
        seconds.append(time.perf_counter() - start)
    return seconds


def count_rows(path: Path) -> int:
    if path.suffix == ".parquet":
        return int(pyarrow.parquet.read_metadata(path).num_rows)
    with path.open("rb") as lines:
        return sum(1 for _ in lines) - (path.suffix == ".csv")


def measure(server: ServerProcess, output: Path, rows: int) -> None:
    latencies(server)
    usage = psutil.Process(server.process.pid)
    server_memory = Peak(usage)
    command = [sys.executable, "-m", "allocator", "assignments", "export", "p", "-o", str(output)]
    exporter = psutil.Popen([*command, "--server", server.address], stderr=subprocess.DEVNULL)
    command_memory = Peak(exporter)
    alone, beside, start = [], [], time.perf_counter()
    try:
        eventually(output.exists, 60)
        started = exporter.memory_info().rss
        for _ in range(ROUNDS):
            beside += latencies(server)
            assert exporter.poll() is None, "the export ended before the last round; add rows"
            exporter.suspend()
            time.sleep(0.2)
            alone += latencies(server)
            exporter.resume()
        assert exporter.wait() == 0
    finally:
        if exporter.poll() is None:
            exporter.kill()
    seconds = time.perf_counter() - start - ROUNDS * (ROUND_SECONDS + 0.2)
    written = count_rows(output)
    assert written >= rows

    print(f"{written:,} rows, {output.stat().st_size / MB:,.0f} MB, in {seconds:.0f} s")
    print(f"added to the server: {(server_memory.most - server_memory.first) / MB:.0f} MB")
    added = command_memory.most - started
    print(f"added to the command: {added / MB:.0f} MB, from {started / MB:.0f} at its first page")
    for name, cut in (("p50", 49), ("p99", 98)):
        before, during = (1000 * statistics.quantiles(s, n=100)[cut] for s in (alone, beside))
        ratio = during / before
        print(f"Assign, {name}: {before:.2f} ms alone, {during:.2f} ms beside it ({ratio:.2f}x)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--format", choices=["csv", "jsonl", "parquet"], default="parquet")
    options = parser.parse_args()
    with TemporaryDirectory() as folder:
        path = Path(folder, "allocator.db")
        with closing(ServerProcess(f"sqlite:///{path}")) as server:
            server.create(ab_test=TEST)
            fill(path, options.rows)
            measure(server, Path(folder, f"export.{options.format}"), options.rows)


if __name__ == "__main__":
    main()
