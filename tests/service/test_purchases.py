"""Purchases are replayed as events, with retries and a restart, into an A/B test and a search."""

import csv
import random
from collections import defaultdict

import pyarrow as pa
import pytest

from allocator.v1 import router_service_pb2 as pb
from tests.store.databases import verified

SPEND = {"event": "purchase", "aggregation": "AGGREGATION_SUM"}
ORDERS = {"event": "purchase", "aggregation": "AGGREGATION_COUNT"}
AB_TEST = {
    "variants": [{"candidate_id": "b", "payload": "b"}],
    "goals": [{"goal_id": "spend"} | SPEND, {"goal_id": "orders"} | ORDERS],
    "fixed_horizon": {"visitors_per_arm": 100_000},
}
SEARCH = {
    "metric": SPEND,
    "prior": {"normal": {"mean": 100, "sd": 20, "observation_sd": 240}},
    "target": {"above": 105},
    "fixed_sample": {"size": 30_000},
    "max_running": 3,
}


def in_batches(items, size):
    return [items[start : start + size] for start in range(0, len(items), size)]


def enrol(api, program_id, customers):
    answers = [
        each for some in in_batches(customers, 2000) for each in api.assign_all(some, program_id)
    ]
    assert all(each.assignment_id for each in answers)
    return {name: each.candidate_id for name, each in zip(customers, answers, strict=True)}


def exported_spend(api, program_id):
    totals, after = defaultdict(float), None
    while after != "":
        page = api.send("ExportAssignments", program_id=program_id, after=after or "")
        for row in pa.ipc.open_stream(page.arrow_stream).read_all().to_pylist():
            assert row["resolution"] == "resolved"
            totals[row["candidate_id"]] += row.get("outcome_spend", row.get("outcome"))
        after = page.next_after
    return totals


def replay(api, purchases):
    """`purchases` are customers and values, in the order of time."""
    api.create("test", ab_test=AB_TEST)
    api.call("CreateProgram", program={"program_id": "search", "search": SEARCH})
    api.submit(["x", "y", "z"], "search")
    customers = list(dict.fromkeys(customer for customer, _ in purchases))
    arms = {each: enrol(api, each, customers) for each in ("test", "search")}

    events = [
        pb.Event(event_id=str(row), visitor_id=customer, name="purchase", value=value)
        for row, (customer, value) in enumerate(purchases)
    ]
    batches, chance = in_batches(events, min(len(events) // 8, 1500)), random.Random(1)
    for number, batch in enumerate(batches):
        if number == len(batches) // 2:
            api.restart()
        retries = chance.choices(events[: int(batch[-1].event_id) + 1], k=len(batch) // 5 + 1)
        results = api.router.Track(pb.TrackRequest(events=batch + retries)).results
        assert set(results[: len(batch)]) == {pb.OUTCOME_RESULT_RECORDED}
        assert set(results[len(batch) :]) == {pb.OUTCOME_RESULT_DUPLICATE}
    api.advance(3600)

    def by_arm(program_id, worth):
        totals = defaultdict(float)
        for customer, value in purchases:
            totals[arms[program_id][customer]] += worth(value)
        return pytest.approx(totals, abs=0.001)

    results = api.send("GetAbTestResults", program_id="test").arms
    spend, orders = ({arm.candidate_id: arm.goals[n].total for arm in results} for n in (0, 1))
    assert spend == by_arm("test", float)
    assert orders == by_arm("test", lambda value: value >= 0)
    assert exported_spend(api, "test") == by_arm("test", float)
    assert exported_spend(api, "search") == by_arm("search", float)
    assert set(arms["search"].values()) == {"x", "y", "z"}
    assert verified(api.database_url).assignments == 2 * len(customers)


def test_made_up_purchases_with_repeats_and_refunds(api):
    chance = random.Random(0)
    purchases = [
        (f"c{chance.randrange(300)}", chance.choice([20, 20, 35.5, -20])) for _ in range(900)
    ]
    replay(api, purchases)


def test_the_purchases_of_cdnow(server, shared_data):
    with (shared_data / "cdnow.csv").open() as file:
        rows = sorted(csv.DictReader(file), key=lambda row: row["date"])
    assert len(rows) == 69_659
    replay(server, [(row["customer_id"], float(row["value"])) for row in rows])
