"""Two servers' engines and stores against a simple model, under a seeded storm.

The model keeps every visit in a list, and works out each decision from the start every time. It
leaves the choice among the candidates that take visitors to the engine, and checks everything else.
"""

import asyncio
import random
from collections import Counter
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass

import pytest

from allocator import stats
from allocator.engine.assignments import Outcome
from allocator.engine.search import pacing
from allocator.engine.search.policy import Conditions
from allocator.engine.search.running import candidate_runs
from allocator.engine.settings import Program
from allocator.engine.state import Phase
from allocator.errors import Unavailable
from allocator.service import candidates, programs, routing, submitting
from allocator.service.access import ANONYMOUS
from allocator.service.core import Service
from allocator.service.maintenance import Maintenance
from allocator.stats.learning import at_odds
from allocator.store import decisions
from allocator.store.database import DatabaseUnavailable
from allocator.store.schema import open_database
from tests.harness import Clock
from tests.store.databases import verified

pytestmark = pytest.mark.usefixtures("fixed_salt")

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
    taking: frozenset = frozenset()
    """Under a lift target: the candidates that were taking visitors."""
    value: int | None = None
    held: bool = False

    def is_open(self, now_ms):
        return self.held or now_ms < self.closes_ms


class Model:
    def __init__(self, program, now_ms):
        self.window_ms, self.lift = program.window_ms, program.search.has_control
        solution = stats.solve(program.search.problem, horizon=HORIZON, candidate_cost=1)
        if self.lift:
            # The control has twice a candidate's visitors, so 5 conversions make 9 observations.
            problem = stats.Problem(at_odds(program.search.problem.prior, 1 / 2), 1 / 3)
            solution = stats.solve(problem, horizon=HORIZON, candidate_cost=9 / 5)
        self.thresholds = solution.thresholds
        self.taking, self.shared = [], []
        self.now_ms, self.recovered_ms, self.paused = now_ms, 0, False
        self.queue, self.running, self.decided = [], [], {}
        self.visits, self.latest = {}, {}

    def seat(self):
        """Under a lift target: who rests, resumes and starts before a batch's new visitors."""
        awake = [each for each in self.running if not self.would_end(each)]
        self.taking = [each for each in self.taking if each in awake]
        waiting = [each for each in awake if each not in self.taking]
        while len(self.taking) < MAX_RUNNING and (waiting or self.queue):
            if not waiting:
                self.shared = self.shared if self.running else []
                self.running.append(self.queue[0])
            self.taking.append((waiting or self.queue).pop(0))

    def would_end(self, candidate):
        arrived = [not visit.control for visit in self.of(candidate) if visit.value]
        return self.thresholds.decide(len(arrived), sum(arrived)) != 0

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
        elif self.lift:
            self.seat()
            if not self.taking:
                assert shown.reason == ("at_capacity" if self.running else "queue_empty")
                return
            assert shown.candidate_id in self.taking
            self.add(visitor, answer)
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
            self.add(visitor, answer)

    def add(self, visitor, answer):
        assignment_id, shown = answer
        assert assignment_id not in self.visits
        ends_ms = self.now_ms + self.window_ms
        visit = Visit(shown.candidate_id, shown.control, ends_ms, ends_ms, frozenset(self.taking))
        self.visits[assignment_id], self.latest[visitor] = visit, assignment_id
        self.shared.append(visit)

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
        return [
            visit
            for visit in self.visits.values()
            if (candidate in visit.taking if visit.control else visit.candidate == candidate)
        ]

    def read(self, candidate):
        """The verdict if any, the observations and their total."""
        count = total = 0
        own = self.of(candidate)
        # A shared control's visitors are read in one order, with those of every other candidate.
        for visit in self.shared if self.lift else own:
            if visit.value is None and visit.is_open(self.now_ms):
                break
            if self.lift and not (visit.value and any(visit is each for each in own)):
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
        self.maintenance = Maintenance(self.servers[0], None)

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
        def failing(*arguments, **options):
            with write(*arguments, **options) as connection:
                yield connection
                if not took_effect:
                    raise DatabaseUnavailable("before the commit")
            raise DatabaseUnavailable("after the commit")

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(self.database, "write", failing)
            # Visitors who are all enrolled already are answered without a commit.
            assigns = use_case is routing.batch_assign
            with suppress(Unavailable) if assigns else pytest.raises(Unavailable):
                await self.call(use_case, items)
        # Otherwise the server would count the time until its next write as an outage.
        await asyncio.gather(*(server.writer.probe() for server in self.servers))
        return took_effect

    async def assign(self):
        rng = self.rng
        visitors = [f"v{rng.randrange(150)}" for _ in range(rng.randint(1, 6))]
        await self.fail_at_commit(routing.batch_assign, visitors)
        answers, _ = await self.call(routing.batch_assign, visitors)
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
        await self.maintenance.catch_up()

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
        tallies = {run.candidate_id: run.tally for run in candidate_runs(state)}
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
        ("postgres", "lift", "30s", 5),
        ("postgres", "rate", "30s", 4),
    ],
)
def test_the_engine_and_store_follow_the_model(request, monkeypatch, kind, search, window, seed):
    url = request.getfixturevalue(f"{kind}_url")
    # The model knows nothing of quiet spells, which `test_silence.py` covers.
    monkeypatch.setattr("allocator.engine.tracking.Tracking.new_spell", lambda *_, **__: None)
    if search == "lift":
        # Nor does it solve again when the candidates run low.
        layout = Conditions(places=MAX_RUNNING, sharing=MAX_RUNNING, control_ratio=2)
        monkeypatch.setattr(
            "allocator.engine.search.solving.solve",
            lambda _, search, *rest: (layout, pacing.solve(search, layout)),
        )
        monkeypatch.setattr("allocator.engine.search.solving.is_stale", lambda *_: False)
    fixed = {"horizon": HORIZON, "candidate_cost": 1, "max_running": MAX_RUNNING}
    settings = {"program_id": "p", "outcome_window": window, "search": SEARCHES[search] | fixed}
    with closing(open_database(url)) as database:
        storm = Storm(database, Program.parse(settings), seed)
        asyncio.run(storm.run())
    assert verified(url).decisions == len(storm.model.decided)
    assert {"recorded", "duplicate", "conflict", "candidate_ended"} <= storm.seen.keys()
    assert {"discovered", "rejected"} <= {each.verdict for each in storm.log}
