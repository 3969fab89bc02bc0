"""What events, audiences and exclusion groups cost, beside the same calls without them."""

import statistics
from argparse import Namespace
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

from google.protobuf.struct_pb2 import Struct
from rig import Server, Speed, chance, drive, head, in_batches, new_visitors, row, with_range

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
ATTRIBUTES = Struct()
ATTRIBUTES.update({name: value for name, (value, _) in TESTED.items()})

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

    async def track(name: str, server: Server, visitor_ids: list[str]) -> None:
        request = pb.TrackRequest()
        for visitor_id in visitor_ids:
            value = chance()
            request.events.add(visitor_id=visitor_id, name=name, value=value, event_id=str(value))
        assert set((await server.router.Track(request)).results) == {pb.OUTCOME_RESULT_RECORDED}

    async def measure(program_id: str, repeats: int = 1) -> Speed:
        each = in_batches(new_visitors(BATCHED // repeats), 500)
        await drive([server], partial(Server.assign_batch, program_id=program_id), each, 8, 1)
        call = partial(track, program_id)
        if program_id == "reported":
            call = partial(Server.report_batch, program_id=program_id)
        return await drive([server], call, each * repeats, 8, BATCHED)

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

    def measure(program_id: str, attributes: Struct | None, *reasons: int) -> Awaitable[Speed]:
        async def assign(server: Server, visitor_id: str) -> None:
            request = pb.AssignRequest(
                program_id=program_id, visitor_id=visitor_id, attributes=attributes
            )
            assert (await server.router.Assign(request)).assignment.reason in reasons

        return drive([server], assign, new_visitors(CALLS), 64, CALLS)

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
            "no audience": partial(measure, "plain", None, *enrolled),
            "ten conditions, inside": partial(measure, "inside", ATTRIBUTES, *enrolled),
            "ten conditions, outside": partial(measure, "outside", ATTRIBUTES, outside),
            "in a group of three": partial(measure, "grouped", None, *enrolled, elsewhere),
        }
        await take_turns("`Assign`", measures, options.rounds)
