"""Spend on the pages: what is learned of it, its caps, a ratio and a covariate."""

import numpy as np

from allocator import units
from tests.web.filling import send
from tests.web.reading import words

SPEND = {"event": "buy", "aggregation": "AGGREGATION_SUM"}
HOUR = 3600


def buy(server, amounts):
    events = [{"visitor_id": v, "name": "buy", "value": x} for v, x in amounts.items()]
    server.send("Track", events=events)


def test_a_search_on_spend_says_what_it_waits_for_and_shows_means(server, http):
    search = {"target": {"lift": 0.05}, "metric": SPEND, "prior": {"lift": {"spread": 0.3}}}
    search |= {"max_running": 2, "candidate_cost": 50}
    program = {"program_id": "p", "outcome_window": f"{HOUR}s", "search": search}
    server.call("CreateProgram", program=program)
    server.submit(["a", "b"])
    for batch, buyers in (("first", 120), ("second", 100)):
        visitors = [f"{batch}{number}" for number in range(2 * buyers)]
        server.assign_all(visitors)
        buy(server, dict.fromkeys(visitors[::2], 40))
        server.advance(HOUR + 1)
        if batch == "first":
            assert "has counted 120 of the 200 visitors" in words(http.get("/programs/p"))

    visitors = [f"v{number}" for number in range(60)]
    shown = zip(visitors, server.assign_all(visitors), strict=True)
    own = [visitor for visitor, each in shown if each.candidate_id == "a" and not each.control]
    buy(server, {own[1]: 30, own[2]: 45})
    said, mean = words(http.get("/programs/p")), units.estimate(75 / len(own))
    assert f"{mean} {len(own)} visitors" in said
    assert "The event “buy” the sum for each visitor, within 1 hour Average 20 a visitor" in said
    candidate = words(http.get("/programs/p/candidate?id=a"))
    assert f"Its mean {mean} {len(own)} visitors" in candidate

    send(http, http.get("/programs/p/settings"), "Save", {"search.metric.cap": "$30"})
    assert "to 30 for one visitor, which cuts 25% of the value" in words(http.get("/programs/p"))


def test_an_ab_test_shows_a_cap_a_ratio_and_what_a_covariate_removes(server, http):
    goals = [
        SPEND | {"goal_id": "spend", "covariate": "before", "cap": 500, "floor": 0},
        SPEND | {"goal_id": "value", "denominator": "orders"},
        {"goal_id": "orders", "event": "buy", "aggregation": "AGGREGATION_COUNT"},
    ]
    server.create(ab_test={"variants": [{"candidate_id": "b"}], "goals": goals})
    rng, amounts = np.random.default_rng(0), {}
    for number, before in enumerate(rng.uniform(10, 90, 200)):
        server.send(
            "Assign", program_id="p", visitor_id=f"v{number}", attributes={"before": before}
        )
        amounts[f"v{number}"] = before + rng.uniform(0, 60)
    buy(server, amounts)
    server.advance(HOUR + 1)

    spend, value, _ = server.send("GetAbTestResults", program_id="p").comparisons
    said = words(http.get("/programs/p"))
    assert spend.variance_removed > 0.3
    assert ". One visitor counts for 0 to 500. The figures allow for each" in said
    assert f"removes {units.share(spend.variance_removed)} of the noise" in said
    assert f"Its ratio {units.estimate(value.mean)}" in words(http.get("/programs/p?goal=value"))
