"""Two servers' engines and stores against a simple model, under a seeded storm.

The model keeps every visit in a list, and works out each decision from the start every time. It
leaves the choice among running candidates to the engine, and checks everything else.
"""

import asyncio
import random
from collections import Counter
from contextlib import closing, contextmanager
from dataclasses import dataclass

import pytest

from allocator import stats
from allocator.engine.assignments import Outcome
from allocator.engine.settings import Program
from allocator.engine.state import Phase
from allocator.errors import Unavailable
from allocator.service import candidates, programs, routing, submitting
from allocator.service.access import ANONYMOUS
from allocator.service.core import Service
from allocator.service.maintenance import Maintenance
from allocator.store import decisions
from allocator.store.database import DatabaseUnavailable
from allocator.store.schema import open_database
from tests.harness import Clock
from tests.store.databases import verified

STEPS, HORIZON, MAX_RUNNING = 250, 14, 3
GRACE_MS, OUTAGE_MS = 20_000, 15_000
SEARCHES = {
    "rate": {"prior": {"beta": {"a": 1, "b": 1}}, "target": {"above": 0.5}},
    "lift": {"prior": {"lift": {"spread": 3}}, "target": {"lift": 0}},
}


@dataclass
class Visit:
    candidate: str
    control: bool
    deadline_ms: int
    closes_ms: int
    value: int | None = None
    held: bool = False

    def is_open(self, now_ms):
        return self.held or now_ms < self.closes_ms


class Model:
    def __init__(self, program, now_ms):
        self.window_ms, self.lift = program.window_ms, program.search.target.lift is not None
        solution = stats.solve(program.search.problem, horizon=HORIZON, candidate_cost=1)
        self.thresholds = solution.thresholds
        self.now_ms, self.recovered_ms, self.paused = now_ms, 0, False
        self.queue, self.running, self.decided = [], [], {}
        self.visits, self.latest = {}, {}

    def assign(self, visitor, answer):
        assignment_id, shown = answer
        previous = self.visits.get(self.latest.get(visitor))
        if self.paused:
            assert (assignment_id, shown.reason) == ("", "paused")
        elif previous and previous.candidate in self.running:
            assert (assignment_id, shown.candidate_id) == (self.latest[visitor], previous.candidate)
            assert shown.control == previous.control
        elif previous and previous.is_open(self.now_ms):
            assert (assignment_id, shown.reason) == ("", "candidate_ended")
        elif not assignment_id:
            assert shown.reason == ("at_capacity" if self.running else "queue_empty")
            assert not self.queue or len(self.running) == MAX_RUNNING
            assert all(
                len(self.of(each)) >= self.thresholds.max_observations for each in self.running
            )
        else:
            if shown.candidate_id not in self.running:
                assert shown.candidate_id == self.queue.pop(0)
                self.running.append(shown.candidate_id)
            assert len(self.running) <= MAX_RUNNING
            assert assignment_id not in self.visits
            ends_ms = self.now_ms + self.window_ms
            self.visits[assignment_id] = Visit(shown.candidate_id, shown.control, ends_ms, ends_ms)
            self.latest[visitor] = assignment_id

    def report(self, outcome):
        visit = self.visits.get(outcome.assignment_id or self.latest.get(outcome.visitor_id))
        if outcome.value not in (0, 1):
            return "invalid_value"
        if not visit:
            return "unknown_assignment"
        if visit.value is not None:
            return "duplicate" if visit.value == outcome.value else "conflict"
        if not visit.is_open(self.now_ms):
            return "late"
        visit.value = outcome.value
        return "recorded"

    def withdraw(self, candidate):
        (self.queue if candidate in self.queue else self.running).remove(candidate)
        self.decided[candidate] = ("withdrawn", *self.read(candidate)[1:])

    def pause_or_resume(self):
        self.paused = not self.paused
        if self.paused:
            self.paused_ms = self.now_ms
            for visit in self.visits.values():
                visit.held = visit.is_open(self.now_ms)
            return
        reach_ms = min(GRACE_MS, self.window_ms)
        had_their_chance = self.paused_ms >= self.recovered_ms + reach_ms
        for visit in self.visits.values():
            if visit.deadline_ms <= self.paused_ms and had_their_chance:
                visit.closes_ms = min(visit.closes_ms, self.now_ms)
            elif visit.held and visit.deadline_ms < self.now_ms + reach_ms:
                visit.closes_ms = self.now_ms + GRACE_MS
            visit.held = False
        self.recovered_ms = self.now_ms

    def pass_time(self, now_ms, outage):
        if outage and now_ms > self.now_ms:
            reach_ms = min(GRACE_MS, self.window_ms)
            had_their_chance = self.now_ms >= self.recovered_ms + reach_ms
            for visit in self.visits.values():
                if visit.deadline_ms <= self.now_ms and had_their_chance:
                    visit.closes_ms = min(visit.closes_ms, self.now_ms)
                    visit.held = visit.held and visit.deadline_ms > self.paused_ms
                if visit.closes_ms > self.now_ms and visit.deadline_ms < now_ms + reach_ms:
                    visit.closes_ms = now_ms + GRACE_MS
            self.recovered_ms = now_ms
        self.now_ms = max(self.now_ms, now_ms)

    def decide(self):
        for candidate in list(self.running):
            if (result := self.read(candidate))[0]:
                self.running.remove(candidate)
                self.decided[candidate] = result

    def of(self, candidate):
        return [visit for visit in self.visits.values() if visit.candidate == candidate]

    def read(self, candidate):
        """The verdict if any, the observations and their total."""
        count = total = 0
        for visit in self.of(candidate):
            if visit.value is None and visit.is_open(self.now_ms):
                break
            if self.lift and not visit.value:
                continue
            count += 1
            total += not visit.control if self.lift else visit.value or 0
            if total >= self.thresholds.accept_at[count - 1]:
                return "discovered", count, total
            if total < self.thresholds.reject_below[count - 1]:
                return "rejected", count, total
        return None, count, total


class Storm:
    def __init__(self, database, program, seed):
        self.database, self.program = database, program
        self.rng, self.clock, self.seen = random.Random(seed), Clock(), Counter()
        self.model = Model(program, self.clock())
        self.unsent, self.log, self.submitted = [], [], 0

    def start_servers(self):
        self.servers = [Service(self.database, self.clock, GRACE_MS) for _ in range(2)]

    async def stop_servers(self):
        await asyncio.gather(*(server.stop() for server in self.servers))

    def call(self, use_case, *arguments):
        return use_case(self.rng.choice(self.servers), ANONYMOUS, "p", *arguments)

    async def run(self):
        self.start_servers()
        try:
            await programs.create_program(self.servers[0], ANONYMOUS, self.program)
            steps = [self.assign, self.report, self.step_clock, self.restart, self.manage]
            for step in self.rng.choices(steps, [7, 8, 3, 1, 2], k=STEPS):
                await step()
                await self.compare()
        finally:
            await self.stop_servers()

    async def fail_at_commit(self, use_case, items):
        """Now and then a commit fails. Says whether it took effect all the same."""
        if self.rng.random() > 0.15:
            return False
        took_effect, write = self.rng.random() < 0.5, self.database.write

        @contextmanager
        def failing():
            with write() as connection:
                yield connection
                if not took_effect:
                    raise DatabaseUnavailable("before the commit")
            raise DatabaseUnavailable("after the commit")

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(self.database, "write", failing)
            with pytest.raises(Unavailable):
                await self.call(use_case, items)
        # Otherwise the server would count the time until its next write as an outage.
        await asyncio.gather(*(server.writer.probe() for server in self.servers))
        return took_effect

    async def assign(self):
        rng = self.rng
        visitors = [f"v{rng.randrange(150)}" for _ in range(rng.randint(1, 6))]
        await self.fail_at_commit(routing.batch_assign, visitors)
        answers = await self.call(routing.batch_assign, visitors)
        for visitor, answer in zip(visitors, answers, strict=True):
            self.model.assign(visitor, answer)
            self.seen[answer[1].reason] += 1
            value = int(rng.random() < (0.2 if answer[1].control else 0.75))
            by_id = answer[0] and rng.random() < 0.5
            outcome = Outcome("", value, answer[0]) if by_id else Outcome(visitor, value)
            self.unsent += [outcome] * rng.choice([0, 1, 1, 1, 1, 2])
            if rng.random() < 0.1:
                self.unsent.append(outcome._replace(value=rng.choice([1 - value, 2])))

    async def report(self):
        self.rng.shuffle(self.unsent)
        count = self.rng.randint(1, 7)
        outcomes, self.unsent = self.unsent[:count], self.unsent[count:]
        if await self.fail_at_commit(routing.batch_report_outcomes, outcomes):
            for outcome in outcomes:
                self.model.report(outcome)
        results = [result for result, _ in await self.call(routing.batch_report_outcomes, outcomes)]
        assert results == [self.model.report(outcome) for outcome in outcomes]
        self.seen.update(results)

    async def step_clock(self):
        step_ms = self.rng.choice([-4000, 1, 999, 1000, 3000, 3000, 6000, OUTAGE_MS, 16_000])
        self.clock.now_ms += step_ms
        await self.settle(outage=step_ms > OUTAGE_MS)

    async def restart(self):
        await self.stop_servers()
        self.clock.now_ms += self.rng.choice([0, 1000, 60_000])
        self.start_servers()
        await self.settle(outage=True)

    async def settle(self, outage):
        """A program learns the time when it is next written."""
        self.model.pass_time(self.clock(), outage)
        for server in self.servers:
            await server.writer.change("p", lambda _: None)
        await Maintenance(self.servers[0], None).catch_up()

    async def manage(self):
        model, chance = self.model, self.rng.random()
        if model.paused or chance < 0.08:
            model.pause_or_resume()
            await self.call(programs.set_phase, Phase.PAUSED if model.paused else Phase.ACTIVE)
        elif chance < 0.25 and (undecided := model.running + model.queue[:1]):
            candidate = self.rng.choice(undecided)
            model.withdraw(candidate)
            for _ in range(2):
                await self.call(candidates.withdraw_candidate, candidate)
        else:
            # The first is a repeat.
            names = [f"c{max(0, self.submitted + index)}" for index in range(-1, 3)]
            await self.call(submitting.submit_candidates, [{"candidate_id": n} for n in names])
            model.queue += names[1:]
            self.submitted += 3

    async def compare(self):
        def read(connection, program):
            wanted = decisions.DecisionFilter()
            return program.state, decisions.page(connection, program.key, wanted, 0, 10_000)

        model = self.model
        model.decide()
        state, log = await self.rng.choice(self.servers).view("p", read)
        assert log[: len(self.log)] == self.log
        assert [each.sequence for each in log] == list(range(1, len(model.decided) + 1))
        logged = {each.candidate_id: (each.verdict, each.observations, each.total) for each in log}
        assert logged == model.decided
        tallies = {run.candidate_id: run.tally for run in state.runs.values()}
        running = {name: (None, each.observations, each.total) for name, each in tallies.items()}
        assert running == {each: model.read(each) for each in model.running}
        reported = sum(visit.value is not None for visit in model.visits.values())
        assert (state.counts.visitors, state.counts.outcomes) == (len(model.visits), reported)
        assert state.counts.queued == len(model.queue)
        self.log = log


@pytest.mark.parametrize(
    ("kind", "search", "window", "seed"),
    [
        ("sqlite", "rate", "6s", 32),
        ("sqlite", "lift", "6s", 3),
        ("postgres", "rate", "30s", 4),
    ],
)
def test_the_engine_and_store_follow_the_model(request, monkeypatch, kind, search, window, seed):
    url = request.getfixturevalue(f"{kind}_url")
    monkeypatch.setattr("allocator.service.programs.secrets.token_bytes", lambda size: b"s" * size)
    # The model knows nothing of quiet spells, which `test_silence.py` covers.
    monkeypatch.setattr("allocator.engine.tracking.Tracking.new_spell", lambda *_: None)
    fixed = {"horizon": HORIZON, "candidate_cost": 1, "max_running": MAX_RUNNING}
    settings = {"program_id": "p", "outcome_window": window, "search": SEARCHES[search] | fixed}
    with closing(open_database(url)) as database:
        storm = Storm(database, Program.parse(settings), seed)
        asyncio.run(storm.run())
    assert verified(url).decisions == len(storm.model.decided)
    assert {"recorded", "duplicate", "conflict", "candidate_ended"} <= storm.seen.keys()
    assert {"discovered", "rejected"} <= {each.verdict for each in storm.log}
