"""Events, reports and assignments at once on two servers whose commits fail, against a model."""

import asyncio
import random
from collections import defaultdict
from contextlib import closing, contextmanager

from allocator.engine.assignments import Event, Outcome, Result
from allocator.engine.calls import Call
from allocator.engine.settings import Program
from allocator.errors import Unavailable
from allocator.service import events, programs, routing
from allocator.service.access import ANONYMOUS
from allocator.service.core import Service
from allocator.store.database import DatabaseUnavailable
from allocator.store.schema import open_database
from tests.harness import Clock
from tests.store.databases import sql, verified

VISITORS = [f"v{n}" for n in range(12)]


async def start(database):
    servers = [Service(database, Clock(), 0) for _ in range(2)]
    goals = [{"goal_id": "spend", "event": "purchase", "aggregation": "sum"}]
    test = {"variants": [{"candidate_id": "b"}], "goals": goals}
    for program_id in ("p", "q"):
        settings = Program.parse({"program_id": program_id, "ab_test": test})
        await programs.create_program(servers[0], ANONYMOUS, settings)
        await routing.batch_assign(servers[0], ANONYMOUS, program_id, VISITORS)
    return servers


def stored_values(url):
    return [
        value for [value] in sql(url, "SELECT value FROM assignments ORDER BY program, position")
    ]


def test_each_event_counts_once_in_each_program_however_commits_fail(database_url, monkeypatch):
    rng, spent, failures = random.Random(1), defaultdict(int), []

    @contextmanager
    def failing(*arguments):
        chance = rng.random()
        with write(*arguments) as connection:
            yield connection
            if chance < 0.15:
                raise DatabaseUnavailable("before the commit")
        if chance > 0.85:
            raise DatabaseUnavailable("after the commit")

    async def send_until_answered(servers, batch):
        while True:
            try:
                return await events.track(rng.choice(servers), ANONYMOUS, batch)
            except Unavailable as error:
                failures.append(error)

    async def storm():
        servers = await start(database)
        monkeypatch.setattr(database, "write", failing)
        try:
            for step in range(25):
                orders = [
                    Event(each, "purchase", rng.randint(-5, 20), f"{step}-{n}")
                    for n, each in enumerate(rng.choices(VISITORS, k=9))
                ]
                for each in orders:
                    spent[each.visitor_id] += each.value
                await asyncio.gather(
                    *(send_until_answered(servers, orders[n : n + 5]) for n in (0, 2, 4))
                )
        finally:
            await asyncio.gather(*(each.stop() for each in servers))

    with closing(open_database(database_url)) as database:
        write = database.write
        asyncio.run(storm())
    assert len(failures) > 10
    assert stored_values(database_url) == 2 * [spent[each] for each in VISITORS]
    verified(database_url)


def test_a_report_events_and_an_assignment_share_one_transaction(sqlite_url):
    async def together(database):
        servers = await start(database)
        calls = [
            Call(events=[Event("v0", "purchase", 1), Event("new", "purchase", 1)]),
            Call(["new"]),
            Call(outcomes=[Outcome("v0", 10)]),
            Call(events=[Event("v0", "purchase", 2)]),
        ]
        replies = await asyncio.gather(*(servers[0].writer.serve("p", each) for each in calls))
        await asyncio.gather(*(each.stop() for each in servers))
        return replies

    with closing(open_database(sqlite_url)) as database:
        first, [(assignment_id, _)], *rest = asyncio.run(together(database))
    assert [result for result, _ in first] == [Result.RECORDED, Result.UNKNOWN_ASSIGNMENT]
    assert (assignment_id[:5], rest) == ("1-12-", [[(Result.RECORDED, "")]] * 2)
    assert stored_values(sqlite_url)[0] == 13
    verified(sqlite_url)
