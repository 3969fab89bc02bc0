"""What events, audiences and exclusion groups cost, beside the same calls without them.

Requests are built before the clock starts, so that the figures are the server's.
"""

import statistics
from argparse import Namespace
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from rig import RATE, Server, Speed, chance, drive, head, in_batches, new_visitors, row, with_range

from allocator.v1 import router_service_pb2 as pb

CALLS = 1000
BATCHED = 12_000
PHONE = "Mozilla/5.0 (iPhone; CPU iPhone OS 17_1 like Mac OS X) AppleWebKit/605.1.15 Safari/604.1"
# Each attribute has a condition of its own, and passes it, so that all ten are tried.
TESTED: dict[str, tuple[Any, dict[str, Any]]] = {
    "user_agent": (PHONE, {"crawler": False}),
    "country": ("DE", {"one_of": ["DE", "FR", "NL"]}),
    "plan": ("free", {"one_of": ["staff"], "negate": True}),
    "device": ("mobile", {"one_of": ["mobile", "tablet"]}),
    "locale": ("de-DE", {"starts_with": ["de", "fr"]}),
    "age": (31, {"at_least": 18, "at_most": 65}),
    "orders": (2, {"at_most": 5}),
    "app": ("2.10.1", {"version_at_least": "2.4"}),
    "signed_in": (True, {"is_true": True}),
    "referrer": ("search", {"present": True}),
}
CONDITIONS = [{"attribute": name} | test for name, (_, test) in TESTED.items()]
ATTRIBUTES = {name: value for name, (value, _) in TESTED.items()}

Measure = Callable[[], Awaitable[Speed]]


async def take_turns(title: str, measures: dict[str, Measure], rounds: int) -> None:
    """Print each beside the first. The order is reversed in every other round."""
    speeds: dict[str, list[Speed]] = {name: [] for name in measures}
    for number in range(rounds):
        for name in reversed(measures) if number % 2 else measures:
            speeds[name].append(await measures[name]())
    head(title, "per second", "beside the first (range)", "server CPU for each")
    first = next(iter(speeds.values()))
    for name, each in speeds.items():
        ratios = [ours.per_second / base.per_second for ours, base in zip(each, first, strict=True)]
        rate, cpu_us = map(statistics.median, zip(*each, strict=True))
        row(name, f"{rate:,.0f}", with_range(ratios), f"{cpu_us:.1f} µs")


def ab_test(**goal: str) -> dict[str, Any]:
    """It is too long to end, so every visitor is stored and every outcome counts."""
    variants = [{"candidate_id": "b", "payload": "b"}]
    test = {"variants": variants, "goals": [{"goal_id": "goal"} | goal]}
    return {"ab_test": test | {"fixed_horizon": {"visitors_per_arm": 10_000_000}}}


async def events(folder: Path, options: Namespace) -> None:
    """Each event has an id, and is its visitor's first unless the row says otherwise."""

    def request(name: str, visitor_ids: list[str]) -> Any:
        if name == "reported":
            outcomes = [{"visitor_id": each, "value": chance() < RATE} for each in visitor_ids]
            return pb.BatchReportOutcomesRequest(program_id=name, outcomes=outcomes)
        return pb.TrackRequest(
            events=[
                {"visitor_id": each, "name": name, "value": chance(), "event_id": uuid4().hex}
                for each in visitor_ids
            ]
        )

    async def measure(program_id: str, repeats: int = 1) -> Speed:
        each = in_batches(new_visitors(BATCHED // repeats), 500)
        await drive([server], partial(Server.assign_batch, program_id=program_id), each, 8, 1)
        router = server.router
        method = router.BatchReportOutcomes if program_id == "reported" else router.Track

        async def send(_: Server, request: Any) -> None:
            assert set((await method(request)).results) == {pb.OUTCOME_RESULT_RECORDED}

        requests = [request(program_id, visitor_ids) for visitor_ids in each * repeats]
        return await drive([server], send, requests, 8, BATCHED)

    async with Server(f"sqlite:///{folder}/events.db") as server:
        await server.create_program("reported", ab_test())
        for name in ("any", "sum"):
            aggregation = f"AGGREGATION_{name.upper()}"
            await server.create_program(name, ab_test(event=name, aggregation=aggregation))
        measures: dict[str, Measure] = {
            "`BatchReportOutcomes`": partial(measure, "reported"),
            "`Track`, any": partial(measure, "any"),
            "`Track`, a sum": partial(measure, "sum"),
            "`Track`, a sum of 4 events a visitor": partial(measure, "sum", 4),
        }
        await take_turns("batches of 500", measures, options.rounds)


async def audiences(folder: Path, options: Namespace) -> None:
    """Only the calls to a program with an audience carry attributes."""

    def request(program_id: str, visitor_id: str) -> pb.AssignRequest:
        asking = pb.AssignRequest(program_id=program_id, visitor_id=visitor_id)
        if program_id in ("inside", "outside"):
            # No two user agents are alike, so that each is searched for crawlers.
            asking.attributes.update(ATTRIBUTES | {"user_agent": f"{PHONE} {visitor_id}"})
        return asking

    def measure(program_id: str, *reasons: int) -> Awaitable[Speed]:
        async def assign(server: Server, asking: pb.AssignRequest) -> None:
            assert (await server.router.Assign(asking)).assignment.reason in reasons

        requests = [request(program_id, each) for each in new_visitors(CALLS)]
        return drive([server], assign, requests, 64, CALLS)

    enrolled = pb.ASSIGNMENT_REASON_CANDIDATE, pb.ASSIGNMENT_REASON_CONTROL
    outside, elsewhere = (
        pb.ASSIGNMENT_REASON_NOT_IN_AUDIENCE,
        pb.ASSIGNMENT_REASON_EXCLUDED_BY_GROUP,
    )
    nobody = [*CONDITIONS[:-1], {"attribute": "referrer", "present": False}]
    async with Server(f"sqlite:///{folder}/audiences.db") as server:
        await server.create_program("plain", ab_test())
        for name, conditions in (("inside", CONDITIONS), ("outside", nobody)):
            audience = {"rules": [{"conditions": conditions}]}
            await server.create_program(name, ab_test() | {"audience": audience})
        for name in ("grouped", "second", "third"):
            await server.create_program(name, ab_test() | {"exclusion_group": "home"})
        measures: dict[str, Measure] = {
            "no audience": partial(measure, "plain", *enrolled),
            "ten conditions, inside": partial(measure, "inside", *enrolled),
            "ten conditions, outside": partial(measure, "outside", outside),
            "in a group of three": partial(measure, "grouped", *enrolled, elsewhere),
        }
        await take_turns("`Assign`", measures, options.rounds)
