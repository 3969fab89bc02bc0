"""Time every page of the dashboard on large programs, and print a Markdown table.

    python -m benchmarks.dashboard [--decisions N] [--queued N]

Real traffic fills the programs, so that every table has its true size. Times are processor time,
of the server and the client together. It exits with 1 if any page is over its budget.
"""

import argparse
import random
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import count, islice
from tempfile import TemporaryDirectory

import httpx

from allocator.server import process
from tests.harness import Server

BUDGET_SECONDS = 0.2
RUNNING = 256
REPEATS = 7
HOUR_MS = 3_600_000
PAGES = {
    "Programs": "/",
    "New program": "/new?kind=search",
    "Analyse a test": "/analyze",
    "Search: overview": "/programs/p",
    "Search: overview, with all that run": "/programs/p?all=1",
    "Search: one candidate": "/programs/p/candidate?id=c500",
    "Candidates": "/programs/p/candidates",
    "Candidates, newest first": "/programs/p/candidates?order=newest",
    "Candidates, best first": "/programs/p/candidates?order=best",
    "Candidates, by visitors": "/programs/p/candidates?order=visitors",
    "Candidates, discovered": "/programs/p/candidates?state=discovered",
    "Candidates, rejected": "/programs/p/candidates?state=rejected",
    "Candidates, rejected, best first": "/programs/p/candidates?state=rejected&order=best",
    "Queue": "/programs/p/candidates?state=queued",
    "Queue, page 300": "/programs/p/candidates?state=queued&page=300",
    "A word that few candidates have": "/programs/p/candidates?search=c7777",
    "A word that all have": "/programs/p/candidates?search=c",
    "A word that all have, best first": "/programs/p/candidates?search=c&order=best",
    "Log": "/programs/p/decisions",
    "Log, by verdict": "/programs/p/decisions?verdict=discovered",
    "Log, by candidate": "/programs/p/decisions?candidate=c500",
    "Log, by day": "/programs/p/decisions?until=2027-01-15",
    "Set-up": "/programs/p/setup",
    "Settings": "/programs/p/settings",
    "Audience": "/programs/p/audience",
    "Webhooks": "/programs/p/webhooks",
    "Prior": "/programs/p/refit",
    "Submit": "/programs/p/submit",
    "Preview": "/programs/p/candidate/preview?id=c500",
    "Lift search: overview": "/programs/lift",
    "Lift search: running, best first": "/programs/lift/candidates?state=running",
    "Lift search: one candidate": "/programs/lift/candidate?id=c7",
    "Autopilot: overview": "/programs/auto",
    "Autopilot: candidates, best first": "/programs/auto/candidates?order=best",
    "Autopilot: one candidate": "/programs/auto/candidate?id=c7",
    "A/B test of 5 variants": "/programs/ab",
}


class Site:
    """Programs of every kind on one server, and visitors who convert by chance."""

    def __init__(self, server: Server) -> None:
        self.server, self._chance = server, random.Random(0)
        self._visitors = (f"v{number}" for number in count())

    def visit(self, program_id: str, visitors: int, *, report_all: bool = False) -> None:
        ids = list(islice(self._visitors, visitors))
        self.server.assign_all(ids, program_id)
        values = {each: int(self._chance.random() < 0.3) for each in ids}
        self.server.report_all({v: x for v, x in values.items() if x or report_all}, program_id)

    def fill_log(self, decisions: int, queued: int) -> None:
        """Most candidates of this search end at their first visitor, which fills the log fast."""
        server, ids = self.server, _candidate_ids()
        server.create(search={"max_running": RUNNING})
        while (status := server.status()).discovered + status.rejected < decisions:
            server.submit(list(islice(ids, 5000)))
            for _ in range(5000 // RUNNING + status.queued // RUNNING):
                self.visit("p", RUNNING, report_all=True)
                server.clock.now_ms += HOUR_MS
        server.submit(list(islice(ids, max(queued - status.queued, 1))))

    def add_other_kinds(self, queued: int) -> None:
        server, lift = self.server, {"target": {"lift": 0.05}, "max_running": RUNNING}
        server.call("CreateProgram", program={"program_id": "lift", "search": lift})
        server.create("auto", autopilot={})
        server.create("ab", ab_test={"variants": [{"candidate_id": each} for each in "abcde"]})
        for program_id in ("lift", "auto"):
            server.submit(list(islice(_candidate_ids(), queued)), program_id)
        for _ in range(10):
            for program_id in ("lift", "auto", "ab"):
                self.visit(program_id, 2000)
            server.advance(1800)


def _candidate_ids() -> Iterator[str]:
    return (f"c{number}" for number in count())


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def time_pages(site: Site, client: httpx.Client) -> dict[str, float]:
    """Each page's median. A control's conversion changes every estimate, so traffic goes on."""

    def fetch(path: str) -> float:
        if path.startswith("/programs/lift"):
            site.visit("lift", 100)
            # New thresholds are solved in the background, which is not the page's work.
            site.server.maintain()
        return cpu_seconds(lambda: client.get(path).raise_for_status())

    rounds = [list(map(fetch, PAGES.values())) for _ in range(REPEATS)]
    return dict(zip(PAGES, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--decisions", type=int, default=100_000)
    parser.add_argument("--queued", type=int, default=20_000)
    sizes = parser.parse_args()
    process.tune()
    with TemporaryDirectory() as folder, closing(Server(f"sqlite:///{folder}/pages.db")) as server:
        site = Site(server)
        site.fill_log(sizes.decisions, sizes.queued)
        site.add_other_kinds(sizes.queued)
        with httpx.Client(base_url=server.http_url, trust_env=False, timeout=120) as client:
            times = time_pages(site, client)
            fit = cpu_seconds(lambda: client.get("/programs/p/refit?fit=1").raise_for_status())
            server.restart()
            first = cpu_seconds(lambda: client.get(f"{server.http_url}/").raise_for_status())
        status = server.status()

    decided = status.discovered + status.rejected
    print(f"The search has {decided:,} decisions and {status.queued:,} queued candidates.\n")
    print("| Page | Median | Share of the budget |\n| --- | --- | --- |")
    for name, seconds in times.items():
        print(f"| {name} | {1e3 * seconds:.0f} ms | {seconds / BUDGET_SECONDS:.0%} |")
    print(f"\nThe first page after a restart, which checks the priors: {1e3 * first:.0f} ms.")
    print(f"Fitting a prior to every result, when that is asked for: {1e3 * fit:.0f} ms.")
    sys.exit(max(times.values()) >= BUDGET_SECONDS)


if __name__ == "__main__":
    main()
